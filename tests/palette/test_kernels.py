"""The core's palette kernels against NumPy and torch, on every instruction set."""

import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from bad_operands import OPERANDS
from oracles import (
    STAGES,
    convolved,
    gathered,
    numbered_by_numpy,
    random_map,
    random_stages,
    stage_for,
    windows_of,
)
from passes import assert_close, flat

from boxconv.palette import costs, kernels, products
from boxconv.palette.epilogue import Operation, Stage
from boxconv.palette.ids import Ids
from boxconv.palette.kernels import Reading, Slide

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def multiply(table, reading, weight, groups, stages):
    packed = kernels.pack(weight, groups)
    return kernels.multiply(table, reading, packed, len(weight), groups, stages)


def check_numbering(threads, words, y, x):
    ids, keys = numbered_by_numpy(words, y, x)
    for count in 1, 3:
        threads(count)
        found = kernels.number(words, y, x, len(keys))
        assert np.array_equal(found[0].flatten(), ids) and np.array_equal(found[1], keys), (y, x)
        assert kernels.number(words, y, x, len(keys) - 1) is None


def test_numbering(threads):
    r = random.Random(0)
    for _ in range(150):
        width = r.choice([1, 7, 17, 63, 64, 65, 127, 128, 129, 200])
        shape = r.randint(1, 2), r.choice([1, 1, 2, 9]), r.randint(1, 14), width
        tile = torch.randint(r.choice([1, 2, 9]), (*shape[:2], r.randint(1, 4), r.randint(1, 4)))
        words = r.choice([tile.repeat(1, 1, 14, 200)[..., : shape[2], :width], flat(*shape) * 9])
        words = words.abs().int() + (torch.rand(shape) < r.choice([0, 0.003, 0.1]))
        layouts = (
            words,
            words.contiguous(memory_format=torch.channels_last),
            words.mT.contiguous().mT,
        )
        slides = []
        for size in shape[2:]:
            stride, pad = r.choice([1, 1, 2, 3]), r.choice([0, 0, 1, 2, size // 2])
            outputs = max((size + pad) // stride + r.randint(-3, 2), 1)
            slides.append(Slide(outputs, r.randint(1, 5), stride, r.choice([1, 1, 2, 5]), pad))
        check_numbering(threads, r.choice(layouts), *slides)


@pytest.mark.parametrize("shift", [0, 12])
def test_regular_keys_that_are_so_many_that_their_hashes_collide(threads, shift):
    words = (torch.arange(2**19, dtype=torch.int32) << shift).view(1, 1, 512, 1024)  # 32 pairs do
    threads(2)
    ids, keys = kernels.number(words.repeat(2, 1, 1, 1), Slide(512), Slide(1024), 2**19)
    assert torch.equal(ids, (words[0] >> shift).expand(2, -1, -1))
    assert torch.equal(keys.flatten(), words.flatten())


def test_the_probe_tells_flat_and_repeating_from_rough(threads):
    rough, frames = torch.rand(1, 3, 200, 200), torch.rand(40, 4, 21, 21)
    repeating = rough[..., :10, :10].repeat(1, 1, 20, 20), frames[:1].repeat(40, 1, 1, 1)
    inputs = flat(1, 3, 200, 200), *repeating, frames[:3].repeat(14, 1, 1, 1), rough, frames
    shares = [kernels.probe(kernels.words_of(x), 5, (1, 1)) for x in inputs]
    assert max(shares[:4]) < min(costs.PROBED_SIDES.values()) < 0.9 < min(shares[4:])


def test_refining():
    fine = (flat(2, 1, 9, 37)[:, 0] * 9).unique(return_inverse=True)[1].int()
    entries = int(fine.max()) + 1
    index = torch.randint(3, (entries,), dtype=torch.int32)
    assert torch.equal(kernels.refine(fine, entries, index[fine]), index)
    for place in 0, 15, 16, 17, 300, fine.numel() - 1:  # it skips runs of 16
        coarse = index[fine]
        coarse.view(-1)[place] = 3
        assert kernels.refine(fine, entries, coarse) is None


@DTYPES
def test_multiply_and_its_gradients(threads, dtype):
    r, ways = random.Random(0), set()
    for _ in range(150):
        threads(r.choice([1, 3]))
        groups, inputs, outputs = (
            r.choice([1, 1, 3]),
            r.choice([1, 4, 5, 40]),
            r.choice([1, 17, 32, 70]),
        )
        entries, count, taps = r.choice([1, 6, 900]), r.choice([1, 7, 300]), r.choice([1, 4, 9])
        table, bias = torch.randn(entries, groups * inputs), torch.randn(groups * outputs)
        windows = torch.randint(-1, entries, (count, taps), dtype=torch.int32)
        weight, upstream = torch.randn(len(bias), inputs, taps), torch.randn(count, len(bias))
        upstream *= torch.rand(upstream.shape) < r.choice([0.1, 1])  # as behind max pooling
        weight, bias = r.choice([weight, weight.mT.contiguous().mT]), r.choice([bias, None])
        exact = [x.double().requires_grad_() for x in (table, weight)]
        rows = gathered(exact[0], windows).unflatten(2, (groups, -1))
        expected = torch.einsum("wtgi,goit->wgo", rows, exact[1].unflatten(0, (groups, -1)))
        expected = expected.flatten(1) + (0 if bias is None else bias)
        operands = table.to(dtype), windows, weight.to(dtype)
        shift = [] if bias is None else [Stage(Operation.SHIFT, kernels.constants(bias.to(dtype)))]
        found, shared = multiply(
            operands[0], Reading.of(windows), operands[2].unsqueeze(2), groups, shift
        )
        assert_close(found, expected.to(dtype))
        ways.add("by entry" if shared else "by window")
        slopes = [x.to(dtype) for x in torch.autograd.grad(expected, exact, upstream.double())]
        wanted = r.choice([(True, True), (True, False), (False, True)])
        found = kernels.multiply_gradient(*operands, groups, upstream.to(dtype), wanted)
        assert_close(
            found, [x if needed else None for x, needed in zip(slopes, wanted, strict=True)]
        )
    assert ways == {"by entry", "by window"}


@pytest.mark.parametrize("wild", [0, 1])
def test_a_gradient_of_zero_still_meets_an_infinity(threads, wild):
    operands = [torch.ones(100, 8), torch.ones(8, 8, 1)]
    operands[wild].view(-1)[5] = torch.inf
    windows, upstream = torch.arange(100, dtype=torch.int32)[:, None], torch.zeros(100, 8)
    found = kernels.multiply_gradient(operands[0], windows, operands[1], 1, upstream, (True, True))
    assert found[1 - wild][:, 5].isnan().all() and not found[wild].any()


def random_reading(r, grid, shape):
    slides = []
    for size in shape[1:]:
        stride, pad = r.choice([1, 1, 2, 3]), r.choice([0, 1, 3])
        outputs = max((size + pad) // stride + r.randint(-2, 1), 1)
        slides.append(Slide(outputs, r.randint(1, 4), stride, r.choice([1, 1, 2]), pad))
    reading = Reading(grid, shape, *slides)
    places = torch.randint(reading.outputs, (r.choice([1, 5, 50]),), dtype=torch.int32)
    return reading._replace(places=r.choice([None, None, places]))


@DTYPES
def test_sliding_windows(threads, dtype):
    r = random.Random(0)
    for _ in range(60):
        threads(r.choice([1, 3]))
        groups, inputs = r.choice([1, 1, 3]), r.choice([1, 3, 17, 40])
        shape = r.randint(1, 2), r.choice([1, 4, 9]), r.choice([1, 5, 6, 7, 23])
        table, grid = random_map(r, shape, groups * inputs, dtype)
        reading = random_reading(r, grid, shape)
        windows, taps = windows_of(reading), (reading.y.taps, reading.x.taps)
        assert torch.equal(reading.listed(), windows)
        weight = torch.randn(groups * r.choice([1, 15, 16, 33, 65]), inputs, *taps, dtype=dtype)
        last = weight.contiguous(memory_format=torch.channels_last)
        weight = r.choice([weight, last, weight.mT.contiguous().mT])
        stages, expected = random_stages(r, convolved(table, windows, weight, groups), dtype)
        assert_close(multiply(table, reading, weight, groups, stages)[0], expected)

        rows, weights = gathered(table, windows), torch.randn(table.shape[1], *taps, dtype=dtype)
        stages, expected = random_stages(r, (rows * weights.flatten(1).T).sum(1), dtype)
        assert_close(kernels.sum_windows(table, reading, weights.flatten(1).T, stages), expected)
        assert_close(kernels.sum_windows(table, reading), rows.sum(1).to(dtype))
        maxima = gathered(table, windows, -torch.inf).amax(1)
        stages, expected = random_stages(r, maxima, dtype)
        inside = (windows >= 0).any(1)  # torch has no window of padding alone
        assert_close(kernels.max_windows(table, reading, None, stages)[inside], expected[inside])


def check_tiles(
    r, table, grid, shape, weight, dilation=(1, 1), pad=(1, 1), staged=True, stride=(1, 1)
):
    """Gives the number of tiles."""
    sides = zip(shape[1:], weight.shape[2:], stride, dilation, pad, strict=True)
    slides = [
        Slide((size + 2 * p - gap * (taps - 1) - 1) // step + 1, taps, step, gap, p)
        for size, taps, step, gap, p in sides
    ]
    reading = Reading(grid, shape, *slides)
    windows, result = windows_of(reading), (shape[0], slides[0].outputs, slides[1].outputs)
    ids = None
    if grid is not None:
        windows, ids = windows.unique(dim=0, return_inverse=True)
        ids = ids.int().view(result)
    tiles = kernels.cover(ids, result, len(windows), dilation)
    held = tiles[:, 1:]
    assert held[held >= 0].sort().values.tolist() == list(range(len(windows)))
    assert (held >= 0).any(1).all()
    exact = convolved(table, windows, weight)
    stages, expected = random_stages(r, exact, table.dtype, 3 * staged)
    given = products.Inputs(table, Reading.of(windows), reading, None, len(table))
    assert_close(products._by_tile(given, tiles, products.Weight(weight, None), stages), expected)
    return len(tiles)


@DTYPES
def test_tiles(threads, dtype):
    r = random.Random(0)
    for _ in range(40):
        threads(r.choice([1, 3]))
        dilation, pad = r.choice([(1, 1), (1, 1), (2, 1), (3, 2)]), (r.randint(0, 3), 2)
        shape = r.randint(1, 2), r.choice([7, 8, 13]), r.choice([1, 2, 5, 12, 31])
        table, grid = random_map(r, shape, r.choice([1, 7, 16, 17, 33]), dtype)
        weight = torch.randn(r.choice([1, 8, 15, 31, 33]), table.shape[1], 3, 3, dtype=dtype)
        weight = r.choice([weight, weight.contiguous(memory_format=torch.channels_last)])
        check_tiles(r, table, grid, shape, weight, dilation, pad)


@DTYPES
def test_tiles_of_kernels_that_are_cut_into_pieces(threads, dtype):
    r = random.Random(0)
    for _ in range(60):
        threads(r.choice([1, 3]))
        kernel, stride = (r.randint(1, 7), r.randint(1, 7)), (r.randint(1, 2), r.randint(1, 2))
        dilation = [r.randint(1, 3 - step) for step in stride]
        shape = r.randint(1, 2), r.choice([13, 14]), r.choice([13, 16, 45])
        table, grid = random_map(r, shape, r.choice([1, 7, 17, 50]), dtype)
        table[r.randrange(len(table)), 0] = r.choice([0, 0, torch.nan, torch.inf])
        weight = torch.randn(r.choice([1, 15, 33]), table.shape[1], *kernel, dtype=dtype) / 4
        weight = r.choice([weight, weight.contiguous(memory_format=torch.channels_last)])
        check_tiles(r, table, grid, shape, weight, dilation, (r.randint(0, 3), 1), stride=stride)


@DTYPES
@pytest.mark.parametrize("tiles", [1, 120, 121])  # more than 120 share their packed weights
def test_tiles_at_the_edges_of_blocks(threads, dtype, tiles):
    r, shape = random.Random(0), (1, 2, 2 * tiles - 1)
    for inputs, outputs in (32, 65), (48, 64), (49, 63), (256, 3), (257, 17):
        threads(r.choice([1, 3]))
        table = torch.randn(2 * shape[2], inputs, dtype=dtype)
        weight = torch.randn(outputs, inputs, 3, 3, dtype=dtype) / inputs
        assert check_tiles(r, table, None, shape, weight) == tiles


@DTYPES
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_tiles_that_are_not_finite_are_redone(threads, dtype, value):
    r, shape = random.Random(0), (2, 9, 11)
    for dilation in [(1, 1), (2, 3)] * 4:
        threads(r.choice([1, 3]))
        table, grid = random_map(r, shape, 5, dtype)
        table[r.randrange(len(table)), 3] = value
        check_tiles(r, table, grid, shape, torch.randn(70, 5, 3, 3, dtype=dtype), dilation)


def test_tiles_whose_differences_overflow_are_redone(threads):
    table, weight = torch.full((36, 1), 3e38), torch.rand(9, 1, 3, 3) / 9
    check_tiles(random.Random(0), table, None, (1, 6, 6), weight, staged=False)


@DTYPES
def test_pooling_in_passing(threads, dtype):
    r = random.Random(0)
    for _ in range(60):
        threads(r.choice([1, 3]))
        shape, inputs = (
            (r.randint(1, 3), r.choice([1, 9, 60]), r.choice([2, 7, 70])),
            r.choice([1, 3, 20]),
        )
        table, grid = random_map(r, shape, inputs, dtype)
        reading = random_reading(r, grid, shape)._replace(places=None)
        weight = torch.randn(
            r.choice([5, 16, 70]), inputs, reading.y.taps, reading.x.taps, dtype=dtype
        )
        between, values = random_stages(r, convolved(table, windows_of(reading), weight), dtype)
        pooling = random_reading(r, None, (shape[0], reading.y.outputs, reading.x.outputs))
        windows = windows_of(pooling := pooling._replace(places=None))
        stages, expected = random_stages(r, gathered(values, windows, -torch.inf).amax(1), dtype)
        packed = kernels.pack(weight, 1), len(weight)
        found = kernels.multiply_and_pool(table, reading, *packed, between, pooling, stages)
        inside = (windows >= 0).any(1)
        assert_close(found[inside], expected[inside])


@DTYPES
@pytest.mark.parametrize("shape", [(1, 1, 6), (2, 5, 7), (1, 30, 40)])
def test_a_deep_product_of_each_entry(threads, dtype, shape):
    """Its sums are taken in parts, and only the last goes through the stages."""
    r = random.Random(0)
    threads(2)
    for inputs, outputs in (100, 8), (513, 21), (1100, 70):
        table = torch.randn(shape[0] * shape[1] * shape[2], inputs, dtype=dtype)
        weight = torch.randn(outputs, inputs, 1, 1, dtype=dtype) / inputs**0.5
        stages, expected = random_stages(r, table.double() @ weight.flatten(1).T.double(), dtype)
        reading = Reading(None, shape, Slide(shape[1]), Slide(shape[2]))
        assert_close(multiply(table, reading, weight, 1, stages)[0], expected)


@DTYPES
@pytest.mark.parametrize("operation", STAGES, ids=lambda operation: operation.name)
def test_each_stage(threads, dtype, operation):
    assert set(STAGES) == set(Operation) - {Operation.PLACE}
    r, extremes = random.Random(0), [torch.nan, torch.inf, -torch.inf, 1e30, -1e30, 90, -90, 0]
    threads(2)
    for channels in 1, 7, 16, 33, 75:
        table = torch.randn(27, channels, dtype=dtype) * 4
        table[:8] = torch.tensor(extremes)[:, None]
        stage, expected = stage_for(r, operation, table.double(), dtype)
        found, eps = kernels.join([(table, None)], 27, [stage]), torch.finfo(dtype).eps
        torch.testing.assert_close(
            found, expected.to(dtype), rtol=8 * eps, atol=16 * eps, equal_nan=True
        )


@DTYPES
def test_a_folded_norm(dtype):
    table, (mean, variance, weight, bias) = torch.randn(9, 21), torch.rand(4, 21).double()
    for affine in (weight, bias), (weight, None), (None, bias), (None, None):
        operands = [None if x is None else x.to(dtype) for x in (mean, variance, *affine)]
        found = kernels.join([(table.to(dtype), None)], 9, [kernels.fold_norm(*operands, 0.1)])
        expected = F.batch_norm(table.double(), mean, variance, *affine, eps=0.1)
        assert_close(found, expected.to(dtype))


@DTYPES
def test_joining(threads, dtype):
    r = random.Random(0)
    for _ in range(30):
        threads(r.choice([1, 3]))
        shape, widths = (1, 1, r.choice([1, 5, 700])), r.choices([1, 3, 16, 70], k=r.randint(1, 3))
        parts = [random_map(r, shape, width, dtype) for width in widths]
        rows = [table if grid is None else table[grid.flatten()] for table, grid in parts]
        stages, expected = random_stages(r, torch.cat(rows, 1).double(), dtype)
        assert_close(kernels.join(parts, shape[2], stages), expected)


@DTYPES
def test_blending(threads, dtype):
    r = random.Random(0)
    for _ in range(40):
        threads(r.choice([1, 3]))
        shape, corners = (r.randint(1, 2), r.randint(1, 9), r.randint(1, 9)), r.random() < 0.5
        size, rows = (r.randint(1, 20), r.randint(1, 20)), random_map(r, shape, 1, dtype)
        table, grid = torch.randn(len(rows[0]), r.choice([1, 16, 75]), dtype=dtype), rows[1]
        pixels = (table.view(*shape, -1) if grid is None else table[grid]).movedim(3, 1).double()
        exact = F.interpolate(pixels, size, mode="bilinear", align_corners=corners)
        stages, expected = random_stages(r, exact.movedim(1, 3).flatten(0, 2), dtype)
        sides = zip(shape[1:], size, strict=True)
        steps = [(a - 1) / max(b - 1, 1) if corners else a / b for a, b in sides]
        shapes = shape, (shape[0], *size)
        assert_close(kernels.blend((table, grid), shapes, steps, corners, stages), expected)
        level = kernels.blend((table[:1].expand_as(table), grid), shapes, steps, corners, ())
        assert (level == table[0]).all()  # so that flat areas can be numbered again


@DTYPES
def test_sums_over_positions(threads, dtype):
    r = random.Random(0)
    for _ in range(30):
        threads(r.choice([1, 3]))
        shape, channels = (r.randint(1, 3), r.choice([1, 9, 40]), 33), r.choice([1, 3, 16, 75])
        table, grid = rows = random_map(r, shape, channels, dtype)
        pixels = (table if grid is None else table[grid]).view(shape[0], -1, channels).double()
        centres, share = torch.randn(shape[0], channels, dtype=dtype), torch.finfo(dtype).eps * 64
        assert_close(kernels.sum_positions(rows, shape).double(), pixels.sum(1), share)
        squares = (pixels - centres[:, None]).square().sum(1)
        assert_close(kernels.sum_positions(rows, shape, centres, 7).double(), squares / 7, share)


@DTYPES
def test_collecting(threads, dtype):
    threads(2)
    for shape in (1, 1, 3, 5), (2, 3, 9, 31), (1, 16, 8, 8), (2, 17, 1, 1), (2, 70, 13, 21):
        x = torch.randn(shape, dtype=dtype)
        for own in x, x.contiguous(memory_format=torch.channels_last), x.mT, x[:, ::2], x[..., ::2]:
            assert torch.equal(kernels.collect(own), own.movedim(1, 3).flatten(0, 2))


def some_places(r, positions):
    """In order, as a memory lists them."""
    places = r.sample(range(positions), r.choice([1, positions // 3 + 1, positions]))
    return torch.tensor(sorted(places), dtype=torch.int32)


@DTYPES
def test_collecting_some_places(threads, dtype):
    r = random.Random(0)
    for shape in (1, 1, 3, 5), (2, 3, 9, 31), (2, 17, 1, 1), (2, 70, 13, 21):
        threads(r.choice([1, 3]))
        x = torch.randn(shape, dtype=dtype)
        last = x.contiguous(memory_format=torch.channels_last)
        for own in x, last, x[:, ::2], x.mT, x[..., ::2], x[..., :1].expand(shape):
            places, rows = some_places(r, own[:, 0].numel()), own.movedim(1, 3).flatten(0, 2)
            assert torch.equal(kernels.collect(own, places), rows[places])


@DTYPES
def test_a_packed_weight_gives_each_value_back(threads, dtype):
    """A window that holds a single one picks a row of the weight, with no rounding."""
    r = random.Random(0)
    for _ in range(30):
        threads(r.choice([1, 3]))
        groups, inputs, taps = r.choice([1, 3]), r.choice([1, 5, 17]), r.choice([(1, 1), (2, 3)])
        weight = torch.randn(groups * r.choice([1, 15, 16, 17, 65]), inputs, *taps, dtype=dtype)
        last = weight.contiguous(memory_format=torch.channels_last)
        table, area = torch.eye(inputs, dtype=dtype).repeat(1, groups), math.prod(taps)
        windows = torch.kron(torch.arange(1, inputs + 1)[:, None], torch.eye(area).long()) - 1
        for own in weight, last, weight.mT.contiguous().mT:
            found, _ = multiply(table, Reading.of(windows.int()), own, groups, ())
            assert torch.equal(found, weight.flatten(1).T)


@DTYPES
def test_multiplying_at_some_places(threads, dtype):
    r = random.Random(0)
    for _ in range(30):
        threads(r.choice([1, 3]))
        shape, gaps = (r.randint(1, 2), r.choice([1, 8, 13]), r.choice([1, 6, 31])), (1, 1)
        table, grid = random_map(r, shape, r.choice([1, 7, 33]), dtype)
        table[r.randrange(len(table)), 0] = r.choice([0, 0, torch.inf])
        gaps, places = r.choice([gaps, (2, 3)]), some_places(r, math.prod(shape))
        slides = (Slide(side, 3, 1, gap, gap) for side, gap in zip(shape[1:], gaps, strict=True))
        reading = Reading(grid, shape, *slides, places)
        weight = torch.randn(r.choice([1, 16, 33]), table.shape[1], 3, 3, dtype=dtype)
        stages, expected = random_stages(r, convolved(table, windows_of(reading), weight), dtype)
        assert_close(multiply(table, reading, weight, 1, stages)[0], expected)
        given = products.Inputs(table, reading, reading, None, len(table))
        tiles, own = kernels.cover_places(places, shape, gaps), products.Weight(weight, None)
        assert_close(products._by_tile(given, tiles, own, stages), expected)


def test_covering_some_places():
    r = random.Random(0)
    for _ in range(60):
        shape = r.randint(1, 3), r.choice([1, 2, 7, 12]), r.choice([1, 2, 9, 16])
        (down, across), (_, height, width) = (r.randint(1, 4), r.randint(1, 4)), shape
        places, expected = some_places(r, math.prod(shape)), {}
        for entry, place in enumerate(places.tolist()):
            lower, right = place // width % height // down % 2, place % width // across % 2
            corner = place - lower * down * width - right * across
            expected.setdefault(corner, [-1] * 4)[2 * lower + right] = entry
        tiles = kernels.cover_places(places, shape, (down, across)).tolist()
        assert sorted(tiles) == sorted([corner, *own] for corner, own in expected.items())


def test_moving_ids():
    r = random.Random(0)
    for _ in range(60):
        shape, moved = ((r.randint(1, 3), r.randint(1, 9), r.randint(1, 20)) for _ in range(2))
        (table, grid), steps = random_map(r, shape, 1, torch.float32), (r.randint(1, 3), 2)
        ids, steps = Ids(shape, len(table), grid), r.choice([steps, (1, 1)])
        area = math.prod(steps)
        blocks = ids.grid[:, :, None, :, None] * area + torch.arange(area).view(steps[0], 1, -1)
        blocks = blocks.flatten(3).flatten(1, 2)
        samples, rows, columns = sources = [
            torch.randint(-(axis > 0), blocks.shape[axis], (moved[axis],)) for axis in range(3)
        ]
        bordered = F.pad(blocks, (0, 1, 0, 1), value=ids.count * area)
        expected = bordered[samples][:, rows][:, :, columns].int()
        given = ids.for_moving, steps, torch.cat(sources).int(), moved
        places = some_places(r, expected.numel())
        assert torch.equal(kernels.move_ids(*given), expected)
        assert torch.equal(kernels.move_ids(*given, places), expected.flatten()[places])


@DTYPES
@pytest.mark.parametrize("channels", [1, 3, 16, 75])
def test_sums_and_maxima_of_windows(threads, dtype, channels):
    threads(2)
    table, weights = torch.randn(20, channels, dtype=dtype), torch.randn(4, channels, dtype=dtype)
    windows = torch.randint(-1, 20, (600, 4), dtype=torch.int32)
    windows[:, 2].clamp_(min=0)
    rows, reading = gathered(table, windows).to(dtype), Reading.of(windows)
    assert_close(kernels.sum_windows(table, reading), rows.sum(1))
    assert_close(kernels.sum_windows(table, reading, weights), (rows * weights).sum(1))
    counts = F.one_hot(windows.long() + 1, 22).sum(1)[:, 1:].double()  # the last is in no window
    expected = counts.T @ rows[:, 2].double()
    assert_close(kernels.sum_by_window(rows[:, 2], windows, 21), expected.to(dtype))
    table = table.round()
    table[3, 0] = torch.nan
    maxima, places = F.max_pool1d(gathered(table, windows, -torch.inf).mT, 4, return_indices=True)
    winners = torch.empty(600, channels, dtype=dtype)
    assert_close(kernels.max_windows(table, reading, winners), maxima[..., 0].to(dtype))
    entries = windows.long().gather(1, places[..., 0])
    assert torch.equal(
        winners.view(torch.int32 if dtype == torch.float32 else torch.int64).long(), entries
    )
    upstream = torch.randn(600, channels, dtype=dtype)
    upstream[7] = torch.inf  # which must not reach the entries that lost
    expected = (
        torch.zeros(len(table), channels).double().scatter_add_(0, entries, upstream.double())
    )
    assert_close(kernels.sum_by_window(upstream, windows, len(table), winners), expected.to(dtype))


@DTYPES
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_expanding_and_its_transpose(threads, dtype, layout):
    threads(2)
    for samples, channels, height in (1, 1, 3), (2, 3, 90), (1, 21, 90), (2, 70, 2):
        ids = (flat(samples, 1, height, 101)[:, 0].abs() * 9).int() % 7
        ids[:, 1] = torch.randint(7, (101,))
        table = torch.randn(7, channels, dtype=dtype)
        pixels = torch.empty(samples, channels, height, 101, dtype=dtype, memory_format=layout)
        kernels.expand(table, ids, pixels)
        assert torch.equal(pixels, table[ids].movedim(3, 1))
        rows = pixels.normal_().movedim(1, 3).flatten(0, 2)
        sums = torch.zeros(8, channels).double().index_add_(0, ids.flatten(), rows.double())
        assert_close(kernels.sum_by_id(pixels, ids, 8), sums.to(dtype))
        assert_close(kernels.sum_by_id(rows, ids.flatten(), 8), sums.to(dtype))


@DTYPES
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5, 16, 300])
def test_expanding_without_ids_undoes_collecting(threads, dtype, layout, channels):
    threads(2)
    pixels = torch.randn(2, channels, 3, 2800 // channels + 90, dtype=dtype)
    table, found = kernels.collect(pixels), torch.empty_like(pixels, memory_format=layout)
    assert torch.equal(table, pixels.movedim(1, 3).flatten(0, 2))
    kernels.expand(table, None, found)
    assert torch.equal(found, pixels)


@pytest.mark.parametrize("period", [1, 2, 3])
def test_long_stripes_are_numbered(period):
    words = (torch.arange(200, dtype=torch.int32) % period).repeat(1, 1, 4, 1)
    assert torch.equal(kernels.number(words, Slide(4), Slide(200), period)[0], words[0])


@pytest.mark.parametrize("channels", [1, 3])
def test_the_sum_for_a_background_does_not_drift(channels):
    rows, ids = torch.full((2**16, channels), 0.1), torch.zeros(2**16, dtype=torch.int32)
    torch.testing.assert_close(kernels.sum_by_id(rows, ids, 1), rows[:1] * 2**16)


@pytest.mark.parametrize("kernel", OPERANDS, ids=lambda kernel: kernel.__name__)
def test_the_core_checks_its_operands(kernel):
    good, *changes = OPERANDS[kernel]
    kernel(*good)
    for place, bad in changes:
        with pytest.raises(ValueError):
            kernel(*good[:place], bad, *good[place + 1 :])
