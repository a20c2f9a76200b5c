"""Step 3, scatter: add the integrated kernel once per impulse.

A program keeps a tile's sums in registers, so there is no atomic and no buffer of sums.
"""

import triton
import triton.language as tl

from .differentiate import COUNT, EXPONENT, FAINT, SPOILED, SUMMARY, place_of
from .fixed_point import PIXEL_BITS, SURE_BITS, WEIGHT_BITS, from_units
from .integrate import FAINT_WEIGHTS, FILTER, UNFIT, UNIT
from .launch import program_number
from .tiles import for_any_size, locate, narrow, tile_and_output


@triton.jit
def _first_tap(distance: tl.tensor, DILATION: tl.constexpr) -> tl.tensor:
    """The first tap on or past an impulse this far into an output's window. There may be none."""
    return (tl.maximum(distance, 0) + (DILATION - 1)) // DILATION


@triton.jit
def _sees(span: tl.tensor, start: tl.tensor, REACH: tl.constexpr) -> tl.tensor:
    return (start + REACH >= tl.load(span)) & (start <= tl.load(span + 1))


@triton.jit
def _is_doubtful(sums: tl.tensor, summary: tl.tensor, filter: tl.tensor) -> tl.tensor:
    """Whether what faint numbers can have added is more than 2**-SURE_BITS of a sum."""
    pixels, weights = tl.load(summary + FAINT), tl.load(filter + FAINT_WEIGHTS)
    error = (pixels.to(tl.int64) << WEIGHT_BITS) + (weights.to(tl.int64) << PIXEL_BITS)
    # Faint weights count only if none is negative, and then cannot round a sum to zero.
    return (tl.abs(sums) >> SURE_BITS < error) & ((sums != 0) | (pixels != 0))


@for_any_size
def scatter_kernel(
    summaries: tl.tensor,
    impulses: tl.tensor,
    capacity: tl.int64,
    tables: tl.tensor,
    filters: tl.tensor,
    bias: tl.tensor,
    result: tl.tensor,
    out_height: tl.int64,
    out_width: tl.int64,
    sample_step: tl.int64,
    channel_step: tl.int64,
    row_step: tl.int64,
    col_step: tl.int64,
    unfinished: tl.tensor,
    first_program: tl.int64,
    LAYER: tl.constexpr,
    IMPULSES: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """Writes NaN where it cannot vouch for an output, and notes that in `unfinished`."""
    program = program_number(first_program)
    tile, first_output = tile_and_output(program, LAYER, OUTPUTS)
    sample, group, top, left = locate(tile, out_height, out_width, LAYER)
    output = first_output + tl.arange(0, OUTPUTS)[:, None, None]
    channel = group * LAYER.outputs + tl.minimum(output, LAYER.outputs - 1)
    row, col = tl.arange(0, LAYER.y.tile)[None, :, None], tl.arange(0, LAYER.x.tile)[None, None, :]
    first_y, first_x = row * LAYER.y.stride, col * LAYER.x.stride  # of each output's window
    summary, filter = summaries + tile * SUMMARY, filters + channel * FILTER
    count = tl.load(summary + COUNT)
    listed = tl.where(count <= capacity, count, 0)

    impulses += tile * capacity * 2
    table = tables + channel * LAYER.taps
    start, sums = 0, tl.zeros((OUTPUTS, row.shape[1], col.shape[2]), tl.int64)
    while start < listed:  # Triton 3.6's interpreter cannot take such a `range` with numpy 2.4
        index = start + tl.arange(0, IMPULSES)[:, None, None, None]
        value = tl.load(impulses + 2 * index, index < listed, 0)
        source, y, x = place_of(tl.load(impulses + 2 * index + 1, index < listed, 0), LAYER)
        i = _first_tap(y - first_y[None], LAYER.y.dilation)
        j = _first_tap(x - first_x[None], LAYER.x.dilation)
        tap = (source * LAYER.y.kernel + i) * LAYER.x.kernel + j
        reached = (index < listed) & (i < LAYER.y.kernel) & (j < LAYER.x.kernel)
        sums += tl.sum(value.to(tl.int64) * tl.load(table[None] + tap, reached, 0), 0)
        start += IMPULSES

    values = from_units(sums, tl.load(summary + EXPONENT) + tl.load(filter + UNIT))
    if bias is not None:
        values += tl.load(bias + channel).to(tl.float32)
    redo = _is_doubtful(sums, summary, filter) | (count > capacity) | (tl.load(filter + UNFIT) != 0)
    spoiled = summary + SPOILED
    redo |= _sees(spoiled, first_y, LAYER.y.reach) & _sees(spoiled + 2, first_x, LAYER.x.reach)
    exists = (output < LAYER.outputs) & (top + row < out_height) & (left + col < out_width)
    result += sample * sample_step + channel * channel_step
    result += (top + row) * row_step + (left + col) * col_step
    tl.store(result, narrow(tl.where(redo, float("nan"), values), result), exists)
    tl.store(unfinished + program, tl.max((redo & exists).to(tl.int32)))
