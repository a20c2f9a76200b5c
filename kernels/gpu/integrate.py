"""Step 4, integrate: cumulative sums along both axes, taken of the kernel, in fixed point.

Integrating commutes with scattering. Done first, it takes one pass over the weights in place of
two over the output, and leaves nothing for tiles to share.
"""

import triton
import triton.language as tl

from .fixed_point import (
    MOST_ROUNDED_WEIGHTS,
    WEIGHT_BITS,
    exponent_above,
    in_units,
    is_faint,
    is_finite,
)
from .launch import program_number
from .tiles import for_any_size

# A filter's summary is a row of int32.
UNIT = tl.constexpr(0)  # the exponent of a weight's unit
FAINT_WEIGHTS = tl.constexpr(1)  # their number, or 0 if any weight is negative
UNFIT = tl.constexpr(2)  # whether fixed point cannot hold the filter
FILTER = tl.constexpr(3)


@triton.jit
def _to_fixed_point(
    weight: tl.tensor, table: tl.tensor, summary: tl.tensor, TAPS: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    total = tl.zeros((BLOCK,), tl.float64)
    for start in range(0, TAPS, BLOCK):
        tap = start + tl.arange(0, BLOCK)
        total += tl.abs(tl.load(weight + tap, tap < TAPS, 0.0).to(tl.float32)).to(tl.float64)
    absolute_sum = tl.sum(total)
    finite = is_finite(absolute_sum)
    exponent = exponent_above(tl.where(finite, absolute_sum, 2.0**127)) - WEIGHT_BITS

    inexact, faint, negative = 0, 0, 0
    for start in range(0, TAPS, BLOCK):
        tap = start + tl.arange(0, BLOCK)
        units, rounded = in_units(tl.load(weight + tap, tap < TAPS, 0.0).to(tl.float32), exponent)
        tl.store(table + tap, units.to(tl.int64), tap < TAPS)
        inexact += tl.sum(rounded.to(tl.int32))
        faint += tl.sum(is_faint(units, rounded).to(tl.int32))
        negative += tl.sum((units < 0).to(tl.int32))
    tl.store(summary + UNIT, exponent)
    tl.store(summary + FAINT_WEIGHTS, tl.where(negative > 0, 0, faint))
    tl.store(summary + UNFIT, tl.where(finite & (inexact <= MOST_ROUNDED_WEIGHTS), 0, 1))


@triton.jit
def _sum_backwards(
    table: tl.tensor,
    TAPS: tl.constexpr,
    LENGTH: tl.constexpr,
    STEP: tl.constexpr,
    LINES: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    """In place, along every line of LENGTH cells that lie STEP apart."""
    tl.debug_barrier()  # other threads wrote the table
    for first in range(0, TAPS // LENGTH, LINES):
        line = first + tl.arange(0, LINES)[:, None]
        carry = tl.zeros((LINES, 1), tl.int64)
        for done in range(0, LENGTH, CELLS):
            cell = LENGTH - 1 - done - tl.arange(0, CELLS)[None, :]
            at = table + (line // STEP * LENGTH + cell) * STEP + line % STEP
            inside = (line < TAPS // LENGTH) & (cell >= 0)
            block = tl.load(at, inside, 0)
            tl.store(at, carry + tl.cumsum(block, 1), inside)
            carry += tl.sum(block, 1, keep_dims=True)


@for_any_size
def integrate_kernel(
    weight: tl.tensor,
    tables: tl.tensor,
    filters: tl.tensor,
    first_program: tl.int64,
    LAYER: tl.constexpr,
    LINES: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    """A filter per program. Each tap becomes the sum of all from it down and to the right."""
    output = program_number(first_program)
    weight, table = weight + output * LAYER.taps, tables + output * LAYER.taps
    _to_fixed_point(weight, table, filters + output * FILTER, LAYER.taps, LINES * CELLS)
    _sum_backwards(table, LAYER.taps, LAYER.x.kernel, 1, LINES, CELLS)
    _sum_backwards(table, LAYER.taps, LAYER.y.kernel, LAYER.x.kernel, LINES, CELLS)
