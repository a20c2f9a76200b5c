"""The backends that name a method, and the method that `explain` names."""

import pytest
import torch
import torch.nn.functional as F
from contract import assert_contract, blocks, quantized, random_case

import boxconv
from boxconv import core
from boxconv.layer.backends import cpu

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.fixture
def tallies(monkeypatch):
    """Of each run of the core."""
    found, run = [], cpu.run

    def counted(*arguments):
        output, tally = run(*arguments)
        found.append(tally)
        return output, tally

    monkeypatch.setattr(cpu, "run", counted)
    return found


def feature_maps(batch, channels):
    return F.avg_pool2d(torch.randn(batch, channels, 16, 16), 3, 1).relu()


@pytest.mark.parametrize("seed", range(600, 620))
@pytest.mark.parametrize("backend", ["impulses", "plain_sum"])
def test_a_named_method_runs_on_any_layer(backend, seed, tallies):
    x, weight, bias, options = random_case(seed, [torch.float32, torch.float64][seed % 4 == 0])
    y = boxconv.boxlet_conv2d(x, weight, bias, backend=backend, **options)
    assert_contract(y, x, weight, bias, **options)
    [tally] = tallies
    if backend == "impulses":
        assert tally.boxlet_outputs > 0.9 * y.numel()
    else:
        assert tally == cpu.Tally(0, 0, y.numel())


@pytest.mark.parametrize(
    ("input", "weight"),
    [
        ((64, 1, 28, 28), (6, 1, 5, 5)),
        ((64, 6, 14, 14), (16, 6, 5, 5)),
        ((1, 1, 300, 300), (1, 1, 3, 3)),
    ],
)
def test_impulses_run_where_the_plain_sum_is_faster(input, weight, tallies):
    x, weight = torch.rand(input), torch.randn(weight)
    methods = {"impulses": "impulses", "cpu": "plain sum", "plain_sum": "plain sum"}
    for backend, method in (methods | {"dense": "torch", "reference": "impulses"}).items():
        explanation = boxconv.explain(x, weight, backend=backend)
        assert (explanation.backend, explanation.method) == (backend, method)
    boxconv.boxlet_conv2d(x, weight, backend="impulses")
    assert tallies[-1].direct_outputs == 0


def test_outputs_that_the_bound_sends_to_the_plain_sum_are_not_called_impulses():
    x, weight = blocks(4, 20, 12, 12), torch.randn(8, 20, 5, 5)
    x[:, 0, 4:8, 4:8] = torch.nan
    assert boxconv.explain(x, weight, backend="impulses").method == "plain sum"


@pytest.mark.parametrize("isa", core.available())
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
@pytest.mark.parametrize("widths", [(32, 64), (20, 50)], ids=str)
def test_auto_takes_impulses_in_a_wide_lenet(widths, layout, isa, monkeypatch, fresh_costs):
    monkeypatch.setattr(core, "isa", isa)
    layer = boxconv.BoxletConv2d(*widths, 5, threshold=1).to(memory_format=layout)
    x = feature_maps(64, widths[0]).contiguous(memory_format=layout)
    for input in x, boxconv.quantize(x, 1):
        assert layer.explain(input).method == "impulses"
        assert "`windows`" in layer.explain(input).reason
        layer.threshold = 0
    assert layer.explain(torch.rand_like(x)).method != "impulses"


@pytest.mark.parametrize("backend", ["impulses", "plain_sum"])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_named_method_trains(backend, compiled, tallies):
    layer = boxconv.BoxletConv2d(6, 16, 5, threshold=0.5, backend=backend)
    x = feature_maps(8, 6).requires_grad_()
    y = (torch.compile(layer, backend="aot_eager", fullgraph=True) if compiled else layer)(x)
    assert [tally.boxlet_outputs for tally in tallies] == [y.numel() * (backend == "impulses")]
    learners, upstream = (x, layer.weight, layer.bias), torch.randn_like(y)
    expected = F.conv2d(quantized(x, 0.5, {}), *learners[1:])
    found, wanted = (torch.autograd.grad(z, learners, upstream) for z in (y, expected))
    torch.testing.assert_close(found, wanted, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("backend", ["impulses", "plain_sum"])
def test_a_named_method_never_hands_the_call_to_torch(backend, monkeypatch):
    x, weight = torch.ones(1, 1, 5, 5), torch.ones(1, 1, 3, 3)
    with pytest.raises(RuntimeError, match=f"backend='{backend}' cannot run: input must be real"):
        boxconv.boxlet_conv2d(x.cfloat(), weight.cfloat(), backend=backend)
    monkeypatch.setattr(core, "load_error", "there is no core")
    with pytest.raises(RuntimeError, match=f"backend='{backend}' cannot run: there is no core"):
        boxconv.boxlet_conv2d(x, weight, backend=backend)
