"""The fingerprints of operands, on every instruction set, and the arena of tables."""

import gc
import random

import numpy as np
import pytest
import torch

from boxconv import core
from boxconv.palette.workspace import fingerprint_of

BLOCK, PIECE = 4096, 32 * 4096  # bytes that are hashed under one key, and by one thread


def random_bytes(count):
    return torch.randint(256, (count,), dtype=torch.uint8)


@pytest.mark.parametrize("size", [1, 15, 16, 63, 65, BLOCK, BLOCK + 1, 2 * PIECE + 5])
def test_each_byte_counts_in_both_halves_and_none_beyond(threads, size):
    room, r = random_bytes(size + 128), random.Random(0)
    x = room[61 : 61 + size]
    before = fingerprint_of([x])
    room[:61] += 1
    room[61 + size :] += 1
    assert len(before) == 16 and fingerprint_of([x]) == before == fingerprint_of([x.clone()])
    for place in {0, size - 1, *r.choices(range(size), k=100)}:
        x[place] ^= (bit := 1 << r.randrange(8))
        after = fingerprint_of([x])
        x[place] ^= bit
        assert after[:8] != before[:8] and after[8:] != before[8:], place


@pytest.mark.parametrize("size", [4, 8, 64, BLOCK, PIECE])
def test_the_order_of_stretches_and_of_tensors_counts(threads, size):
    a, b = random_bytes(size), random_bytes(size)
    orders = [a, b], [b, a], [torch.cat([a, b])], [torch.cat([b, a])], [a, a], [b, b], [a]
    assert len(set(map(fingerprint_of, orders))) == len(orders)


def test_the_number_of_threads_does_not_count(threads, monkeypatch):
    x, found = random_bytes(9 * PIECE + 7), set()
    for count in 1, 2, 3:
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        found.add(fingerprint_of([x]))
    assert len(found) == 1


def test_each_of_many_tensors_counts(threads):
    sizes = [0, 3, PIECE + 1, 0, 0, BLOCK, 5, 3 * PIECE, *range(100), 0]
    tensors = list(map(random_bytes, sizes))
    found = {fingerprint_of(tensors)}
    for x in filter(len, tensors):
        for place in 0, -1:
            x[place] += 1
            found.add(fingerprint_of(tensors))
    assert len(found) == 1 + 2 * np.count_nonzero(sizes)


def test_a_strided_tensor_is_read_to_its_last_element(threads):
    x = torch.zeros(6, 10, dtype=torch.float64)
    views = x.T, x[:, 9], x[1::2, ::3], x[5].expand(1000, -1)
    before = [fingerprint_of([view]) for view in views]
    x[5, 9] = -0.0
    assert all(fingerprint_of([view]) != own for view, own in zip(views, before, strict=True))


def test_what_has_no_span_is_refused():
    with pytest.raises(ValueError, match="negative"):
        core.library.palette.fingerprint(core.isa, 1, [np.zeros(9)[::-1]])


def test_tables_of_an_arena_never_overlap():
    arena, r, tables = core.library.palette.Arena(), random.Random(0), {}
    for mark in range(300):
        shape, wide = (r.choice([1, 7, 3000]), r.choice([1, 3, 64])), r.random() < 0.5
        table = tables[mark] = arena.new_table(*shape, wide)
        assert (table.shape, table.dtype) == (shape, np.float64 if wide else np.float32)
        table[:] = mark
        if len(tables) > 20:
            gone = r.choice(list(tables))
            assert (tables.pop(gone) == gone).all()


def test_an_arena_reuses_its_room_and_frees_what_recent_calls_left_unused():
    arena = core.library.palette.Arena()
    arena.new_table(2**18, 16, False)
    size = arena.bytes()
    for _ in range(20):
        parts = [arena.new_table(2**16, 16, False) for _ in range(3)]
        del parts
        arena.new_table(2**18, 16, False)
    arena.trim()
    assert arena.bytes() == size >= 2**24
    for _ in range(32):
        arena.trim()
    assert arena.bytes() == 0


def test_a_table_outlives_trimming_and_its_arena():
    arena = core.library.palette.Arena()
    table = torch.from_numpy(arena.new_table(2**16, 16, False)).fill_(1)[5:]
    for _ in range(3):
        arena.trim()
        arena.new_table(2**16, 16, False).fill(2)
    del arena
    gc.collect()
    assert (table == 1).all()


@pytest.mark.parametrize("shape", [(0, 4), (4, 0), (2**40, 2**40)])
def test_an_arena_checks_the_size(shape):
    with pytest.raises(ValueError, match="out of range"):
        core.library.palette.Arena().new_table(*shape, False)
