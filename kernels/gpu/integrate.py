"""Step 4, integrate: cumulative sums along both axes, taken of the kernel, in fixed point.

Integrating commutes with scattering. Done first, it takes one pass over the weights in place of
two over the output, and leaves nothing for tiles to share.

The filters of a tile's channels share a *table*. It starts with a header, and goes on by input,
row, column and filter. An entry is the sum of the taps from its own down and to the right. The
rows go on for a margin above and below the kernel, so that the rows of a tile read at fixed
distances from each other.
"""

import triton
import triton.language as tl

from .fixed_point import FAINT_BELOW, WEIGHT_BITS, exponent_above, sign_of, weight_units
from .launch import for_any_size, program_number
from .layer import TABLE_HEADER
from .tiles import is_finite

# A table's header has these fields for each filter.
UNIT = tl.constexpr(0)  # the exponent of a weight's unit
FAINT_WEIGHTS = tl.constexpr(1)  # how many were rounded, or 0 if any weight is negative
UNFIT = tl.constexpr(2)  # whether fixed point cannot hold the filter
FIELDS = tl.constexpr(3)
HEADER = tl.constexpr(TABLE_HEADER)

# Units that a filter's weights may be off by in all. That is 7.7e-6 of their absolute sum at most.
MOST_ROUNDING = tl.constexpr(2**13)


@triton.jit
def _measure(
    filters: tl.tensor, exists: tl.tensor, TAPS: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tuple:
    """Each filter's absolute sum, and -1 if it has a negative weight."""
    total = tl.zeros((filters.shape[0], BLOCK), tl.float64)
    lowest = tl.zeros(total.shape, tl.float32)
    for start in range(0, TAPS, BLOCK):
        tap = start + tl.arange(0, BLOCK)[None, :]
        weights = tl.load(filters[:, None] + tap, exists[:, None] & (tap < TAPS), 0.0)
        sign = sign_of(weights.to(tl.float32))
        total += (weights.to(tl.float32) * sign).to(tl.float64)
        lowest = tl.minimum(lowest, sign)
    return tl.sum(total, 1).to(tl.float32), tl.min(lowest, 1)


@triton.jit
def _sum_taps(
    filters: tl.tensor,
    exists: tl.tensor,
    exponent: tl.tensor,
    entries: tl.tensor,
    INPUTS: tl.constexpr,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
    LAYER: tl.constexpr,
) -> tl.tuple:
    """Fills the kernel's rows of a table, in steps from the bottom right to the top left.

    Returns each filter's rounding in units, and how many of its faint weights were rounded.
    """
    FILTERS: tl.constexpr = filters.shape[0]
    HEIGHT: tl.constexpr = LAYER.y.kernel
    WIDTH: tl.constexpr = LAYER.x.kernel
    filters, exists = filters[None, None, None, :], exists[None, None, None, :]
    entries += LAYER.table.margin * LAYER.table.row + tl.arange(0, FILTERS)[None, None, None, :]
    rounding = tl.zeros((INPUTS, ROWS, COLS, FILTERS), tl.float32)
    faint = tl.zeros((INPUTS, ROWS, COLS, FILTERS), tl.int32)
    for cols_done in range(0, WIDTH, COLS):
        j = WIDTH - 1 - cols_done - tl.arange(0, COLS)[None, None, :, None]
        for first in range(0, LAYER.inputs, INPUTS):
            channel = first + tl.arange(0, INPUTS)[:, None, None, None]
            below = tl.zeros((INPUTS, 1, COLS, FILTERS), tl.int32)
            for rows_done in range(0, HEIGHT, ROWS):
                i = HEIGHT - 1 - rows_done - tl.arange(0, ROWS)[None, :, None, None]
                has_row = (channel < LAYER.inputs) & (i >= 0)
                tap = (channel * HEIGHT + i) * WIDTH + j
                weights = tl.load(filters + tap, exists & has_row & (j >= 0), 0.0).to(tl.float32)
                units, error = weight_units(weights, exponent[None, None, None, :])
                rounding += error
                faint += ((units <= FAINT_BELOW) & (error > 0)).to(tl.int32)
                along_rows = tl.cumsum(units, 2)
                sums = below + tl.cumsum(along_rows, 1)
                below += tl.sum(along_rows, 1, keep_dims=True)
                row = entries + channel * LAYER.table.input + i * LAYER.table.row
                if WIDTH > COLS:
                    right = row + (WIDTH - cols_done) * LAYER.tuning.outputs
                    sums += tl.load(right, has_row & (cols_done > 0), 0)
                tl.store(row + j * LAYER.tuning.outputs, sums, has_row & (j >= 0))
        tl.debug_barrier()  # other threads go on from these entries
    return tl.sum(tl.sum(tl.sum(rounding, 0), 0), 0), tl.sum(tl.sum(tl.sum(faint, 0), 0), 0)


@triton.jit
def _fill_margins(
    entries: tl.tensor, COLUMNS: tl.constexpr, FILTERS: tl.constexpr, LAYER: tl.constexpr
) -> None:
    """All of the kernel lies below the upper margin, and none of it below the lower one."""
    entries += tl.arange(0, FILTERS)[None, :]
    for start in range(0, LAYER.inputs * LAYER.x.kernel, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[:, None]
        channel, j = column // LAYER.x.kernel, column % LAYER.x.kernel
        exists = channel < LAYER.inputs
        above = entries + channel * LAYER.table.input + j * LAYER.tuning.outputs
        below = above + (LAYER.table.margin + LAYER.y.kernel) * LAYER.table.row
        first_row = tl.load(above + LAYER.table.margin * LAYER.table.row, exists)
        for row in range(LAYER.table.margin):
            tl.store(above + row * LAYER.table.row, first_row, exists)
            tl.store(below + row * LAYER.table.row, 0, exists)


@for_any_size
def integrate_kernel(
    weight: tl.tensor,
    tables: tl.tensor,
    first_program: tl.int64,
    LAYER: tl.constexpr,
    INPUTS: tl.constexpr,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
    FILTERS: tl.constexpr,
) -> None:
    """A program takes FILTERS of one table's filters."""
    SHARES: tl.constexpr = LAYER.tuning.outputs // FILTERS
    program = program_number(first_program)
    number, first = program // SHARES, (program % SHARES).to(tl.int32) * FILTERS
    table, filter = tables + number * LAYER.table.size, first + tl.arange(0, FILTERS)
    output = number % LAYER.parts * LAYER.tuning.outputs + filter
    filters = weight + (number // LAYER.parts * LAYER.outputs + output) * LAYER.taps
    exists, entries = output < LAYER.outputs, table + HEADER + first

    total, lowest = _measure(filters, exists, LAYER.taps, INPUTS * ROWS * COLS)
    total *= 1.001  # leaves room for weights that round up
    finite, exponent = is_finite(total), exponent_above(total) - WEIGHT_BITS
    exists &= finite
    rounding, faint = _sum_taps(filters, exists, exponent, entries, INPUTS, ROWS, COLS, LAYER)
    _fill_margins(entries, INPUTS * COLS, FILTERS, LAYER)
    header = table + filter * FIELDS
    tl.store(header + UNIT, exponent)
    tl.store(header + FAINT_WEIGHTS, tl.where(lowest < 0, 0, faint))
    tl.store(header + UNFIT, tl.where(finite & (rounding <= MOST_ROUNDING), 0, 1))
