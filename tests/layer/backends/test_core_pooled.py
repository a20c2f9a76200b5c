"""The core's step of a convolution, an activation and a pooling, in both passes."""

import itertools
import math
import random

import pytest
import torch
import torch.nn.functional as F
from contract import TOLERANCE, as_call, quantized, scene
from torch.utils.flop_counter import FlopCounterMode

from boxconv import core
from boxconv.core import share
from boxconv.layer.backends import cpu, pooled
from boxconv.layer.choice import work
from boxconv.layer.choice.planning import costs_of_call
from boxconv.layer.choice.pooled import PooledCosts, pooled_costs_of
from boxconv.layer.dispatch import pooled as step
from boxconv.layer.dispatch.pooled import Pooling, convolve_and_pool

DTYPES = [torch.float32, torch.float64]
LAYOUTS = [torch.contiguous_format, torch.channels_last]
KINDS = ["max", "average"]
SUBSETS = [wanted for wanted in itertools.product([False, True], repeat=3) if any(wanted)]
BACKWARD = {"max": "sparse_gradients", "average": "unpool"}
each_pooling = pytest.mark.parametrize(
    "pooling",
    [Pooling(kind, (2, 2), activation) for kind in KINDS for activation in pooled.ACTIVATIONS],
    ids=lambda pooling: f"{pooling.kind}-{pooling.activation}",
)
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.fixture(params=core.available() or ["portable"])
def isa(request, monkeypatch, fresh_costs):
    monkeypatch.setattr(work, "MOST_PACKED", 2**40)  # so that every map fits, in any vector's width
    monkeypatch.setattr(core, "isa", request.param)


@pytest.fixture
def paths(monkeypatch):
    """The kernels that ran, in order, and "torch" where its operations repeated the step."""
    taken = []

    def watch(name, module, attribute):
        function = getattr(module, attribute)
        monkeypatch.setattr(module, attribute, lambda *a: taken.append(name) or function(*a))

    for name in "convolve", "pool", "sparse_gradients", "unpool":
        watch(name, pooled, name)
    watch("torch", step, "_upstream_by_torch")
    return taken


@pytest.fixture(params=["convolve", "pool"])
def forward(request, monkeypatch, isa):
    """Holds the step to pooling in the plain sum over samples, or in a pass of its own."""
    monkeypatch.setattr(PooledCosts, "takes_samples", lambda *_: request.param == "convolve")
    return request.param


def ours(operands, pooling, backend="auto", **options):
    return convolve_and_pool(as_call(*operands, **options), backend, pooling)


def by_torch(operands, pooling, **layer):
    y = F.conv2d(*operands, **layer)
    y = getattr(torch, pooling.activation)(y) if pooling.activation else y
    return (F.max_pool2d if pooling.kind == "max" else F.avg_pool2d)(y, pooling.size)


def learning(*shapes, dtype=torch.float32):
    return [(0.4 * torch.randn(shape, dtype=dtype)).requires_grad_() for shape in shapes]


def assert_close(found, expected, dtype):
    """Within the tolerance of the largest finite value, with the same NaNs and Infs."""
    assert found.dtype == dtype
    scale = max(float(expected.detach().nan_to_num(0, 0, 0).abs().max()), 1)
    torch.testing.assert_close(
        found.double(), expected, rtol=0, atol=TOLERANCE[dtype] * scale, equal_nan=True
    )


def assert_like_torch(y, operands, pooling, upstream=None, values=None, **layer):
    """In both passes, against float64. `values` stand in for the operands there."""
    exact = [t if t is None else t.detach().double().requires_grad_() for t in values or operands]
    expected = by_torch(exact, pooling, **layer)
    assert_close(y, expected, operands[0].dtype)
    upstream = torch.randn_like(y) + 1 if upstream is None else upstream
    wanted = [t is not None and t.requires_grad for t in operands]
    found = torch.autograd.grad(y, list(itertools.compress(operands, wanted)), upstream)
    learners = list(itertools.compress(exact, wanted))
    for pair in zip(found, torch.autograd.grad(expected, learners, upstream.double()), strict=True):
        assert_close(*pair, y.dtype)


def random_step(seed):
    """Operands, pooling and arguments. The batch lies on either side of a block's edge."""
    pick, dtype = random.Random(seed).choice, DTYPES[seed % 2]
    torch.manual_seed(seed)
    width, groups = core.library.vector_bytes(core.isa) // dtype.itemsize, pick([1, 1, 2, 3])
    batch = [1, width - 1, width, width + 1, 2 * width + 3][seed % 5]
    inputs, outputs = pick([1, 2, 3, 6, 8, 13, 20]), pick([1, 3, 4, 9, 17])
    kernel = pick([1, 2, 3, 5]), pick([1, 2, 4, 5])
    stride, dilation = ((pick([1, 1, 2, 3]), pick([1, 1, 2, 3])) for _ in range(2))
    padding = pick([0, (1, 2), (6, 3), "same"])
    stride = 1 if padding == "same" else stride
    size = [(k - 1) * d + pick([1, 4, 9, 14, 23]) for k, d in zip(kernel, dilation, strict=True)]
    x = torch.randn(batch, groups * inputs, *size, dtype=dtype).to(memory_format=pick(LAYOUTS))
    weight = torch.randn(groups * outputs, inputs, *kernel, dtype=dtype)
    weight = (weight / math.sqrt(weight[0].numel())).to(memory_format=pick(LAYOUTS))
    operands = x, weight, pick([None, torch.randn(len(weight), dtype=dtype)])
    layer = {"stride": stride, "padding": padding, "dilation": dilation, "groups": groups}
    sides = as_call(*operands, **layer).output_shape[2:]
    window = tuple(min(pick([1, 2, 2, 2, 3, 5]), side) for side in sides)
    return operands, Pooling(pick(KINDS), window, pick(pooled.ACTIVATIONS)), layer


@pytest.mark.parametrize("seed", range(40))
def test_both_passes_on_random_geometry(forward, paths, seed):
    operands, pooling, layer = random_step(seed)
    without_gradients = ours(operands, pooling, **layer)
    for tensor in filter(torch.is_tensor, operands):
        tensor.requires_grad_()
    y = ours(operands, pooling, **layer)
    assert torch.equal(y, without_gradients) and not without_gradients.requires_grad
    assert y.is_contiguous(memory_format=as_call(*operands, **layer).memory_format)
    upstream = (torch.randn_like(y) + 1).contiguous(memory_format=LAYOUTS[seed // 2 % 2])
    assert_like_torch(y, operands, pooling, upstream, **layer)
    assert paths == [forward, forward, BACKWARD[pooling.kind]]


@pytest.mark.parametrize("seed", range(8))
def test_every_band_height_gives_the_same(isa, seed):
    operands, pooling, layer = random_step(seed)
    call = as_call(*operands, **layer)
    costs, found = pooled_costs_of(costs_of_call(call), pooling), []
    for band_rows in range(1, call.output_shape[2] + 2):
        shapes = costs.output[0], costs.saved[0]
        found.append([call.input.new_full(shape, math.nan) for shape in shapes])
        pooled.convolve(call, pooling, band_rows, found[-1])
        assert all(map(torch.equal, found[0], found[-1]))


@pytest.mark.parametrize("wanted", SUBSETS, ids=lambda wanted: "".join(map(str, map(int, wanted))))
@pytest.mark.parametrize("kind", KINDS)
def test_each_subset_of_gradients(isa, paths, kind, wanted):
    operands = learning((9, 6, 11, 10), (5, 6, 3, 4), (5,))
    operands = [t.requires_grad_(learns) for t, learns in zip(operands, wanted, strict=True)]
    pooling = Pooling(kind, (2, 3), "relu")
    assert_like_torch(ours(operands, pooling), operands, pooling)
    assert paths[1:] == [BACKWARD[kind]]


@pytest.mark.parametrize("layouts", list(itertools.product(LAYOUTS, repeat=2)), ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_strides_are_torchs(forward, kind, layouts):
    operands = learning((5, 3, 9, 8), (4, 3, 2, 3))
    operands = [t.to(memory_format=layout) for t, layout in zip(operands, layouts, strict=True)]
    pooling = Pooling(kind, (2, 2), "tanh")
    assert ours(operands, pooling).stride() == by_torch(operands, pooling).stride()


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
@pytest.mark.parametrize("kind", KINDS)
def test_operands_and_gradients_with_any_strides(forward, paths, kind, view):
    *operands, upstream = map(view, learning((5, 3, 9, 8), (4, 3, 2, 3), (4,), (5, 4, 4, 3)))
    pooling = Pooling(kind, (2, 2), "sigmoid")
    assert_like_torch(ours(operands, pooling), operands, pooling, upstream.detach())
    assert paths == [forward, BACKWARD[kind]]


@each_pooling
def test_ties_go_to_the_first_maximum_and_a_zero_has_no_slope(forward, pooling):
    shapes = (9, 2, 9, 9), (5, 2, 2, 2), (5,)
    operands = [torch.randint(-1, 2, shape).float().requires_grad_() for shape in shapes]
    assert_like_torch(ours(operands, pooling), operands, pooling)


@each_pooling
def test_nan_and_inf_go_where_torch_puts_them(forward, paths, pooling):
    """The input's last pixel is read only by an output that the pooling drops."""
    spots = [(0, 100), (0, -1), (1, 7), (2, 1), (3, 20)]  # which tensor, and where in it
    for (which, place), value in itertools.product(spots, [math.nan, math.inf, -math.inf]):
        tensors = learning((3, 2, 7, 7), (4, 2, 3, 3), (4,), (3, 4, 2, 2), dtype=torch.float64)
        tensors[which].detach().view(-1)[place] = value
        *operands, upstream = tensors
        paths.clear()
        assert_like_torch(ours(operands, pooling), operands, pooling, upstream.detach())
        if (pooling.kind == "max" and which < 2) or (pooling.kind == "average" and which == 3):
            assert paths == [forward, BACKWARD[pooling.kind], "torch"]


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_activations_keep_their_relative_accuracy(isa, dtype, activation):
    sizes = torch.cat([torch.logspace(-30, 4, 2000), torch.linspace(0, 20, 2000)]).to(dtype)
    x = torch.cat([sizes, -sizes, torch.tensor([math.inf, -math.inf, math.nan])]).view(1, 1, 1, -1)
    y, limits = torch.empty_like(x), torch.finfo(dtype)
    pooled.pool(x, Pooling("max", (1, 1), activation), (y, None))
    expected = getattr(torch, activation)(x.double())
    torch.testing.assert_close(
        y.double(), expected, rtol=3 * limits.eps, atol=2 * limits.tiny, equal_nan=True
    )


@pytest.mark.parametrize("backend", ["auto", "cpu", "impulses", "plain_sum"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_threshold_has_a_straight_through_gradient(isa, paths, monkeypatch, kind, backend):
    tallies, run = [], cpu.run
    monkeypatch.setattr(cpu, "run", lambda *a: tallies.append(run(*a)) or tallies[-1])
    x = scene(9, 3, 14, 13, dtype=torch.float64) + 0.01 * torch.randn(9, 3, 14, 13)
    operands = [x.requires_grad_(), *learning((4, 3, 3, 3), (4,), dtype=x.dtype)]
    # Maxima tie on a flat map, and then rounding picks the winner. So a window has one tap here.
    pooling = Pooling(kind, (1, 1) if kind == "max" else (2, 2), "tanh")
    q = quantized(x.detach(), 0.5, {})
    assert not torch.equal(q, x)
    y = ours(operands, pooling, backend, threshold=0.5)
    with torch.no_grad():
        assert_close(ours(operands, pooling, backend, threshold=0.5), y, x.dtype)
    assert_like_torch(y, operands, pooling, values=[q, *operands[1:]])
    if backend == "impulses":
        assert paths[0] == "pool" and tallies[0][1].boxlet_outputs
    assert paths[-1] == BACKWARD[kind]


@each_pooling
def test_second_derivatives(paths, pooling):
    operands = learning((2, 2, 5, 6), (2, 2, 2, 2), (2,), dtype=torch.float64)
    assert torch.autograd.gradgradcheck(lambda *t: ours(t, pooling), operands, fast_mode=True)
    assert "torch" in paths


@pytest.mark.parametrize("kind", KINDS)
def test_a_backward_pass_in_any_mode(paths, kind):
    operands, pooling = learning((3, 2, 7, 6), (4, 2, 2, 3), (4,)), Pooling(kind, (2, 2), "tanh")
    y = ours(operands, pooling)
    upstream = torch.randn(2, *y.shape)

    def gradients(upstream, **options):
        return torch.autograd.grad(y, operands, upstream, retain_graph=True, **options)

    expected = gradients(upstream[1])
    with FlopCounterMode(display=False):
        found = [gradients(upstream[1])]
    with torch.autocast("cpu"):
        found.append(gradients(upstream[1]))
    found.append(gradients(upstream[1], create_graph=True))
    for batch in gradients(upstream, is_grads_batched=True), torch.vmap(gradients)(upstream):
        found.append([tensor[1] for tensor in batch])
    for each in found:
        torch.testing.assert_close(tuple(each), expected, rtol=1e-4, atol=1e-5)
    assert paths.count("torch") == 4


@each_pooling
def test_the_result_may_be_changed_in_place(pooling):
    operands = learning((3, 2, 7, 6), (4, 2, 2, 3), (4,))
    assert_like_torch(ours(operands, pooling).neg_().neg_(), operands, pooling)


def test_long_sums_are_accurate_and_repeat_at_any_number_of_threads(isa):
    x, weight, bias = torch.rand(300, 1, 28, 28) + 1, *learning((3, 1, 5, 5), (3,))
    operands, pooling = [x.requires_grad_(), weight, bias], Pooling("max", (2, 2), None)
    found, threads = [], torch.get_num_threads()
    try:
        for count in 1, 3:
            torch.set_num_threads(count)
            found.append(torch.autograd.grad(ours(operands, pooling).sum() / 3, operands))
    finally:
        torch.set_num_threads(threads)
    assert all(map(torch.equal, *found))
    exact = weight.detach().double().requires_grad_()
    (by_torch([x.detach().double(), exact], pooling).sum() / 3).backward()
    torch.testing.assert_close(found[0][1].double(), exact.grad, rtol=1e-5, atol=0)


def test_the_bindings_refuse_what_the_kernels_cannot_take():
    x, weight, y = torch.randn(2, 1, 6, 6), torch.randn(3, 1, 3, 3), torch.zeros(2, 3, 2, 2)
    geometry, relu = (1, 1, 0, 0, 1, 1, 1), core.library.Activation.relu
    full = torch.zeros(2, 3, 4, 4)

    def call(name, *arguments):
        shared = (share(a) if torch.is_tensor(a) else a for a in arguments)
        return getattr(core.library, name)(core.isa, 1, *shared)

    last = y.contiguous(memory_format=torch.channels_last)
    for message, *arguments in [
        ("taps", "convolve_and_pool", x, weight, None, y, None, geometry, 1, relu, False, (0, 2)),
        ("shapes", "convolve_and_pool", x, weight, None, y, y, geometry, 1, relu, True, (2, 2)),
        (
            "channels",
            "convolve_and_pool",
            x[:1],
            weight,
            None,
            y,
            y,
            geometry,
            1,
            relu,
            False,
            (2, 2),
        ),
        ("shapes", "pool", full, y, None, relu, False, (3, 2)),
        ("contiguous", "pool", full, y, last, relu, False, (2, 2)),
        ("contiguous", "pool", full.mT, y, None, relu, False, (2, 2)),
        ("dtype", "pool", full, y.double(), None, relu, False, (2, 2)),
        ("shapes", "sparse_gradients", x, weight, y, None, None, None, y[:1], geometry, (2, 2)),
        ("shapes", "sparse_gradients", x, weight, y, weight, None, None, y, geometry, (2, 2)),
        ("shapes", "unpool", y, y, full, (2, 2)),
        ("layout", "unpool", y, full.contiguous(memory_format=torch.channels_last), full, (2, 2)),
    ]:
        with pytest.raises(ValueError, match=message):
            call(*arguments)
    for winner in 4.0, -2.0, math.nan, 1e30:  # which is no tap, and so gets no gradient
        to_input, winners = torch.ones_like(x), torch.full_like(y, winner)
        call("sparse_gradients", x, weight, y + 1, to_input, None, None, winners, geometry, (2, 2))
        assert not to_input.any()
