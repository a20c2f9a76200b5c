"""The core's kernels for a memory against NumPy, on each instruction set."""

import itertools
import random

import numpy as np
import pytest
import torch
from bounds import regions_of

from boxconv import core
from boxconv.palette.memory import kernels

pytestmark = pytest.mark.usefixtures("threads")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
SPECIAL = torch.nan, torch.inf, -torch.inf, 0.0, -0.0
COUNTED, LIMIT = -3, -1  # columns of the statistics


def ints(values):
    return torch.tensor(values, dtype=torch.int32)


def bits(x):
    return x.numpy().view(f"i{x.itemsize}")


def some_places(r, positions):
    return ints(sorted(r.sample(range(positions), r.randint(1, positions))))


def spoiled(r, x):
    for value in r.sample(SPECIAL, r.choice([0, 3])):
        x[tuple(map(r.randrange, x.shape))] = value
    return x


def moved(r, x):
    """Its rows stay, or move by a little or by a lot."""
    sizes = torch.tensor([r.choice([0, 0.01, 0.1, 1]) for _ in x], dtype=x.dtype)
    return spoiled(r, x + sizes.view(-1, *[1] * (x.dim() - 1)) * torch.randn_like(x))


def squared_changes(a, b):
    """Of each value. Equal bits give 0, and other bits never do."""
    with np.errstate(invalid="ignore"):
        squares = np.maximum((a.double().numpy() - b.double().numpy()) ** 2, 1e-300)
    return np.where(bits(a) == bits(b), 0, squares)


def squared_spread(vectors, is_alone):
    finite = vectors[np.isfinite(vectors).all(1)]
    centre = finite.mean(0) if len(finite) and not is_alone else 0
    return ((finite - centre) ** 2).sum() / max(len(finite), 1)


def check_statistics(map):
    """Gives the squared distance that each region allows."""
    *_, shape, statistics, tolerance = map
    samples, regions = vectors_of(map).double().numpy(), regions_of(shape).reshape(shape[0], -1)
    allowed = []
    for sample, numbers in zip(samples, regions, strict=True):
        whole = tolerance**2 * squared_spread(sample, len(sample) == 1)
        for region in np.unique(numbers):
            row, vectors = statistics[region].numpy(), sample[numbers == region]
            finite = vectors[np.isfinite(vectors).all(1)]
            moments = np.concatenate([finite.sum(0), (finite**2).sum(0)])
            np.testing.assert_allclose(row[: len(moments)], moments, rtol=1e-9, atol=1e-9)
            assert row[COUNTED] == len(finite)
            own = tolerance**2 * squared_spread(vectors, len(sample) == 1)
            allowed.append(min(whole, 9 * own))
            assert min(0.9 * whole, 3.99 * own) - 1e-12 <= row[LIMIT] <= allowed[-1]
    return np.array(allowed)


def random_map(r, dtype, tolerance):
    """With room for a new entry at each position."""
    shape = r.randint(1, 3), *r.choice([(1, 1), (3, 5), (7, 9), (23, 31)])
    positions, channels = int(np.prod(shape)), r.choice([1, 3, 4, 8, 15, 16, 17, 40])
    grid = r.choice([None, torch.randint(9, shape, dtype=torch.int32)])
    table = torch.randn(positions + 9 * (grid is not None), channels, dtype=dtype) + r.random()
    table[: positions // 2] *= r.choice([1, 0.05])  # dark regions, whose own spread is the lesser
    statistics = kernels.new_statistics(shape, channels) if tolerance else None
    return spoiled(r, table), grid, shape, statistics, tolerance


def vectors_of(map):
    table, grid, shape, *_ = map
    return (table.clone() if grid is None else table[grid]).view(shape[0], -1, table.shape[1])


@DTYPES
def test_measure(threads, dtype):
    r = random.Random(torch.manual_seed(0).initial_seed())
    for _ in range(30):
        threads(r.choice([1, 3]))
        map = random_map(r, dtype, 0.3)
        kernels.measure(map)
        check_statistics(map)


@DTYPES
def test_update(threads, dtype):
    r, seen = random.Random(torch.manual_seed(0).initial_seed()), set()
    for _ in range(80):
        threads(r.choice([1, 3]))
        table, grid, shape, statistics, tolerance = map = random_map(r, dtype, r.choice([0, 0.2]))
        limits, tolerates = np.zeros(regions_of(shape).max() + 1), r.random() < 0.8
        if tolerance:
            kernels.measure(map)
            limits = statistics[:, LIMIT].numpy().copy()
        expected, shared = vectors_of(map).flatten(0, 1), table[:9].clone()
        places = r.choice([None, some_places(r, len(expected))])
        where = torch.arange(len(expected)) if places is None else places.long()
        fresh, order = moved(r, expected[where] * r.choice([1, 1, 0.5])), torch.randperm(len(where))
        rows = r.choice([(fresh, None), (fresh[order], order.argsort().int())])
        squares = squared_changes(fresh, expected[where]).sum(1)
        is_held = squares < tolerates * limits[regions_of(shape).flatten()[where]]
        is_change = torch.from_numpy((squares != 0) & ~is_held)
        expected[where[is_change]] = fresh[is_change]

        replaced, stale = kernels.update(map, rows, places, 9, tolerates)
        assert replaced.tolist() == where[is_change].tolist()
        np.testing.assert_array_equal(bits(vectors_of(map).flatten(0, 1)), bits(expected))
        assert grid is None or (bits(table[:9]) == bits(shared)).all()
        allowed = check_statistics(map) if tolerance else 0
        fallen = np.flatnonzero((limits > allowed)[regions_of(shape)]).tolist()
        assert (None if stale is None else stale.tolist()) == (fallen or None)
        seen.add((bool(fallen), bool((is_held & (squares != 0)).any())))
    assert len(seen) == 4


@DTYPES
def test_a_huge_value_leaves_no_rounding_in_the_statistics(dtype):
    table = torch.randn(20, 5, dtype=dtype, generator=torch.Generator().manual_seed(0))
    map = table, None, (1, 4, 5), kernels.new_statistics((1, 4, 5), 5), 0.1
    kernels.measure(map)
    for value in 1e18, 1.0:
        kernels.update(map, (torch.full((1, 5), value, dtype=dtype), None), ints([7]), 0, True)
    check_statistics(map)


@DTYPES
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_refresh(threads, dtype, layout):
    r, held = random.Random(torch.manual_seed(0).initial_seed()), 0
    for _ in range(30):
        threads(r.choice([1, 3]))
        n, c, h, w = r.randint(1, 3), r.choice([1, 3, 5]), r.randint(1, 10), r.choice([1, 15, 33])
        old, box = spoiled(r, torch.randn(n * h * w, c, dtype=dtype)), r.choice([1, 4])
        new = old.where(torch.rand(len(old), 1) < 0.7, moved(r, old))
        old, new = (x.view(n, h, w, c).movedim(3, 1) for x in (old, new))
        statistics, regions = (
            r.choice([None, kernels.new_statistics((n, h, w), c)]),
            regions_of((n, h, w)),
        )
        limits = np.zeros(regions.max() + 1)
        if statistics is not None:
            statistics[:, LIMIT] = torch.from_numpy(
                limits := np.resize([0.05, 0.001, 0.3], len(limits))
            )
        squares, mask = squared_changes(new, old).sum(1), np.zeros((n, h, w), bool)
        for i, y, x in itertools.product(range(n), range(0, h, box), range(0, w, box)):
            mean = squares[own := (i, slice(y, y + box), slice(x, x + box))].mean()
            mask[own] = mean != 0 and not mean < limits[regions[i, y, x]]
            held += 0 < mean < limits[regions[i, y, x]]
        kept = old.clone(memory_format=layout)
        places = kernels.refresh(new.clone(memory_format=layout), kept, box, statistics)
        assert places.tolist() == np.flatnonzero(mask).tolist()
        np.testing.assert_array_equal(bits(kept), np.where(mask[:, None], bits(new), bits(old)))
    assert held


def test_reached():
    r = random.Random(0)
    for _ in range(100):
        shape, changes = (r.randint(1, 3), r.randint(1, 9), r.randint(1, 20)), []
        mask = np.zeros(shape, bool)
        for _ in range(r.randint(1, 3)):
            if r.random() < 0.3:
                own, reach = shape, None
                spans = [[(i, i + 1) for i in range(side)] for side in shape]
            else:
                own = r.randint(1, 2), r.randint(1, 5), r.randint(1, 12)
                spans = [
                    [
                        (r.randint(0, to // 2), r.randint(0, to))[:: r.choice([1, 1, -1])]
                        for _ in range(side)
                    ]
                    for side, to in zip(own, shape, strict=True)
                ]
                reach = ints([span for axis in spans for span in axis])
            places = some_places(r, int(np.prod(own)))[: r.choice([2, 6, None])]
            for index in zip(*np.unravel_index(places.numpy(), own), strict=True):
                mask[tuple(slice(*axis[i]) for axis, i in zip(spans, index, strict=True))] = True
            changes.append((places, own, reach))
        assert kernels.reached(changes, shape).tolist() == np.flatnonzero(mask).tolist()


def update(grid=None, shape=(1, 2, 3), statistics=None, rows=None, places=(1, 4), free_row=0):
    rows = rows or (torch.ones(2, 4), None)
    map = torch.zeros(6, 4), grid, shape, statistics, 0.1
    return kernels.update(map, rows, ints(places), free_row, True)


def refresh(kept=None, box=4, statistics=None):
    x = torch.ones(1, 2, 3, 4)
    return kernels.refresh(x, torch.zeros_like(x) if kept is None else kept, box, statistics)


def reached(places=(1,), own=(1, 1, 2), spans=((0, 1), (0, 1), (0, 1), (1, 3))):
    return kernels.reached([(ints(places), own, spans and ints(spans))], (1, 1, 3))


GRID = torch.zeros(1, 2, 3, dtype=torch.int32)
BAD_CALLS = {
    "places that fall": lambda: update(places=(4, 1)),
    "a place twice": lambda: update(places=(1, 1)),
    "a negative place": lambda: update(places=(-1, 1)),
    "a place past the end": lambda: update(places=(1, 6)),
    "too few rows": lambda: update(places=(1, 2, 3)),
    "narrow rows": lambda: update(rows=(torch.ones(2, 3), None)),
    "rows of another dtype": lambda: update(rows=(torch.ones(2, 4).double(), None)),
    "an index past the rows": lambda: update(rows=(torch.ones(2, 4), ints([0, 2]))),
    "a short table": lambda: update(shape=(1, 3, 3)),
    "an id past the table": lambda: update(GRID + 6),
    "a small grid": lambda: update(GRID[:, :1].clone()),
    "no room for entries": lambda: update(GRID.clone(), free_row=5),
    "a negative free row": lambda: update(GRID.clone(), free_row=-1),
    "narrow statistics": lambda: update(statistics=kernels.new_statistics((1, 2, 3), 3)),
    "nothing to measure into": lambda: kernels.measure(
        (torch.ones(6, 4), None, (1, 2, 3), None, 1)
    ),
    "pixels of another shape": lambda: refresh(torch.zeros(1, 2, 3, 3)),
    "pixels of another dtype": lambda: refresh(torch.zeros(1, 2, 3, 4).double()),
    "pixels in another layout": lambda: refresh(torch.zeros(1, 3, 4, 2).movedim(3, 1)),
    "an empty box": lambda: refresh(box=0),
    "statistics of another batch": lambda: refresh(statistics=kernels.new_statistics((2, 3, 4), 2)),
    "a change outside the input": lambda: reached(places=(2,)),
    "no reach for another shape": lambda: reached(spans=None),
    "a short reach": lambda: reached(own=(1, 1, 3)),
    "a reach past the result": lambda: reached(spans=((0, 1), (0, 1), (0, 1), (1, 4))),
}


def test_the_calls_that_the_bad_ones_spoil_are_good():
    assert update()[0].tolist() == update(GRID.clone(), free_row=4)[0].tolist() == [1, 4]
    assert (len(refresh()), reached().tolist()) == (12, [1, 2])
    assert core.library.palette.STATISTICS == -COUNTED


@pytest.mark.parametrize("name", BAD_CALLS)
def test_bad_arguments_are_refused(name):
    with pytest.raises((ValueError, TypeError)):
        BAD_CALLS[name]()
