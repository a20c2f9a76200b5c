"""The core's palette kernels against NumPy and torch, on every instruction set."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from passes import assert_close, flat, logged, refusals, seen
from torch import nn
from torch.profiler import profile

import boxconv
from boxconv import core
from boxconv.palette import kernels, palette
from boxconv.palette.kernels import Slide

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture(params=core.available())
def threads(request, monkeypatch):
    """Runs on each instruction set, and sets the number of threads that a job is split for."""
    monkeypatch.setattr(core, "isa", request.param)
    return lambda count: monkeypatch.setattr(kernels, "_threads", lambda work: count)


def numbered_by_numpy(words, y, x):
    def places(slide, size):
        at = np.arange(slide.outputs)[:, None] * slide.stride - slide.pad
        at = at + np.arange(slide.taps) * slide.dilation
        return np.where((at >= 0) & (at < size), at, size)

    padded = F.pad(words, (0, 1, 0, 1), value=-1).permute(0, 2, 3, 1).numpy()
    rows, cols = places(y, words.shape[2]), places(x, words.shape[3])
    keys = padded[:, rows[:, None, :, None], cols[None, :, None, :]]
    keys = np.ascontiguousarray(keys.reshape(len(words) * y.outputs * x.outputs, -1))
    whole = keys.view(f"V{keys.shape[1] * 4}")[:, 0]
    _, first, ids = np.unique(whole, return_index=True, return_inverse=True)
    return first.argsort().argsort()[ids], keys[np.sort(first)]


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
    rough = torch.rand(1, 3, 200, 200)
    inputs = flat(1, 3, 200, 200), rough[..., :10, :10].repeat(1, 1, 20, 20), rough
    shares = [kernels.probe(kernels.words_of(x), 5, (1, 1)) for x in inputs]
    assert max(shares[:2]) < palette.MOST_AT_ENTRY < 0.9 < shares[2]


def gathered(table, windows, padding=0.0):
    return F.pad(table.double(), (0, 0, 0, 1), value=padding)[windows.long()]


@DTYPES
def test_multiply_and_its_gradients(threads, dtype):
    r, ways = random.Random(0), set()
    for _ in range(40):
        threads(r.choice([1, 3]))
        groups, inputs, outputs = (
            r.choice([1, 1, 3]),
            r.choice([1, 5, 40]),
            r.choice([1, 17, 32, 70]),
        )
        entries, count, taps = r.choice([1, 6, 900]), r.choice([1, 7, 300]), r.choice([1, 4, 9])
        table, bias = torch.randn(entries, groups * inputs), torch.randn(groups * outputs)
        windows = torch.randint(-1, entries, (count, taps), dtype=torch.int32)
        weight, upstream = torch.randn(len(bias), inputs, taps), torch.randn(count, len(bias))
        weight, bias = r.choice([weight, weight.mT.contiguous().mT]), r.choice([bias, None])
        exact = [x.double().requires_grad_() for x in (table, weight)]
        rows = gathered(exact[0], windows).unflatten(2, (groups, -1))
        expected = torch.einsum("wtgi,goit->wgo", rows, exact[1].unflatten(0, (groups, -1)))
        expected = expected.flatten(1) + (0 if bias is None else bias)
        operands = table.to(dtype), windows, weight.to(dtype)
        found, shared = kernels.multiply(
            *operands, None if bias is None else bias.to(dtype), groups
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


@DTYPES
@pytest.mark.parametrize("channels", [1, 3, 16, 75])
def test_sums_and_maxima_of_windows(threads, dtype, channels):
    threads(2)
    table, weights = torch.randn(20, channels, dtype=dtype), torch.randn(4, channels, dtype=dtype)
    windows = torch.randint(-1, 20, (600, 4), dtype=torch.int32)
    windows[:, 2].clamp_(min=0)
    rows = gathered(table, windows).to(dtype)
    assert_close(kernels.sum_windows(table, windows), rows.sum(1))
    assert_close(kernels.sum_windows(table, windows, weights), (rows * weights).sum(1))
    table = table.round()
    table[3, 0] = torch.nan
    maxima, places = F.max_pool1d(gathered(table, windows, -torch.inf).mT, 4, return_indices=True)
    winners = torch.empty(600, channels, dtype=torch.int64)
    assert_close(kernels.max_windows(table, windows, winners), maxima[..., 0].to(dtype))
    assert torch.equal(winners, windows.long().gather(1, places[..., 0]))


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


TABLE, IDS = torch.ones(3, 4), torch.zeros(2, 5, dtype=torch.int32)
WEIGHT, WORDS = torch.ones(6, 4, 5), IDS[None, None]


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.multiply(TABLE, IDS + 3, WEIGHT, None, 1),
        lambda: kernels.multiply(TABLE, IDS - 2, WEIGHT, None, 1),
        lambda: kernels.multiply(TABLE, IDS.long(), WEIGHT, None, 1),
        lambda: kernels.multiply(TABLE, IDS, WEIGHT.double(), None, 1),
        lambda: kernels.multiply(TABLE, IDS, WEIGHT, torch.ones(5), 1),
        lambda: kernels.multiply(TABLE, IDS, WEIGHT, None, 2),
        lambda: kernels.multiply(TABLE, IDS, WEIGHT, None, 0),
        lambda: kernels.multiply_gradient(
            TABLE, IDS + 3, WEIGHT, 1, torch.ones(2, 6), (True, True)
        ),
        lambda: kernels.multiply_gradient(TABLE, IDS, WEIGHT, 1, torch.ones(2, 5), (True, True)),
        lambda: kernels.sum_windows(TABLE.half(), IDS),
        lambda: kernels.sum_windows(TABLE, IDS, TABLE),
        lambda: kernels.max_windows(TABLE, IDS, IDS.long()),
        lambda: kernels.expand(TABLE, IDS[None] - 1, torch.empty(1, 4, 2, 5)),
        lambda: kernels.expand(TABLE, IDS[None], torch.empty(1, 4, 2, 4)),
        lambda: kernels.sum_by_id(torch.ones(10, 4), IDS.flatten() + 3, 3),
        lambda: kernels.number(WORDS, Slide(2, 0), Slide(5), 9),
        lambda: kernels.number(WORDS, Slide(2), Slide(5, pad=-1), 9),
        lambda: kernels.number(WORDS, Slide(2, 2**20), Slide(5, 2**20), 9),
        lambda: kernels.probe(WORDS, 3, (0, 1)),
    ],
)
def test_the_core_checks_its_operands(call):
    with pytest.raises(ValueError):
        call()


def test_a_map_too_large_for_32_bit_ids_runs_dense(monkeypatch):
    with pytest.raises(palette.Dense, match="32-bit"):
        palette.compress(torch.zeros(()).expand(1, 1, 2**16, 2**15))
    monkeypatch.setattr(palette, "MOST_POSITIONS", 300 * 300)
    model, x = nn.Sequential(nn.Conv2d(1, 8, 3), nn.Upsample(scale_factor=2)), flat(1, 1, 256, 256)
    found, steps = logged(lambda: model.double()(seen(x)))
    assert_close(found, model(x))
    assert steps[0].entries and "32-bit" in refusals(steps)[0][1]


@pytest.mark.parametrize("training", [False, True])
def test_memory_follows_the_tables(training):
    layers = nn.Conv2d(1, 64, 3), nn.BatchNorm2d(64), nn.ReLU(True), nn.Conv2d(64, 1, 3)
    model, x = boxconv.accelerate(nn.Sequential(*layers)), flat(1, 1, 512, 512).float()
    with torch.set_grad_enabled(training), profile(profile_memory=True) as measured:
        y = model(x)
        if training:
            y.sum().backward()
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in measured.events())
    assert x.nbytes < allocated < 16 * x.nbytes  # one dense feature map is 64 times the input
