"""Step 2, differentiate: the impulses of each tile's window, in fixed point, as a list.

The window counts as zero above and to the left of itself, so a tile needs no other tile.
"""

import triton
import triton.language as tl

from .fixed_point import PIXEL_BITS, exponent_above, in_units, is_faint, is_finite
from .launch import program_number
from .tiles import for_any_size, locate, read, window_at

# A tile's summary is a row of int32.
COUNT = tl.constexpr(0)  # of impulses, even if the list cannot hold them
EXPONENT = tl.constexpr(1)  # of a pixel's unit
FAINT = tl.constexpr(2)  # whether any pixel is
SPOILED = tl.constexpr(3)  # first and last row, first and last column, with a NaN or Inf
SUMMARY = tl.constexpr(7)


@triton.jit
def place_of(position: tl.tensor, LAYER: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    line = position // LAYER.x.window
    return line // LAYER.y.window, line % LAYER.y.window, position % LAYER.x.window


@triton.jit
def _measure(
    window: tl.tuple, summary: tl.tensor, LAYER: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tensor:
    """Returns the largest finite |pixel|, and notes the box around those that are not finite."""
    peak = tl.zeros((BLOCK,), tl.float32)
    top, left = tl.full((BLOCK,), 1 << 30, tl.int32), tl.full((BLOCK,), 1 << 30, tl.int32)
    bottom, right = tl.full((BLOCK,), -1, tl.int32), tl.full((BLOCK,), -1, tl.int32)
    for start in range(0, LAYER.pixels, BLOCK):
        channel, row, col = place_of(start + tl.arange(0, BLOCK), LAYER)
        pixels = read(window, channel, row, col, LAYER)
        finite = is_finite(pixels)
        peak = tl.maximum(peak, tl.where(finite, tl.abs(pixels), 0.0))
        top = tl.where(finite, top, tl.minimum(top, row))
        bottom = tl.where(finite, bottom, tl.maximum(bottom, row))
        left = tl.where(finite, left, tl.minimum(left, col))
        right = tl.where(finite, right, tl.maximum(right, col))
    tl.store(summary + SPOILED, tl.min(top))
    tl.store(summary + SPOILED + 1, tl.max(bottom))
    tl.store(summary + SPOILED + 2, tl.min(left))
    tl.store(summary + SPOILED + 3, tl.max(right))
    return tl.max(peak)


@for_any_size
def differentiate_kernel(
    image: tl.tensor,
    height: tl.int64,
    width: tl.int64,
    sample_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    out_height: tl.int64,
    out_width: tl.int64,
    tiles: tl.int64,
    tile_step: tl.int64,
    summaries: tl.tensor,
    impulses: tl.tensor,
    capacity: tl.int64,
    first_program: tl.int64,
    LAYER: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each program owns a list of (value, position), so compaction takes no atomic."""
    program = program_number(first_program)
    sample, group, top, left = locate(program * tile_step % tiles, out_height, out_width, LAYER)
    top, left = top * LAYER.y.stride - LAYER.y.pad, left * LAYER.x.stride - LAYER.x.pad
    image += sample * sample_stride + group * LAYER.inputs * channel_stride
    strides = channel_stride, row_stride, col_stride
    window = window_at(image, top, left, (height, width), strides, LAYER)
    summary = summaries + program * SUMMARY
    exponent = exponent_above(_measure(window, summary, LAYER, BLOCK).to(tl.float64)) - PIXEL_BITS

    impulses += program * capacity * 2
    count, faint = 0, tl.zeros((BLOCK,), tl.int32)
    for start in range(0, LAYER.pixels, BLOCK):
        position = start + tl.arange(0, BLOCK)
        channel, row, col = place_of(position, LAYER)
        here, rounded = in_units(read(window, channel, row, col, LAYER), exponent)
        before = in_units(read(window, channel, row, col - 1, LAYER), exponent)[0]
        above = in_units(read(window, channel, row - 1, col, LAYER), exponent)[0]
        diagonal = in_units(read(window, channel, row - 1, col - 1, LAYER), exponent)[0]
        value = here.to(tl.int32) - before.to(tl.int32) - above.to(tl.int32) + diagonal.to(tl.int32)
        faint |= is_faint(here, rounded).to(tl.int32)
        present = (value != 0).to(tl.int32)
        found = tl.sum(present)
        if found > 0:
            slot = count + tl.cumsum(present, 0) - 1
            fits = (value != 0) & (slot < capacity)
            tl.store(impulses + 2 * slot, value, fits)
            tl.store(impulses + 2 * slot + 1, position, fits)
        count += found
    tl.store(summary + COUNT, count)
    tl.store(summary + EXPONENT, exponent)
    tl.store(summary + FAINT, tl.max(faint))
