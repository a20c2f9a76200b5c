"""Corners in which a rule can easily differ from torch: in value, or in memory."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from passes import assert_close, assert_same, backward_ways, flat, logged, refusals, seen
from torch import nn
from torch.autograd.graph import get_gradient_edge
from torch.profiler import profile

import boxconv
from boxconv.palette import costs, ids, kernels, workspace
from boxconv.palette.entry.tensor import is_compressed
from boxconv.palette.op import Op

pytestmark = pytest.mark.usefixtures("one_thread")
LAYOUTS = pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])


def as_map(x, learns=False):
    weight = torch.eye(x.shape[1], dtype=x.dtype)[:, :, None, None].requires_grad_(learns)
    return F.conv2d(seen(x), weight)


def compressed_and_plain(run):
    found, steps = logged(run)
    assert steps and not refusals(steps) and not any(step.unnumbered for step in steps)
    return found, run()


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("samples", [1, 3])
def test_counts_and_means_of_ones_are_exact(small_maps, samples, learns):
    def run():
        y = as_map(x, learns)
        marks, ones = (y > 0.1).float() + 0 * y, 1 + 0 * y
        sums = marks.sum((2, 3)), marks.sum(), ones.sum((0, 2, 3))
        return *sums, ones.mean((2, 3)), ones.mean(), F.adaptive_avg_pool2d(ones, 1)

    for seed, size in enumerate([(128, 160), (97, 131), (41, 47), (110, 75)]):
        x = flat(samples, 4, *size, dtype=torch.float32, seed=seed)
        x[torch.rand(x.shape) < 0.01] = 1
        found, expected = compressed_and_plain(run)
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
        assert all((mean == 1).all() for mean in found[3:])


def largest_allocation(run, monkeypatch):
    """In bytes. The profiler does not see the lists of windows, which the core allocates."""
    sizes, number = [], kernels.number

    def noting(words, y, x, limit):
        found = number(words, y, x, limit)
        listed = limit if found is None else len(found[1])
        sizes.append(listed * 4 * y.taps * x.taps * words.shape[1])
        return found

    with monkeypatch.context() as patches, profile(profile_memory=True) as measured:
        patches.setattr(kernels, "number", noting)
        patches.setattr(workspace, "_SMALL_TABLE", float("inf"))  # nor the arena's tables
        result = run()
    events = measured.events()
    return result, max(sizes + [event.self_cpu_memory_usage for event in events]), len(events)


def sparse_text(side):
    x = torch.zeros(1, 1, side, side)
    for top in range(10, side - 10, 48):
        x[..., top : top + 8, 20:-20] = torch.rand(8, side - 40) < 0.3
    return x


@torch.no_grad()
def test_a_large_maximum_takes_no_more_memory_than_in_torch(monkeypatch):
    x, layer = sparse_text(384), nn.Conv2d(1, 1, 3, padding=1)

    def run():
        return F.max_pool2d(layer(seen(x)), 31, 1, 15)

    (found, steps), size, _ = largest_allocation(lambda: logged(run), monkeypatch)
    assert_same(found, run())
    assert not refusals(steps) and steps[0].entries < x.numel() / 10 and steps[1].entries
    assert size <= 2 * 3 * x.nbytes  # torch's maxima, and their int64 indices


@torch.no_grad()
@pytest.mark.parametrize("last", [nn.Conv2d(16, 3, 9), nn.ConvTranspose2d(16, 3, 9, 2)])
def test_a_large_kernel_with_few_outputs_takes_little_memory(last, monkeypatch):
    x, first = torch.rand(1, 3, 256, 256), nn.Conv2d(3, 16, 3)

    def run():
        return last(first(seen(x)))

    (found, steps), size, _ = largest_allocation(lambda: logged(run), monkeypatch)
    assert_same(found, run())
    assert not refusals(steps) and size <= 2 * first(x).nbytes


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize(("outputs", "groups"), [(8, 8), (2, 1), (8, 1)])
def test_a_wild_pixel_reaches_only_the_taps_that_read_it(small_maps, value, outputs, groups):
    x, first = flat(1, 1, 20, 24), torch.ones(8, 1, 1, 1).double()
    x[..., 0, 0], layer = value, nn.Conv2d(8, outputs, 3, 2, 1, groups=groups).double()
    y, plain = compressed_and_plain(lambda: layer(F.conv2d(seen(x), first)))
    with backward_ways() as ways:
        y.sum().backward()
    (expected,) = torch.autograd.grad(plain.sum(), layer.weight)
    assert_close(layer.weight.grad, expected)
    assert ways == {"tables"} and 0 < expected.isfinite().sum() < expected.numel()


def test_enlarging_one_channel_makes_nothing_larger_than_its_result(monkeypatch):
    x, layer = sparse_text(200), nn.Conv2d(1, 1, 3, padding=1)

    def run():
        return F.interpolate(layer(seen(x)), scale_factor=4)

    (found, steps), size, _ = largest_allocation(lambda: logged(run), monkeypatch)
    assert_same(found, run())
    assert not refusals(steps) and found.requires_grad and size <= 1.1 * found.nbytes


def test_going_back_through_a_large_average_does_not_go_tap_by_tap(small_maps, monkeypatch):
    x, layer = sparse_text(256).double(), nn.Conv2d(1, 16, 3, padding=1).double()

    def gradients(y):
        y.square().sum().backward()
        found = layer.weight.grad, layer.bias.grad
        layer.zero_grad()
        return found

    y, plain = compressed_and_plain(lambda: F.avg_pool2d(layer(seen(x)), 32))
    with backward_ways() as ways:
        found, size, calls = largest_allocation(lambda: gradients(y), monkeypatch)
    assert_close(found, gradients(plain))
    assert ways == {"tables"}
    assert size < 16 * x.nbytes  # the dense map's gradient
    assert calls < 200  # a call for each tap would make thousands


@LAYOUTS
@pytest.mark.parametrize("mode", ["nearest", "nearest-exact"])
@pytest.mark.parametrize("rows, channels", [(256, 8), (256, 3), (4, 8)])
def test_nearest_resizing_picks_torchs_columns(small_maps, layout, mode, rows, channels):
    x = torch.arange(10.0).expand(1, channels, rows, 10).contiguous(memory_format=layout)
    found, expected = compressed_and_plain(lambda: F.interpolate(as_map(x), (rows, 205), mode=mode))
    assert_same(found, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_nearest_resizing_has_torchs_gradient(small_maps, dtype):
    """Here torch goes back to other columns than it took, so the step may be left to it."""
    x, layer = torch.arange(10, dtype=dtype).expand(1, 1, 4, 10), nn.Conv2d(1, 2, 1, dtype=dtype)

    def run():
        return F.interpolate(layer(seen(x)), (4, 205), mode="nearest-exact")

    found, steps = logged(run)
    assert steps[0].entries == 10
    assert_close(*(torch.autograd.grad(y.sum(), layer.weight) for y in (found, run())))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("value", [torch.inf, 1e30])
@torch.no_grad()
def test_bilinear_resizing_spreads_a_wild_pixel_as_torch_does(small_maps, dtype, value):
    """Some outputs fall on an input's centre, but for the last bit."""
    x = torch.zeros(1, 1, 4, 3, dtype=dtype)
    x[..., 1, 1] = value

    def run():
        return F.interpolate(as_map(x), (8, 9), mode="bilinear")

    found, steps = logged(run)
    assert steps[-1].entries and not refusals(steps)
    torch.testing.assert_close(found, run(), equal_nan=True)


@pytest.mark.parametrize("shape", [(), (4, 1, 1), (2, 4, 8, 10)], ids=str)
def test_training_with_an_operand_made_in_inference_mode(small_maps, shape):
    x, layer = flat(2, 3, 8, 10), nn.Conv2d(3, 4, 3, padding=1).double()
    with torch.inference_mode():
        operand = torch.randn(shape, dtype=x.dtype)

    def run():
        return layer(seen(x)) + operand

    found, expected = compressed_and_plain(run)
    assert_same(found, expected)
    assert_close(*(torch.autograd.grad(y.square().sum(), layer.weight) for y in (found, expected)))


@pytest.mark.parametrize("inside", [False, True])
def test_the_gradient_at_a_maps_edge_is_whole(small_maps, inside):
    x, first, second = flat(2, 3, 8, 10), nn.Conv2d(3, 4, 3).double(), nn.Conv2d(4, 2, 3).double()

    def run():
        y = first(seen(x))
        z = second(y.tanh())
        return get_gradient_edge(y) if inside else y, z, y.sin()

    def gradient(y, *outputs):
        edge = y if inside else get_gradient_edge(y)
        return torch.autograd.grad(sum(z.square().sum() for z in outputs), edge)

    found, steps = logged(run)
    assert [bool(step.entries) for step in steps if step.operation == "conv2d"] == [True, True]
    assert_close(gradient(*found), gradient(*run()))


@LAYOUTS
@pytest.mark.parametrize(
    "copy",
    [
        lambda y: y.clone(memory_format=None),
        lambda y: y.to(torch.float32, memory_format=None),
        lambda y: y.float(memory_format=None),
        lambda y: torch.zeros_like(y, memory_format=None),
        lambda y: torch.full_like(y, 2, memory_format=None),
    ],
)
def test_no_memory_format_keeps_the_layout(small_maps, layout, copy):
    x = flat(2, 4, 8, 10).contiguous(memory_format=layout)
    assert_same(*compressed_and_plain(lambda: copy(as_map(x))))


@pytest.mark.parametrize("value", [-0.0, 0.0])
def test_padding_keeps_the_sign_of_zero(small_maps, value):
    x = flat(2, 4, 8, 10)
    found, expected = compressed_and_plain(lambda: F.pad(as_map(x), (1, 2, 3, 0), value=value))
    assert_same(found, expected)
    assert torch.equal(found.signbit(), expected.signbit())


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize("shape", [(4, 1, 1), (4,), (2, 4, 8, 4)], ids=str)
def test_an_array_divided_by_a_map(small_maps, shape):
    """With as many columns as channels, a row broadcasts with the table too."""
    x, array = flat(2, 4, 8, 4), np.random.default_rng(0).random(shape)

    def run():
        y = as_map(x)
        return is_compressed(y), array / y

    (was_compressed, found), _ = logged(run)
    assert was_compressed
    assert_same(found, run()[1])


def test_a_map_too_large_for_32_bit_ids_runs_dense(monkeypatch):
    with pytest.raises(ids.Fallback, match="32-bit"):
        Op(torch.empty(1, 1, 2**16, 2**15, device="meta"), ())
    monkeypatch.setattr(ids, "MOST_POSITIONS", 300 * 300)
    model, x = nn.Sequential(nn.Conv2d(1, 8, 3), nn.Upsample(scale_factor=2)), flat(1, 1, 256, 256)
    found, steps = logged(lambda: model.double()(seen(x)))
    assert_close(found, model(x))
    assert steps[0].entries and "32-bit" in refusals(steps)[0][1]


@pytest.mark.parametrize("training", [False, True])
def test_memory_follows_the_tables(monkeypatch, training):
    monkeypatch.setattr(workspace, "_SMALL_TABLE", float("inf"))  # the profiler sees no arena
    layers = nn.Conv2d(1, 64, 3), nn.BatchNorm2d(64), nn.ReLU(True), nn.Conv2d(64, 1, 3)
    model, x = boxconv.accelerate(nn.Sequential(*layers)), flat(1, 1, 512, 512).float()
    with torch.set_grad_enabled(training), profile(profile_memory=True) as measured:
        y = model(x)
        if training:
            y.sum().backward()
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in measured.events())
    assert x.nbytes < allocated < 16 * x.nbytes  # one dense feature map is 64 times the input


def assert_stays_compressed_and_agrees(run):
    found, steps = logged(run)
    assert steps and not refusals(steps)
    assert_same(found, run())


PHASES = torch.tensor([[[[9.0, 1], [1, 1]]]], dtype=torch.float64)
WITHOUT_THE_CORNER = {
    "crop": lambda x: x[:, :, 1:],
    "pad": lambda x: F.pad(x, (1, 1, -1, 0)),
    "transposed": lambda x: F.conv_transpose2d(x, PHASES, stride=2, padding=1),
    "resize": lambda x: F.interpolate(x, (4, 16), mode="nearest-exact"),
}


@pytest.mark.parametrize("name", WITHOUT_THE_CORNER)
def test_a_single_sample_loses_the_entries_that_it_no_longer_holds(small_maps, name):
    """A batch would lose them anyway, as its samples are told apart."""
    x = flat(1, 1, 8, 8)
    x[..., 0, 0] = 1000
    assert_stays_compressed_and_agrees(lambda: WITHOUT_THE_CORNER[name](as_map(x)).amax((2, 3)))


@pytest.mark.parametrize(
    "options", [{}, {"padding": (0, 1)}, {"padding": (1, 0)}, {"divisor_override": 3}]
)
def test_a_pool_as_large_as_the_map(small_maps, options):
    x = flat(2, 3, 6, 7)
    assert_stays_compressed_and_agrees(lambda: F.avg_pool2d(as_map(x), (6, 7), **options))


def test_a_padded_convolution_to_few_outputs(small_maps):
    x, layer = flat(2, 8, 9, 10), torch.nn.Conv2d(8, 2, 3, padding=1).double()
    assert_stays_compressed_and_agrees(lambda: layer(as_map(x)))


def test_a_column_that_tells_all_entries_apart_is_still_broadcast(small_maps):
    x, column = torch.ones(1, 2, 6, 7), torch.randn(6, 1)
    assert_stays_compressed_and_agrees(lambda: as_map(x) + column)


@torch.no_grad()
def test_joined_maps_are_convolved_as_they_were_when_joined(small_maps):
    x, layer = flat(1, 2, 1, 10), torch.nn.Conv2d(5, 3, 3, padding=1).double()

    def run():
        skip, ramp = as_map(x), torch.arange(10.0, dtype=x.dtype)
        joined = torch.cat([skip, as_map(x.flip(3)), ramp.view(1, 1, 1, 10)], 1)
        skip.mul_(2)
        ramp.neg_()
        return layer(joined)

    assert_stays_compressed_and_agrees(run)


@pytest.mark.parametrize("norm", [F.batch_norm, F.instance_norm])
def test_a_norm_with_strided_operands_has_torchs_gradient(small_maps, norm):
    x, layer = flat(2, 3, 8, 10), nn.Conv2d(3, 16, 3).double()
    columns, fixed = torch.rand(16, 4, dtype=x.dtype) + 0.5, False

    def run():
        return norm(layer(seen(x)), *columns.unbind(1), fixed)

    found, expected = compressed_and_plain(run)
    assert_close(*(torch.autograd.grad(y.square().sum(), layer.weight) for y in (found, expected)))


@pytest.mark.parametrize("learns", [False, True])
def test_unshuffling_pixels(small_maps, learns):
    x = flat(2, 3, 6, 9)
    assert_same(*compressed_and_plain(lambda: F.pixel_unshuffle(as_map(x, learns), 3)))


@torch.no_grad()
@pytest.mark.parametrize("keeps_the_view", [False, True])
def test_a_view_of_a_view_that_was_written_to(small_maps, keeps_the_view):
    def run():
        y = F.conv2d(seen(flat(1, 4, 9, 9)), weight)[:, :, 1:, 2:]
        y.relu_()
        return y[:, 1:3, 1:], y if keeps_the_view else None

    weight = torch.randn(4, 4, 2, 2, dtype=torch.float64)
    assert_same(logged(run)[0], run())


@torch.no_grad()
@pytest.mark.parametrize("most", range(1, 5))
def test_all_parts_of_a_split_survive_the_bound_on_pending_nodes(small_maps, monkeypatch, most):
    def run():
        return sum(F.conv2d(seen(flat(1, 4, 9, 9)), weight).chunk(4, 1))

    weight = torch.randn(8, 4, 2, 2, dtype=torch.float64)
    monkeypatch.setattr(costs, "MOST_PENDING_NODES", most)
    assert_same(logged(run)[0], run())
