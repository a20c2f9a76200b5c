"""The core's plain sum over samples, in both passes, on batches of small maps."""

import itertools
import random

import pytest
import torch
import torch.nn.functional as F
from contract import TOLERANCE, as_call, assert_contract, quantized, run_core, run_samples, scene

import boxconv
from boxconv import core
from boxconv.layer.backends import cpu, plain, samples
from boxconv.layer.choice import planning

DTYPES = [torch.float32, torch.float64]
LAYOUTS = [torch.contiguous_format, torch.channels_last]
ALL = True, True, True
SUBSETS = [wanted for wanted in itertools.product([False, True], repeat=3) if any(wanted)]
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.fixture
def paths(monkeypatch):
    """The ways of computing gradients that were tried, in order."""
    taken = []

    def watch(name, module, attribute):
        function = getattr(module, attribute)
        monkeypatch.setattr(module, attribute, lambda *a: taken.append(name) or function(*a))

    watch("samples", samples, "gradients")
    watch("impulses", cpu, "weight_gradient")
    watch("torch", plain, "dense_gradients")
    return taken


def lanes(dtype):
    return core.library.vector_bytes(core.isa) // dtype.itemsize


def small_case(seed):
    """Operands and arguments. The batch lies on either side of a vector's width."""
    pick, dtype = random.Random(seed).choice, DTYPES[seed % 2]
    torch.manual_seed(seed)
    width, groups = lanes(dtype), pick([1, 1, 2, 3])
    batch = [1, width - 1, width, width + 1, 2 * width + 3][seed % 5]
    inputs, outputs = pick([1, 2, 5]), pick([1, 3, 4, 5, 9])
    kernel = pick([1, 2, 3, 5]), pick([1, 2, 4, 5])
    stride, dilation = ((pick([1, 1, 2, 3]), pick([1, 1, 2, 3])) for _ in range(2))
    padding = pick([0, (1, 2), (6, 3), "same"])
    stride = 1 if padding == "same" else stride
    size = [(k - 1) * d + pick([1, 4, 9, 14, 19]) for k, d in zip(kernel, dilation, strict=True)]
    x = torch.randn(batch, groups * inputs, *size, dtype=dtype).to(memory_format=pick(LAYOUTS))
    weight = torch.randn(groups * outputs, inputs, *kernel, dtype=dtype)
    layer = {"stride": stride, "padding": padding, "dilation": dilation, "groups": groups}
    return x, weight.to(memory_format=pick(LAYOUTS)), torch.randn(len(weight), dtype=dtype), layer


def exact_gradients(x, weight, upstream, **layer):
    operands = [t.detach().double().requires_grad_() for t in (x, weight, torch.zeros(len(weight)))]
    return torch.autograd.grad(F.conv2d(*operands, **layer), operands, upstream.double())


def assert_gradients(found, expected, dtype):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == dtype and ours.shape == theirs.shape
        assert (ours - theirs).abs().max() <= TOLERANCE[dtype] * theirs.abs().max()


def learning(*shapes, dtype=torch.float32):
    return [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes]


@pytest.mark.parametrize("seed", range(40))
def test_both_passes_at_every_band_height(samples_backend, seed):
    x, weight, bias, layer = small_case(seed)
    call = as_call(x, weight, bias, **layer)
    upstream = torch.randn(call.output_shape, dtype=x.dtype) + 1
    expected = exact_gradients(x, weight, upstream, **layer)
    first = run_samples(call, 1)
    assert_contract(first, x, weight, bias, **layer)
    for band_rows in range(1, call.output_shape[2] + 2):
        assert torch.equal(run_samples(call, band_rows), first)
        given = upstream.to(memory_format=LAYOUTS[band_rows % 2])
        assert_gradients(samples.gradients(call, given, ALL, band_rows), expected, x.dtype)


@pytest.mark.parametrize("wanted", SUBSETS, ids=lambda wanted: "".join(map(str, map(int, wanted))))
@pytest.mark.parametrize("threshold", [0.0, 2.0])
def test_each_subset_of_gradients(samples_backend, wanted, threshold, paths):
    *operands, layer = small_case(100 + SUBSETS.index(wanted))
    learners = [t.requires_grad_() for t in itertools.compress(operands, wanted)]
    y = samples_backend(*operands, **layer, threshold=threshold).relu_()
    upstream = torch.randn_like(y) + 1
    found = torch.autograd.grad(y, learners, upstream)
    q = quantized(operands[0], threshold, {})
    assert torch.equal(q, operands[0]) == (threshold == 0)
    expected = exact_gradients(q, operands[1], upstream * (y > 0), **layer)
    assert_gradients(found, itertools.compress(expected, wanted), y.dtype)
    assert paths == (["samples"] if any(wanted[:2]) else ["torch"])


@pytest.mark.parametrize("layouts", list(itertools.product(LAYOUTS, repeat=2)), ids=str)
def test_each_gradient_has_its_operands_layout(samples_backend, layouts, paths):
    operands = learning((5, 3, 9, 8), (4, 3, 2, 3))
    operands = [t.to(memory_format=layout) for t, layout in zip(operands, layouts, strict=True)]
    y = samples_backend(*operands)
    assert y.stride() == F.conv2d(*operands).stride()
    found = torch.autograd.grad(y.sum(), operands)
    assert [t.stride() for t in found] == [t.stride() for t in operands] and paths == ["samples"]


@pytest.mark.parametrize(
    "view",
    [
        lambda t: t[:1].expand_as(t),
        lambda t: t.repeat_interleave(2, -1)[..., ::2],
        lambda t: t.transpose(0, -1).contiguous().transpose(0, -1),
        torch._neg_view,
    ],
    ids=["expanded", "sliced", "transposed", "negated"],
)
def test_operands_and_gradients_with_any_strides(samples_backend, view, paths):
    x, weight, bias, upstream = map(view, learning((5, 3, 9, 8), (4, 3, 2, 3), (4,), (5, 4, 8, 6)))
    y = samples_backend(x, weight, bias)
    assert_contract(y, x, weight, bias)
    found = torch.autograd.grad(y, (x, weight, bias), upstream.detach())
    assert_gradients(found, exact_gradients(x, weight, upstream), x.dtype)
    assert paths == ["samples"]


def test_a_gradient_of_lazy_zeros(samples_backend, paths):
    operands = learning((5, 3, 9, 8), (4, 3, 2, 3), (4,))
    found = torch.autograd.grad(samples_backend(*operands).sgn().sum(), operands)
    assert not any(t.any() for t in found) and paths == ["samples"]


@pytest.mark.parametrize("batch", [(), (19,)])
def test_signals(samples_backend, batch, paths):
    operands, layer = learning((*batch, 4, 300), (6, 2, 4), (6,)), (2, 3, 3, 2)
    y = boxconv.boxlet_conv1d(*operands, *layer, backend="cpu")
    exact = [t.double() for t in operands]
    expected, upstream = F.conv1d(*exact, *layer), torch.randn_like(y) + 1
    assert_gradients(
        (y, *torch.autograd.grad(y, operands, upstream)),
        (expected, *torch.autograd.grad(expected, exact, upstream.double())),
        y.dtype,
    )
    assert paths == ["samples"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("taps", [96, 97, 1000, samples.MOST_TAPS, samples.MOST_TAPS + 1])
def test_a_long_sum_does_not_lose_its_small_terms(samples_backend, dtype, taps):
    """Each channel's small taps are lost in a 1: one by one, or a whole chain of them at a time."""
    lost = torch.finfo(dtype).eps / 2 * torch.tensor([1, 1 / 96], dtype=dtype)
    weight = lost.view(2, 1, 1, 1).repeat(1, 1, 1, taps)
    weight[..., 0] = 1
    x = torch.ones(3, 1, 2, taps + 2, dtype=dtype)
    reason = boxconv.explain(x, weight, backend="cpu").reason
    assert ("`samples`" in reason) == (taps <= samples.MOST_TAPS)
    assert_contract(samples_backend(x, weight), x, weight)


def test_the_weights_gradient_does_not_lose_the_small_terms_of_a_large_batch(samples_backend):
    x, upstream = torch.ones(600, 1, 28, 28), torch.full((600, 1, 28, 28), 2.0**-24)
    upstream[0, 0, 0, 0] = 1
    weight = torch.ones(1, 1, 1, 1)
    found = samples.gradients(as_call(x, weight), upstream, ALL, 28)
    assert_gradients(found, exact_gradients(x, weight, upstream), x.dtype)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("band_rows", [2, 4, 9])
def test_a_bad_pixel_stays_in_its_windows_and_its_sample(samples_backend, value, band_rows):
    x, weight = torch.randn(19, 2, 9, 8), torch.rand(3, 2, 3, 3)
    x[0, 1, -1, -1] = x[17, 0, 0, 0] = x[3, 0, 4, 4] = value
    y = run_samples(as_call(x, weight, padding=1), band_rows)
    expected = F.conv2d(x.double(), weight.double(), padding=1).float()
    torch.testing.assert_close(y, expected, equal_nan=True)
    assert (~y.isfinite()).sum() == 3 * (4 + 4 + 9)


@pytest.mark.parametrize("value", [torch.nan, -torch.inf])
@pytest.mark.parametrize("spoiled", range(3), ids=["input", "weight", "gradient"])
@pytest.mark.parametrize("weight_learns", [False, True])
def test_gradients_that_are_not_finite_are_torchs(
    samples_backend, value, spoiled, weight_learns, paths
):
    shapes = (3, 2, 11, 8), (3, 2, 3, 3), (3, 3, 9, 6)
    x, weight, upstream = tensors = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    tensors[spoiled][1, 1, -1, 2] = value
    learners = [t.requires_grad_() for t in (x, weight)[: 1 + weight_learns]]
    found = torch.autograd.grad(samples_backend(x, weight), learners, upstream)
    expected = exact_gradients(x, weight, upstream)[: len(learners)]
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert paths == (["samples", "torch"] if weight_learns or spoiled == 1 else ["samples"])


def test_double_backward_goes_to_torch(samples_backend, paths):
    operands = learning((5, 2, 7, 6), (4, 1, 2, 3), (4,), dtype=torch.float64)

    def second_derivatives(convolve):
        y = convolve(*operands, padding="same", groups=2)
        first = torch.autograd.grad(y.square().sum(), operands, create_graph=True)
        return torch.autograd.grad(sum(g.square().sum() for g in first), operands)

    found, expected = map(second_derivatives, (samples_backend, F.conv2d))
    assert_gradients(found, expected, torch.float64)
    assert paths == ["torch", "samples"]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_gradients_under_autocast_take_other_ways(only_samples, dtype, paths):
    operands = learning((5, 2, 7, 6), (4, 2, 2, 3), (4,))
    with torch.autocast("cpu", dtype):
        y = boxconv.boxlet_conv2d(*operands, backend="cpu")
    expected = exact_gradients(*(t.to(dtype) for t in operands[:2]), torch.ones_like(y))
    for ours, theirs in zip(torch.autograd.grad(y.sum(), operands), expected, strict=True):
        assert (ours - theirs).abs().max() <= 2 * torch.finfo(dtype).eps * theirs.abs().max()
    assert y.dtype == dtype and paths == ["impulses", "torch"]


@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_a_lenets_layer_takes_it_unforced(name, paths):
    x, weight, bias = operands = learning((64, 6, 14, 14), (16, 6, 5, 5), (16,))
    assert "`samples`" in boxconv.explain(*operands, backend=name).reason
    y = boxconv.boxlet_conv2d(*operands, backend=name)
    assert torch.equal(y, run_samples(as_call(x, weight, bias), 10))
    upstream = torch.randn_like(y) + 1
    found = torch.autograd.grad(y, operands, upstream)
    assert_gradients(found, exact_gradients(x, weight, upstream), x.dtype)
    assert paths == ["samples"]


def test_impulses_need_not_beat_a_plain_sum_that_would_not_run(paths):
    x, (weight,) = torch.ones(1, 16, 20, 20), learning((32, 16, 15, 15))
    costs = planning.costs_of_call(as_call(x, weight))
    assert not costs.winning_samples and costs.by_samples.cost < costs.weight_gradient.cost(0)
    boxconv.boxlet_conv2d(x, weight, backend="cpu").sum().backward()
    assert paths[0] == "impulses"


def at_each_thread_count(function):
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(function())
    finally:
        torch.set_num_threads(before)
    return results


@pytest.mark.parametrize("dtype", DTYPES)
def test_results_repeat_at_any_number_of_threads(samples_backend, dtype):
    call = as_call(torch.randn(70, 2, 12, 12, dtype=dtype), torch.randn(5, 2, 3, 3, dtype=dtype))
    upstream = torch.randn(call.output_shape, dtype=dtype)
    first, *others = at_each_thread_count(
        lambda: (run_samples(call, 2), *samples.gradients(call, upstream, ALL, 2))
    )
    assert all(all(map(torch.equal, other, first)) for other in others)


@pytest.mark.parametrize("method", ["samples", "pixels"])
def test_every_thread_flushes_denormals_if_the_caller_does(method):
    x = scene(256, 1, 40, 40).abs() * 1e-20
    call = as_call(x, torch.rand(4, 1, 5, 5) * 1e-21)

    def convolve():
        return run_samples(call, 36) if method == "samples" else run_core(call, method)[0]

    def with_and_without():
        kept = convolve()  # so that the threads have started: a new one inherits the mode
        if not torch.set_flush_denormal(True):
            pytest.skip("this processor cannot flush denormals")
        try:
            flushed = convolve()
        finally:
            torch.set_flush_denormal(False)
        return kept, flushed

    for kept, flushed in at_each_thread_count(with_and_without):
        assert kept.any() and not flushed.any()


def core_arguments(names, changes):
    arguments = {
        "input": torch.ones(2, 2, 8, 8),
        "weight": torch.ones(3, 2, 3, 3),
        "bias": torch.ones(3),
        "output": torch.ones(2, 3, 6, 6),
        "to_input": torch.empty(2, 2, 8, 8),
        "to_weight": torch.empty(3, 2, 3, 3),
        "geometry": (1, 1, 0, 0, 1, 1, 1),
        "band_rows": 3,
    } | changes
    values = (arguments[name] for name in names.split())
    return core.isa, 1, *(core.share(v) if torch.is_tensor(v) else v for v in values)


def convolve_in_core(**changes):
    names = "input weight bias output geometry band_rows"
    return core.library.convolve_samples(*core_arguments(names, changes))


def gradients_in_core(**changes):
    names = "input weight output to_input to_weight bias geometry band_rows"
    return core.library.sample_gradients(*core_arguments(names, changes))


def test_most_taps_is_the_cores_own_limit():
    def convolve(taps):
        row, output = torch.ones(1, 1, 1, taps), torch.empty(1, 1, 1, 1)
        convolve_in_core(input=row, weight=row, bias=None, output=output, band_rows=1)
        return output.item()

    assert convolve(samples.MOST_TAPS) == samples.MOST_TAPS
    with pytest.raises(ValueError, match="too many taps"):
        convolve(samples.MOST_TAPS + 1)


@pytest.mark.parametrize("function", [convolve_in_core, gradients_in_core])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input": torch.ones(2, 3, 8, 8)}, "do not match"),
        ({"input": torch.ones(1, 2, 8, 8)}, "do not match"),
        ({"input": torch.ones(2, 8, 8)}, "dimensions"),
        ({"input": torch.ones(2, 2, 8, 8).mT}, "contiguous or channels_last"),
        ({"weight": torch.ones(3, 2, 3, 3).double()}, "dtype"),
        ({"weight": torch.ones(1).expand(3, 2, 3, 3)}, "contiguous or channels_last"),
        ({"weight": torch.ones(3, 2, 1, samples.MOST_TAPS // 2 + 1)}, "too many taps"),
        ({"bias": torch.ones(2)}, "bias"),
        ({"output": torch.ones(2, 2, 6, 6)}, "do not match"),
        ({"output": torch.ones(2, 3, 6, 12)[..., ::2]}, "contiguous or channels_last"),
        ({"geometry": (0, 1, 0, 0, 1, 1, 1)}, "stride"),
        ({"geometry": (1, 1, -1, 0, 1, 1, 1)}, "padding"),
        ({"band_rows": 0}, "from 1"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_the_core_checks_its_own_arguments(function, changes, message):
    function()
    with pytest.raises(ValueError, match=message):
        function(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"to_input": torch.empty(2, 2, 8, 7)}, "shapes"),
        ({"to_input": torch.empty(2, 2, 8, 8, memory_format=torch.channels_last)}, "layout"),
        ({"to_weight": torch.empty(3, 2, 3, 2)}, "shapes"),
        ({"to_weight": torch.empty(3, 2, 3, 3).mT}, "layout"),
        ({"to_weight": torch.empty(3, 2, 3, 3).double()}, "dtype"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_the_core_checks_the_room_for_gradients(changes, message):
    with pytest.raises(ValueError, match=message):
        gradients_in_core(**changes)


def test_extreme_strides_and_padding():
    """The packed input would hold all the padding, so these go to the tiles."""
    x, weight = torch.randn(32, 1, 5, 6), torch.randn(2, 1, 2, 2)
    assert "`samples`" in boxconv.explain(x, weight, backend="cpu").reason
    assert "samples" not in boxconv.explain(x, weight, None, 2**30, 2**30, backend="cpu").reason
    tall = {"stride": (2**30, 1), "padding": (2**30, 0)}
    assert "`samples`" in boxconv.explain(x, weight, **tall, backend="cpu").reason
    y = boxconv.boxlet_conv2d(x, weight, **tall, backend="cpu")
    torch.testing.assert_close(y, F.pad(F.conv2d(x[:, :, :2], weight), (0, 0, 1, 1)))
