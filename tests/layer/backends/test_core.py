"""Each inner loop of the compiled core, forced, at any tile size; and its guards."""

import random

import pytest
import torch
import torch.nn.functional as F
from contract import TOLERANCE, as_call, assert_contract, blocks, random_case, run_core, scene

import boxconv
from boxconv import core
from boxconv.layer.backends import cpu

METHODS = ["pixels", "channels"]
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(400, 424))
def test_every_method_at_any_tile_size(core_backend, method, seed):
    x, weight, bias, options = random_case(seed, [torch.float32, torch.float64][seed % 3 == 0])
    pick = random.Random(seed).choice
    tile = pick([3, 15, 16, 17, 64]), pick([5, 15, 16, 17, 63, 64, 65])
    y, tally = run_core(as_call(x, weight, bias, **options), method, tile)
    assert_contract(y, x, weight, bias, **options)
    assert tally.boxlet_outputs + tally.direct_outputs == y.numel()
    assert tally.direct_outputs == 0


@pytest.mark.parametrize("seed", range(430, 442))
def test_the_plain_sum_of_products(core_backend, seed):
    x, weight, bias, options = random_case(seed, [torch.float32, torch.float64][seed % 3 == 0])
    spoiled = weight.clone()
    spoiled[-1, 0, 0, 0] = torch.nan  # which sends all channels there
    y, tally = run_core(as_call(x, spoiled, bias, **options), "pixels")
    assert tally.direct_outputs == y.numel() and y[:, -1].isnan().all()
    y[:, -1] = core_backend(x, weight, bias, **options)[:, -1]
    assert_contract(y, x, weight, bias, **options)


def test_a_long_plain_sum_does_not_lose_its_small_terms(core_backend):
    weight = torch.full((5, 1, 33, 150), 2.0**-24)
    weight[:, :, 0, 0], weight[-1, 0, 1, 1] = 1, torch.nan
    x = torch.ones(1, 1, 35, 160)
    for outputs in (weight[-2:], weight):
        assert_contract(core_backend(x, outputs)[:, :-1], x, outputs[:-1])


@pytest.mark.parametrize("method", METHODS)
def test_each_tile_takes_the_cheaper_way(core_backend, method):
    x, weight = blocks(1, 1, 74, 266, side=32), torch.randn(8, 1, 11, 11)
    x[..., :100] = torch.randn(74, 100)
    y, tally = run_core(as_call(x, weight), method, (64, 128), "where_cheaper")
    assert_contract(y, x, weight)
    assert tally.direct_outputs == tally.boxlet_outputs == y.numel() / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(450, 454))
def test_binary_tiles_in_fixed_point(core_backend, method, dtype, seed):
    x, weight, bias, options = random_case(seed, dtype)
    x, options["threshold"] = x.sign() * 0.7, 0.0
    y, tally = run_core(as_call(x, weight, bias, **options), method)
    assert_contract(y, x, weight, bias, **options)
    assert tally.direct_outputs == 0


@pytest.mark.parametrize(("dtype", "level"), [(torch.float32, 0.21), (torch.float64, 0.1)])
def test_an_impulse_of_three_levels_is_counted_thrice(core_backend, dtype, level):
    """At these levels, 3 * level times 1 / level rounds to just over 3."""
    x = torch.tensor([[[[1, -1], [0, 1]]]], dtype=dtype) * level
    weight = torch.randn(1, 1, 2, 2, dtype=dtype)
    assert_contract(core_backend(x, weight), x, weight)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1, 200, 200), (1, 1600, 5, 5)])
def test_taps_that_fixed_point_would_round_away(core_backend, method, shape):
    x, weight = torch.ones(shape), torch.full(shape, 0.49 * 2.0**-30)
    weight[0, 0, 0, 0] = -1
    assert_contract(run_core(as_call(x, weight), method)[0], x, weight)


@pytest.mark.parametrize("method", METHODS)
def test_only_the_tail_of_a_blur_is_computed_again(core_backend, method):
    x = F.pad(blocks(1, 1, 40, 50).abs() + 0.1, (40,) * 4)
    line = torch.exp(-0.5 * torch.linspace(-6, 6, 21) ** 2)
    weight, bias = line.outer(line).repeat(2, 1, 1, 1), torch.tensor([0.0, 3.0])
    y, tally = run_core(as_call(x, weight, bias), method)
    assert_contract(y, x, weight, bias)
    assert 0 < tally.direct_outputs < y.numel() / 20


@pytest.mark.parametrize("side", [3, 5])
@pytest.mark.parametrize("shape", [(2, 3, 14, 14), (1, 70, 9, 13), (1, 20, 40, 61)])
def test_crowded_impulses_of_many_channels(core_backend, side, shape):
    x, weight = scene(*shape), torch.randn(20, shape[1], side, side)
    x[:, 1] = x[:, :, 3:6] = 0
    x[:, 3::4] = x[:, 3::4, :1]  # every row alike
    for padding in (0, 2):
        y, tally = run_core(as_call(x, weight, padding=padding), "channels")
        assert_contract(y, x, weight, padding=padding)
        assert tally.direct_outputs == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [torch.nan, -torch.inf, 1e20])
@pytest.mark.parametrize("gaps", [1, (2, 3)])
def test_only_the_outputs_that_see_an_outlier_are_direct(core_backend, method, value, gaps):
    x, weight = blocks(1, 2, 100, 150), torch.randn(2, 2, 7, 7)
    x[0, 1, 50, 66] = value
    y, tally = run_core(as_call(x, weight, dilation=gaps), method)
    expected = F.conv2d(x, weight, dilation=gaps)
    torch.testing.assert_close(y, expected, equal_nan=True, rtol=1e-5, atol=1e-4)
    assert tally.direct_outputs == 2 * 49


def test_an_outlier_comes_back_when_its_tile_falls_to_the_plain_sum(core_backend):
    x, weight = blocks(1, 1, 20, 23).double() * 1e-250, torch.randn(1, 1, 3, 3).double()
    x[0, 0, 9, 9] = torch.nan
    y, tally = run_core(as_call(x, weight), "pixels")
    assert tally.boxlet_outputs == 0 and y.isnan().sum() == 9


def test_a_one_is_not_taken_for_drift(core_backend):
    x, weight = torch.full((1, 1, 12, 12), 2.0**48).double(), torch.tensor([[[[-1, 1]]]]).double()
    x[..., 6:] += 1
    y, tally = run_core(as_call(x, weight), "pixels")
    assert torch.equal(y, x.diff()) and tally.direct_outputs == 0


def test_work_follows_the_impulses(core_backend):
    x = torch.zeros(1, 1, 60, 60)
    x[..., 10:30, 20:50] = 1
    assert run_core(as_call(x, torch.randn(1, 1, 5, 5)), "pixels")[1].impulses == 4


@pytest.mark.parametrize("seed", range(500, 520))
def test_weight_gradient_from_impulses(core_backend, seed):
    x, weight, _, options = random_case(seed, [torch.float32, torch.float64][seed % 3 == 0])
    del options["threshold"], options["max_size"]
    exact = weight.double().requires_grad_()
    y = F.conv2d(x.double(), exact, **options)
    upstream = (torch.randn_like(y) + seed % 2).to(x.dtype)
    found = cpu.weight_gradient(as_call(x, weight, **options), upstream)
    error = (found - torch.autograd.grad(y, exact, upstream.double())[0]).abs().amax((1, 2, 3))
    assert (error <= TOLERANCE[x.dtype] * x.abs().max() * upstream.abs().sum((0, 2, 3))).all()


def test_a_large_gradient_elsewhere_does_not_swamp_the_weights(core_backend):
    x, weight = torch.zeros(1, 1, 64, 200), torch.randn(3, 1, 9, 9, dtype=torch.float64)
    x[..., 10:14, 10:14] = torch.rand(4, 4)
    y = F.conv2d(x.double(), weight.requires_grad_())
    upstream = torch.rand(y.shape)
    upstream[..., :20, :20] *= 1e-4
    found = cpu.weight_gradient(as_call(x, weight.detach().float()), upstream)
    (expected,) = torch.autograd.grad(y, weight, upstream.double())
    torch.testing.assert_close(found.double(), expected, atol=0, rtol=1e-6)


@pytest.mark.parametrize("spoil", [None, "input", "gradient"])
def test_backward_takes_the_impulses_on_a_flat_input(spoil, monkeypatch):
    x = (blocks(1, 1, 300, 400, side=50) > 0).float()
    weight = torch.randn(16, 1, 11, 11, requires_grad=True)
    upstream = torch.randn(1, 16, 290, 390)
    if spoil:
        (x if spoil == "input" else upstream)[0, 0, 2, 3] = torch.nan
    results, original = [], cpu.weight_gradient
    monkeypatch.setattr(
        cpu, "weight_gradient", lambda *a: results.append(original(*a)) or results[0]
    )
    (found,) = torch.autograd.grad(boxconv.boxlet_conv2d(x, weight), weight, upstream)
    (expected,) = torch.autograd.grad(F.conv2d(x, weight), weight, upstream)
    assert len(results) == 1 and (results[0] is None) == bool(spoil)
    torch.testing.assert_close(found, expected, atol=0.02, rtol=0, equal_nan=True)


@pytest.mark.parametrize("method", METHODS)
def test_results_repeat_at_any_number_of_threads(core_backend, method):
    call = as_call(scene(2, 2, 150, 170), torch.randn(5, 2, 5, 5), threshold=0.1)
    upstream, before, results = torch.randn(call.output_shape), torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append((run_core(call, method)[0], cpu.weight_gradient(call, upstream)))
    finally:
        torch.set_num_threads(before)
    for result in results[1:]:
        assert all(map(torch.equal, result, results[0]))


def core_arguments(**changes):
    arguments = {
        "input": torch.ones(1, 2, 8, 8),
        "weight": torch.ones(3, 2, 3, 3),
        "bias": torch.ones(3),
        "form": None,
        "output": torch.empty(1, 3, 6, 6),
        "geometry": (1, 1, 0, 0, 1, 1, 1),
        "threshold": 0.0,
        "max_size": 16,
        "method": "pixels",
        "input_order": 1,
        "kernel_order": 0,
        "tile": (8, 8),
        "tolerance": 1e-5,
        "plain_sum": core.library.PlainSum.where_needed,
    } | changes
    arguments["method"] = core.library.Method[arguments["method"]]
    return [core.share(v) if torch.is_tensor(v) else v for v in arguments.values()]


@pytest.mark.parametrize(
    "changes",
    [
        {"input": torch.ones(1, 3, 8, 8)},
        {"input": torch.ones(2, 2, 8, 8)},
        {"input": torch.ones(2, 8, 8)},
        {"input": torch.ones(1, 2, 8, 8, dtype=torch.float16)},
        {"weight": torch.ones(3, 2, 3, 3, dtype=torch.float64)},
        {"bias": torch.ones(2)},
        {"output": torch.empty(1, 2, 6, 6)},
        {"geometry": (0, 1, 0, 0, 1, 1, 1)},
        {"geometry": (1, 1, -1, 0, 1, 1, 1)},
        {"geometry": (1, 1, 0, 0, 2**40, 1, 1)},
        {"geometry": (2, 2, 0, 0, 1, 1, 1), "threshold": 1.0},
        {"threshold": float("nan")},
        {"max_size": 12},
        {"tile": (0, 8)},
        {"tile": (2**20, 2**20)},
        {"input_order": 3},
        {"method": "channels", "input_order": 2},
        {"method": "separable"},
        {"method": "sparse", "kernel_order": 1, "form": torch.ones(3, 2, 9, 9).double()},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_the_core_checks_its_own_arguments(changes):
    assert core.library.convolve(core.isa, 1, *core_arguments())[1] == 108
    with pytest.raises(ValueError):
        core.library.convolve(core.isa, 1, *core_arguments(**changes))


@pytest.mark.parametrize(
    "values",
    [torch.ones(1, 5, 8, 8), torch.ones(8), torch.ones(1, 2, 1, 1), torch.ones(1, 2, 0, 8)],
)
def test_altered_boxlets_are_refused(core_backend, values):
    boxlets = boxconv.quantize(torch.rand(1, 2, 8, 8), 0.1)
    boxlets._values = values
    with pytest.raises(RuntimeError):
        core_backend(boxlets, torch.ones(3, 2, 3, 3))


def test_extreme_strides_and_padding(core_backend):
    x, weight = blocks(1, 1, 5, 6), torch.randn(2, 1, 2, 2)
    y = core_backend(x, weight, None, 2**30, 2**30, (1, 2**29))
    assert y.shape == (1, 2, 3, 2)
    torch.testing.assert_close(y[0, :, 1, 1], weight[:, 0, :, 0] @ x[0, 0, :2, 0])
    assert y.count_nonzero() == 2


def test_a_kernel_of_millions_of_columns_gets_tiles_that_its_offsets_reach(core_backend):
    half, x = 1_500_000, blocks(1, 1, 192, 8, side=50)
    weight = torch.randint(-1, 2, (8, 1, 1, 2 * half + 1)).float()
    y, tally = run_core(as_call(x, weight, padding=(0, half)), "channels")
    assert_contract(y, x, weight[..., half - 7 : half + 8], padding=(0, 7))
    assert tally.direct_outputs == 0


def test_sizes_past_the_limit_are_refused_at_once():
    signal = torch.ones(1).expand(1, 1, 1, 2**31)
    with pytest.raises(RuntimeError, match=r"2\*\*31 - 1"):
        boxconv.boxlet_conv2d(signal, torch.ones(1, 1, 1, 1), stride=2**30, backend="cpu")


def test_a_failed_allocation_raises():
    huge = torch.ones(1).expand(1, 2**30, 4096, 4096)
    with pytest.raises(MemoryError):
        run_core(as_call(huge, huge), "pixels")
