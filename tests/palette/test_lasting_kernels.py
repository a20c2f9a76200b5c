"""The core's lasting numbering against NumPy, and kernels that fill some rows of a table."""

import copy
import random
from unittest import mock

import pytest
import torch
from oracles import numbered_by_numpy, random_map
from passes import assert_close

from boxconv import core
from boxconv.core import share
from boxconv.palette import kernels
from boxconv.palette.kernels import Reading, Slide
from boxconv.palette.memory import kept
from boxconv.palette.memory.kept import Keeping, Numbering

pytestmark = pytest.mark.usefixtures("threads")


def keys_at(entries, rows):
    keys = rows.new_empty((rows.numel(), entries.key_size))
    entries.keys_at(share(rows.flatten()), share(keys))
    return keys


def random_slide(r, size):
    taps, stride, dilation = r.randint(1, 4), r.randint(1, 3), r.randint(1, 3)
    pad = r.choice([0, 1, 5, taps * dilation])
    outputs = (size + 2 * pad - (taps - 1) * dilation - 1) // stride + 1
    return Slide(outputs, taps, stride, dilation, pad)


@pytest.mark.parametrize("keeps", [Keeping.THE_WORDS, Keeping.A_COPY])
def test_a_frame_that_changes_in_places(threads, keeps):
    r, boxed = random.Random(0), 0
    torch.manual_seed(0)
    for _ in range(40):
        threads(r.choice([1, 3]))
        shape = r.randint(1, 3), r.choice([1, 1, 3]), r.randint(30, 60), r.randint(40, 90)
        words = torch.randint(r.choice([1, 2, 50]), shape, dtype=torch.int32)
        y, x = (random_slide(r, size) for size in shape[2:])
        numbering, names = Numbering(y.taps * x.taps * shape[1]), {}
        for numbering.used in range(1, 6):
            copy.deepcopy(numbering).number(words + 1, y, x, 10**6, keeps)  # which leaves no trace
            frame = numbering.number(words, y, x, 10**6, keeps)
            ids, keys = numbered_by_numpy(words, y, x)
            assert keys_at(numbering.entries, frame.rows).tolist() == keys[ids].tolist(), (y, x)
            pairs = zip(ids.tolist(), frame.names.flatten().tolist(), strict=True)
            for id, name in set(pairs):
                assert names.setdefault(name, keys[id].tobytes()) == keys[id].tobytes()
            assert len(set(names.values())) == len(names)
            boxed += bool(frame.boxes)
            words = words.clone() if keeps is Keeping.THE_WORDS else words
            for _ in range(r.randint(0, 3)):
                top, left = (r.choice([0, size - 1, r.randrange(size)]) for size in shape[2:])
                words[r.randrange(shape[0]), -1, top : top + 2, left : left + 3] = r.randrange(99)
    assert boxed > 60


def test_a_copy_of_the_words_that_ran_ahead_of_its_frame_is_not_trusted():
    numbering, words = Numbering(1), torch.zeros(1, 1, 300, 400, dtype=torch.int32)
    slides = Slide(300), Slide(400), 10**6, Keeping.A_COPY
    numbering.number(words, *slides)
    words[..., 200, 7] = 1
    with (
        mock.patch.object(kept, "Frame", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        numbering.number(words, *slides)
    for place in 0, 299:  # which lie in the pieces of different threads
        words[..., place, 399] = 2
        rows = numbering.number(words, *slides).rows
        assert torch.equal(keys_at(numbering.entries, rows).view(words.shape), words)


def test_entries_are_forgotten_and_moved_but_names_never_return():
    r, numbering, known, last_use, names_given = random.Random(0), Numbering(2), {}, {}, set()
    entries = numbering.entries
    torch.manual_seed(0)
    for numbering.used in range(1, 60):
        keys = torch.randint(r.choice([3, 40]), (r.choice([1, 50, 1500]), 2), dtype=torch.int32)
        rows = numbering.find_or_add(keys)
        assert torch.equal(keys_at(entries, rows), keys)
        names = numbering.frame_of(rows[None, None]).names.flatten().tolist()
        for key, name in zip(map(tuple, keys.tolist()), names, strict=True):
            assert name == known[key] if key in known else name not in names_given
            known[key], last_use[key] = name, numbering.used
            names_given.add(name)
        if r.random() < 0.4:
            numbering.forget_before(time := numbering.used - r.randint(0, 4))
            known = {key: name for key, name in known.items() if last_use[key] >= time}
        if r.random() < 0.3:
            numbering.shrink(size := r.randint(entries.living, entries.rows), [])
            assert entries.rows == size
        assert entries.living == len(known) == sum(count for _, count in entries.ages())
    assert len(names_given) > 3 * 40 * 40


def test_a_table_lacks_the_rows_that_were_not_marked():
    numbering = Numbering(1)
    rows = numbering.find_or_add(torch.tensor([[7], [8], [7], [9]], dtype=torch.int32))[None, None]
    names, held = numbering.frame_of(rows).names, torch.zeros(3, dtype=torch.int32)
    local = torch.empty_like(rows)

    def missing(entries):
        found = entries.missing(share(rows), None, share(names), share(held), share(local))
        return found if found is None else found.tolist()

    assert missing(numbering.entries) == [[0, 0], [1, 1], [3, 2]]
    numbering.entries.mark_filled(share(rows[0, 0, 1:2]), share(held))
    assert missing(copy.deepcopy(numbering.entries)) == [[0, 0], [3, 2]]
    assert local.flatten().tolist() == [0, -1, 0, 1]
    numbering.entries.mark_filled(share(rows.flatten()), share(held))
    assert missing(numbering.entries) is None


def test_the_numbering_checks_its_operands():
    numbering, ids = Numbering(1), torch.zeros(1, 2, 3, dtype=torch.int32)
    entries, words, y, x = numbering.entries, ids[None], Slide(2), Slide(3)
    numbering.number(words, y, x, 1, Keeping.NOTHING)

    def call(method, *operands):
        own = [share(x) if isinstance(x, torch.Tensor) else x for x in operands]
        with pytest.raises(ValueError):
            getattr(entries, method)(*own)

    call("number", core.isa, 1, words, ids.clone(), y, Slide(3, 2), 9, None, False)
    call("number", core.isa, 1, words, ids[:, :1].clone(), y, x, 9, None, False)
    call("number", core.isa, 1, words, ids.clone(), y, x, 9, words[..., :2].clone(), True)
    call("find_or_add", 1, ids[0], ids[0, 0, :2].clone())
    call("touch", ids + 1, None, 1, ids.clone())
    call("touch", ids, [[0, 3, 0, 1]], 1, ids.clone())
    call("keys_at", ids - 1, ids.clone().view(6, 1))
    call("missing", ids, None, ids, ids.flatten()[:0], ids.clone())
    call("mark_filled", ids + 1, ids.clone())
    call("moves_into", 0)
    call("shrink", 2)


def test_words_are_the_same_only_if_all_are(threads):
    words = torch.arange(200_001, dtype=torch.int32)
    same = core.library.palette.same_words
    assert same(3, share(words), share(words.clone()))
    for place in 0, 65_535, 65_536, 200_000:
        assert not same(3, share(words), share(words.index_fill(0, torch.tensor(place), -1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["multiply", "sum", "max", "join", "blend"])
def test_a_kernel_fills_the_rows_that_it_is_given_and_no_others(threads, name, dtype):
    r, shape = random.Random(0), (2, 9, 11)
    for channels in 1, 16, 37:
        threads(r.choice([1, 3]))
        table, grid = rows = random_map(r, shape, channels, dtype)
        weight = torch.randn(channels, channels, 3, 3, dtype=dtype)
        index = torch.randint(len(table), (198,), dtype=torch.int32)

        def run(places, stages, *, table=table, grid=grid, rows=rows, weight=weight, index=index):
            reading = Reading(grid, shape, Slide(9, 3, pad=1), Slide(11, 3, pad=1), places)
            own = index if places is None else index[places]
            return {
                "multiply": lambda: kernels.multiply(table, reading, weight, 1, stages)[0],
                "sum": lambda: kernels.sum_windows(table, reading, None, stages),
                "max": lambda: kernels.max_windows(table, reading, None, stages),
                "join": lambda: kernels.join([(table, own)], len(own), stages),
                "blend": lambda: kernels.blend(rows, (shape,) * 2, (1, 1), False, stages, places),
            }[name]()

        places, targets = torch.randperm(198)[:70].int(), torch.randperm(100)[:70].int()
        found = torch.full((100, channels), 5, dtype=dtype)
        expected = found.index_put((targets,), run(None, ())[places])
        run(places, [kernels.placing(found, targets)])
        assert_close(found, expected)
        with pytest.raises(ValueError):
            run(places, [kernels.placing(found, targets + 31)])
