"""Step 2, differentiate: lists where each block of the input has impulses.

A tile counts the input as zero above and to the left of its window, so that it needs no other
tile. A window may start at any block. So a block also lists what would then be impulses: the steps
along its top row and its left column. A tile takes the impulses' values from the pixels, by
`impulses_at`, as only it knows its window and its unit.

Each pixel of a window equals a listed pixel or the window's top left one, so those give the range
of all.
"""

import triton
import triton.language as tl

from .fixed_point import pixel_units
from .launch import for_any_size, program_number
from .tiles import address, is_finite, is_within, locate, read, view_of

# A block's record is a summary of int32, and then its list of positions. Magnitudes are the bits
# of |pixel|, over the listed pixels.
COUNT = tl.constexpr(0)  # of positions. If the list cannot hold them, nothing else is valid.
PEAK = tl.constexpr(1)  # the largest finite magnitude
LEAST = tl.constexpr(2)  # the smallest magnitude but zero
LARGEST = tl.constexpr(3)  # the largest magnitude, NaN and Inf included. All those are listed.
SUMMARY = tl.constexpr(4)

INFINITY = tl.constexpr(0x7F800000)  # as a magnitude
MARK_BITS = tl.constexpr(16)  # a strip has one for each row. The bits above count those marked.
ONE_MARK = tl.constexpr(1 << MARK_BITS.value)


@triton.jit
def place_of(position: tl.tensor, ROWS: tl.constexpr, COLS: tl.constexpr) -> tl.tuple:
    """The channel, row and column of a position in channels of that size."""
    line, col = position.to(tl.uint32) // COLS, position.to(tl.uint32) % COLS
    return (line // ROWS).to(tl.int32), (line % ROWS).to(tl.int32), col.to(tl.int32)


@triton.jit
def empty_range(LANES: tl.constexpr) -> tl.tuple:
    """PEAK, LEAST and LARGEST of no pixels, lane by lane."""
    zeros = tl.zeros((LANES,), tl.int32)
    return zeros, zeros + INFINITY, zeros


@triton.jit
def range_of(pixels: tl.tensor) -> tl.tuple:
    bits = pixels.to(tl.int32, bitcast=True) & 0x7FFFFFFF
    return tl.where(bits < INFINITY, bits, 0), tl.where(bits > 0, bits, INFINITY), bits


@triton.jit
def joined(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    """The range that covers two."""
    return tl.maximum(a[0], b[0]), tl.minimum(a[1], b[1]), tl.maximum(a[2], b[2])


@triton.jit
def over_lanes(ranges: tl.tuple) -> tl.tuple:
    return tl.max(ranges[0]), tl.min(ranges[1]), tl.max(ranges[2])


@triton.jit
def impulses_at(
    window: tl.tuple,
    channel: tl.tensor,
    row: tl.tensor,
    col: tl.tensor,
    wanted: tl.tensor,
    exponent: tl.tensor,
) -> tl.tensor:
    """The mixed differences of a window's pixels, in units of 2**exponent."""
    here = pixel_units(read(window, channel, row, col, wanted), exponent)
    before = pixel_units(read(window, channel, row, col - 1, wanted), exponent)
    above = pixel_units(read(window, channel, row - 1, col, wanted), exponent)
    diagonal = pixel_units(read(window, channel, row - 1, col - 1, wanted), exponent)
    return (here - before) - (above - diagonal)


@triton.jit
def _mark_strips(
    view: tl.tuple,
    channel: tl.tensor,
    top: tl.tensor,
    col: tl.tensor,
    wanted: tl.tensor,
    ROWS: tl.constexpr,
    LAYER: tl.constexpr,
) -> tl.tensor:
    """Marks what to list in *strips* of ROWS pixels down a column. `view` starts at (-1, -1).

    Pixels are compared and not subtracted, as only equal ones cancel at every unit.
    """
    row_stride, col_stride = view[1][1], view[1][2]
    this_col, col_before = wanted & is_within(col + 1, view[3]), wanted & is_within(col, view[3])
    at, marks = address(view, channel, top, col + 1), tl.zeros_like(col)
    if LAYER.y.window > 1:
        above = tl.load(at, is_within(top, view[2]) & this_col, 0.0).to(tl.float32)
        diagonal = tl.load(at - col_stride, is_within(top, view[2]) & col_before, 0.0).to(
            tl.float32
        )
    for r in tl.static_range(ROWS):
        at, in_rows = at + row_stride, is_within(top + r + 1, view[2])
        here = tl.load(at, in_rows & this_col, 0.0).to(tl.float32)
        before = tl.load(at - col_stride, in_rows & col_before, 0.0).to(tl.float32)
        listed = ~is_finite(here)
        if r == 0:
            listed |= (top == 0) & (here != before)
        if LAYER.y.window > 1:
            steps_across = (here != before) | (above != diagonal)
            steps_down = (here != above) | (before != diagonal)
            listed |= (steps_across & steps_down) | ((col == 0) & (here != above))
            above, diagonal = here, before
        if LAYER.y.block % ROWS:
            listed &= top + r < LAYER.y.block
        marks += tl.where(listed, ONE_MARK + (1 << r), 0)
    return marks


@for_any_size
def differentiate_kernel(
    image: tl.tensor,
    height: tl.int64,
    width: tl.int64,
    down: tl.int64,
    across: tl.int64,
    step: tl.int64,
    records: tl.tensor,
    capacity: tl.int64,
    first_program: tl.int64,
    LAYER: tl.constexpr,
    STRIPS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Takes every `step`-th block. Each program owns a record, so listing takes no atomic."""
    HEIGHT: tl.constexpr = LAYER.y.block
    WIDTH: tl.constexpr = LAYER.x.block
    BANDS: tl.constexpr = (HEIGHT + ROWS - 1) // ROWS
    program = program_number(first_program)
    plane, block_y, block_x = locate(program * step, down, across)
    # The view includes the row above the block and the column before it.
    corner = block_y * LAYER.y.pitch - LAYER.y.pad - 1, block_x * LAYER.x.pitch - LAYER.x.pad - 1
    view = view_of(
        image, (height, width), plane, corner, HEIGHT + 1, WIDTH + 1, LAYER.inputs, LAYER
    )
    record = records + program * (SUMMARY + capacity)
    count, ranges = 0, empty_range(STRIPS)
    for start in range(0, LAYER.inputs * BANDS * WIDTH, STRIPS):
        strip = start + tl.arange(0, STRIPS)
        if LAYER.channels_last:  # so that neighbouring threads read neighbouring addresses
            band, col, channel = place_of(strip, WIDTH, LAYER.inputs)
        else:
            channel, band, col = place_of(strip, BANDS, WIDTH)
        top, exists = band * ROWS, strip < LAYER.inputs * BANDS * WIDTH
        marks = _mark_strips(view, channel, top, col, exists, ROWS, LAYER)
        counts = marks >> MARK_BITS
        found = tl.sum(counts)
        if (found > 0) & (count + found <= capacity):
            slots = record + SUMMARY + (count + tl.cumsum(counts, 0) - counts)
            done, most = 0, tl.max(counts)
            while done < most:
                lowest, listed = marks & -marks, done < counts
                bit = (lowest.to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 127
                row = top + bit % MARK_BITS
                tl.store(slots + done, (channel * HEIGHT + row) * WIDTH + col, listed)
                ranges = joined(ranges, range_of(read(view, channel, row + 1, col + 1, listed)))
                done, marks = done + 1, marks - lowest
        count += found
    peak, least, largest = over_lanes(ranges)
    field = tl.arange(0, SUMMARY)
    summary = tl.where(field == COUNT, count, tl.where(field == PEAK, peak, least))
    tl.store(record + field, tl.where(field == LARGEST, largest, summary))
