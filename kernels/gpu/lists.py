"""How a tile reads the records that `differentiate` wrote for the blocks of its window.

`lists` is the address of the first block's record, and the distances to the next one down and
across.
"""

import triton
import triton.language as tl

from .differentiate import (
    COUNT,
    INFINITY,
    LARGEST,
    LEAST,
    PEAK,
    SUMMARY,
    empty_range,
    joined,
    over_lanes,
    place_of,
    range_of,
)
from .tiles import read


@triton.jit
def _record(lists: tl.tuple, block: tl.tensor, LAYER: tl.constexpr) -> tl.tensor:
    return lists[0] + block // LAYER.x.blocks * lists[1] + block % LAYER.x.blocks * lists[2]


@triton.jit
def summarize(window: tl.tuple, lists: tl.tuple, LAYER: tl.constexpr) -> tl.tuple:
    """The summary of a whole window, with its PEAK and LEAST as floats."""
    LANES: tl.constexpr = LAYER.tuning.entries
    counts, ranges = tl.zeros((LANES,), tl.int32), empty_range(LANES)
    for first in range(0, LAYER.inputs, LANES):
        channel = first + tl.arange(0, LANES)
        ranges = joined(ranges, range_of(read(window, channel, 0, 0, channel < LAYER.inputs)))
    for first in range(0, LAYER.y.blocks * LAYER.x.blocks, LANES):
        block = first + tl.arange(0, LANES)
        record, exists = _record(lists, block, LAYER), block < LAYER.y.blocks * LAYER.x.blocks
        counts += tl.load(record + COUNT, exists, 0)
        peaks, leasts = tl.load(record + PEAK, exists, 0), tl.load(record + LEAST, exists, INFINITY)
        ranges = joined(ranges, (peaks, leasts, tl.load(record + LARGEST, exists, 0)))
    peak, least, largest = over_lanes(ranges)
    peak, least = peak.to(tl.float32, bitcast=True), least.to(tl.float32, bitcast=True)
    return tl.sum(counts), peak, least, largest


@triton.jit
def over_lists(
    ADD: tl.constexpr,
    sums: tl.tensor,
    operands: tl.tuple,
    lists: tl.tuple,
    BLOCKS: tl.constexpr,
    LAYER: tl.constexpr,
) -> tl.tensor:
    """Has ADD add a window's listed places to `sums`, as if its blocks had one list together."""
    for first in range(0, LAYER.y.blocks * LAYER.x.blocks, BLOCKS):
        blocks = first + tl.arange(0, BLOCKS)  # Triton 3.6 can get a column's `cumsum` wrong
        exists = blocks < LAYER.y.blocks * LAYER.x.blocks
        counts = tl.load(_record(lists, blocks, LAYER) + COUNT, exists, 0)
        ends, count, start = tl.cumsum(counts, 0)[:, None], tl.sum(counts), 0
        while start < count:  # Triton 3.6's interpreter cannot take such a `range` with numpy 2.4
            entry = start + tl.arange(0, LAYER.tuning.entries)
            passed = ends <= entry[None, :]
            block = first + tl.sum(passed.to(tl.int32), 0)
            slot = entry - tl.sum(tl.where(passed, counts[:, None], 0), 0)
            position = tl.load(_record(lists, block, LAYER) + SUMMARY + slot, entry < count, 0)
            channel, row, col = place_of(position, LAYER.y.block, LAYER.x.block)
            row += block // LAYER.x.blocks * LAYER.y.block
            col += block % LAYER.x.blocks * LAYER.x.block
            inside = (entry < count) & (row < LAYER.y.window) & (col < LAYER.x.window)
            sums = ADD(sums, operands, (channel, row, col), inside, LAYER)
            start += LAYER.tuning.entries
    return sums


@triton.jit
def ranks_of(wanted: tl.tensor) -> tl.tuple:
    """Numbers the wanted entries from 0 and the others -1, and counts them."""
    ones = wanted.to(tl.int32)
    return tl.where(wanted, tl.cumsum(ones, 0) - 1, -1), tl.sum(ones)


@triton.jit
def pick(chosen: tl.tensor, values: tl.tensor) -> tl.tensor:
    """For each row of `chosen`, the one value that it marks or 0, to broadcast over a tile."""
    return tl.sum(tl.where(chosen, values[None, :], 0), 1)[:, None, None]
