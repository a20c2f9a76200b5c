"""Step 3, scatter: add the integrated kernel once per impulse.

A program keeps a tile's sums in registers, so there is no atomic and no buffer of sums. It decides
by itself whether its tile needs the plain sum instead, so the host never has to wait.
"""

import triton
import triton.language as tl

from .differentiate import INFINITY, SUMMARY, impulses_at
from .direct import sum_directly
from .fixed_point import FAINT_BELOW, PIXEL_BITS, exponent_above, pixel_units, times_power_of_two
from .integrate import FAINT_WEIGHTS, FIELDS, HEADER, UNFIT, UNIT
from .launch import for_any_size, program_number
from .lists import over_lists, pick, ranks_of, summarize
from .tiles import filters_of, is_finite, locate, read, view_of, write

# A faint weight is off by less than a unit, and a pixel has at most 2**PIXEL_BITS. So a sum of this
# many units for each faint weight is within 2**-12 of itself.
SURE_SUM = tl.constexpr(2.0 ** (PIXEL_BITS.value + 12))


@triton.jit
def _cells(CELLS: tl.constexpr, LAYER: tl.constexpr) -> tl.tuple:
    """The rows and columns of a tile's first places. Its tensors are (place, channel)."""
    cell = tl.arange(0, CELLS)[:, None]
    return cell // LAYER.x.tile, cell % LAYER.x.tile


@triton.jit
def _first_tap(distance: tl.tensor, DILATION: tl.constexpr) -> tl.tensor:
    """The first tap on or past an impulse this far into an output's window. There may be none."""
    return (tl.maximum(distance, 0) + (DILATION - 1)) // DILATION


@triton.jit
def _add_impulses(
    sums: tl.tensor, table: tl.tensor, places: tl.tuple, impulses: tl.tensor, LAYER: tl.constexpr
) -> tl.tensor:
    """An output takes the table's entry for the first tap that lies on or past the impulse."""
    FILTERS: tl.constexpr = sums.shape[1]
    HEIGHT: tl.constexpr = LAYER.table.input // LAYER.table.row
    channels, rows, cols = places
    row, col = _cells(sums.shape[0], LAYER)
    entries = table + HEADER + tl.arange(0, FILTERS)[None, None, :]
    ranks, count = ranks_of(impulses != 0)
    done = 0
    while done < count:
        chosen = ranks[None, :] == done + tl.arange(0, LAYER.tuning.impulses)[:, None]
        j = _first_tap(pick(chosen, cols) - col[None] * LAYER.x.stride, LAYER.x.dilation)
        if LAYER.y.dilation == 1:  # then the margins put a thread's rows at constant offsets
            line = pick(chosen, channels * HEIGHT + rows)
            at = entries + (line * LAYER.x.kernel + j) * FILTERS
            at += (LAYER.table.margin - row[None] * LAYER.y.stride) * LAYER.table.row
        else:
            i = _first_tap(pick(chosen, rows) - row[None] * LAYER.y.stride, LAYER.y.dilation)
            line = pick(chosen, channels * HEIGHT) + LAYER.table.margin + i
            at = entries + (line * LAYER.x.kernel + j) * FILTERS
        weights = tl.load(at, j < LAYER.x.kernel, 0)
        sums += tl.sum(pick(chosen, impulses).to(tl.int64) * weights.to(tl.int64), 0)
        done += LAYER.tuning.impulses
    return sums


@triton.jit
def _add_listed(
    sums: tl.tensor, operands: tl.tuple, places: tl.tuple, wanted: tl.tensor, LAYER: tl.constexpr
) -> tl.tensor:
    """All but the window's top left pixels, which `_sum_corner` has."""
    window, exponent, table = operands
    channels, rows, cols = places
    impulses = impulses_at(window, channels, rows, cols, wanted & ((rows | cols) != 0), exponent)
    return _add_impulses(sums, table, places, impulses, LAYER)


@triton.jit
def _sum_corner(operands: tl.tuple, INPUTS: tl.constexpr, LAYER: tl.constexpr) -> tl.tensor:
    """The impulses of a window's top left pixels add the same at all places of the tile."""
    window, exponent, table = operands
    FILTERS: tl.constexpr = LAYER.tuning.outputs
    sums, zeros = tl.zeros((1, FILTERS), tl.int64), tl.zeros((INPUTS,), tl.int32)
    for first in range(0, LAYER.inputs, INPUTS):
        channels = first + tl.arange(0, INPUTS)
        impulses = pixel_units(read(window, channels, 0, 0, channels < LAYER.inputs), exponent)
        sums = _add_impulses(sums, table, (channels, zeros, zeros), impulses, LAYER)
    return sums


@triton.jit
def _tap(distance: tl.tensor, KERNEL: tl.constexpr, DILATION: tl.constexpr) -> tl.tuple:
    """The tap that lies this far into an output's window, and whether there is one."""
    tap = distance // DILATION
    return tap, (distance >= 0) & (tap < KERNEL) & (tap * DILATION == distance)


@triton.jit
def _add_not_finite(
    values: tl.tensor, operands: tl.tuple, places: tl.tuple, wanted: tl.tensor, LAYER: tl.constexpr
) -> tl.tensor:
    """Impulses count NaN and Inf as 0. This adds their products to the outputs that see them."""
    window, filters = operands
    channels, rows, cols = places
    row, col = _cells(values.shape[0], LAYER)
    pixels = read(window, channels, rows, cols, wanted)
    ranks, count = ranks_of(~is_finite(pixels))
    done = 0
    while done < count:
        chosen = ranks[None, :] == done + tl.arange(0, LAYER.tuning.impulses)[:, None]
        y = pick(chosen, rows) - row[None] * LAYER.y.stride
        x = pick(chosen, cols) - col[None] * LAYER.x.stride
        i, in_rows = _tap(y, LAYER.y.kernel, LAYER.y.dilation)
        j, in_cols = _tap(x, LAYER.x.kernel, LAYER.x.dilation)
        seen = in_rows & in_cols
        tap = (pick(chosen, channels) * LAYER.y.kernel + tl.where(seen, i, 0)) * LAYER.x.kernel + j
        weights = tl.load(filters[None] + tap, seen, 0.0).to(tl.float32)
        values += tl.sum(tl.where(seen, pick(chosen, pixels) * weights, 0.0), 0)
        done += LAYER.tuning.impulses
    return values


@triton.jit
def _is_doubtful(sums: tl.tensor, header: tl.tensor) -> tl.tensor:
    """Whether rounding the faint weights may have changed some sum by over 2**-12 of itself.

    They count only if no weight is negative, and then a sum of zero is a true zero.
    """
    faint_weights = tl.load(header + FAINT_WEIGHTS)
    doubtful = tl.max(faint_weights) > 0
    if doubtful:
        least = faint_weights.to(tl.float32) * SURE_SUM
        doubtful = tl.max(((sums > 0) & (sums < least)).to(tl.int32)) > 0
    return doubtful


@for_any_size
def scatter_kernel(
    image: tl.tensor,
    height: tl.int64,
    width: tl.int64,
    records: tl.tensor,
    capacity: tl.int64,
    most_listed: tl.int64,
    tables: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    result: tl.tensor,
    out_height: tl.int64,
    out_width: tl.int64,
    down: tl.int64,
    across: tl.int64,
    first_program: tl.int64,
    LAYER: tl.constexpr,
    BLOCKS: tl.constexpr,
    INPUTS: tl.constexpr,
) -> None:
    """A tile per program. One whose blocks list more than `most_listed` is summed directly."""
    FILTERS: tl.constexpr = LAYER.tuning.outputs
    program = program_number(first_program)
    plane, tile_y, tile_x = locate(program // LAYER.parts, down, across)
    group, part = plane % LAYER.groups, (program % LAYER.parts).to(tl.int32)
    size = height, width
    start = tile_y * LAYER.y.pitch - LAYER.y.pad, tile_x * LAYER.x.pitch - LAYER.x.pad
    window = view_of(image, size, plane, start, LAYER.y.window, LAYER.x.window, LAYER.inputs, LAYER)
    size, start = (out_height, out_width), (tile_y * LAYER.y.tile, tile_x * LAYER.x.tile)
    tile = view_of(result, size, plane, start, LAYER.y.tile, LAYER.x.tile, LAYER.outputs, LAYER)
    if bias is not None:
        bias += group * LAYER.outputs
    weight += group * LAYER.outputs * LAYER.taps
    table = tables + (group * LAYER.parts + part) * LAYER.table.size
    header = table + tl.arange(0, FILTERS)[None, :] * FIELDS
    record, blocks_across = SUMMARY + capacity, across + (LAYER.x.blocks - 1)
    block = (plane * (down + (LAYER.y.blocks - 1)) + tile_y) * blocks_across + tile_x
    lists = records + block * record, blocks_across * record, record

    count, peak, least, largest = summarize(window, lists, LAYER)
    exponent = exponent_above(peak) - PIXEL_BITS
    has_faint_pixels = times_power_of_two(least, -exponent) < FAINT_BELOW
    direct = (count > most_listed) | has_faint_pixels | (tl.max(tl.load(header + UNFIT)) != 0)
    if not direct:
        row, col = _cells(LAYER.y.tile * LAYER.x.tile, LAYER)
        output, operands = (
            part * FILTERS + tl.arange(0, FILTERS)[None, :],
            (window, exponent, table),
        )
        # The header is read only after the sums: held through their loop, it would spill registers.
        corner = _sum_corner(operands, INPUTS, LAYER)
        if count == 0:
            flat = corner.to(tl.float32)
            direct = _is_doubtful(flat, header)
            if not direct:
                flat = times_power_of_two(flat, exponent + tl.load(header + UNIT))
                write(tile, bias, flat, output, row, col, LAYER)
        else:
            sums = tl.broadcast_to(corner, (row.shape[0], FILTERS))
            values = over_lists(_add_listed, sums, operands, lists, BLOCKS, LAYER).to(tl.float32)
            direct = _is_doubtful(values, header)
            if not direct:
                values = times_power_of_two(values, exponent + tl.load(header + UNIT))
                if largest >= INFINITY:
                    spoilers = window, filters_of(weight, output, LAYER)
                    values = over_lists(_add_not_finite, values, spoilers, lists, BLOCKS, LAYER)
                write(tile, bias, values, output, row, col, LAYER)
    if direct:
        sum_directly(window, weight, tile, bias, part * FILTERS, LAYER)
