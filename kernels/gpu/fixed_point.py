"""The integers that sums are taken in. docs/algorithm.md shows why they keep the contract."""

import triton
import triton.language as tl

# A pixel gets this many bits below its tile's peak, and a weight below its filter's absolute sum.
# An output then fits in 63 bits. Partial sums may wrap around, which is harmless.
PIXEL_BITS = tl.constexpr(26)
WEIGHT_BITS = tl.constexpr(36)

# A number is faint if rounding changes it and leaves it fewer bits than this.
SURE_BITS = tl.constexpr(12)
FAINT_UP_TO = tl.constexpr(2**SURE_BITS.value)
MOST_ROUNDED_WEIGHTS = tl.constexpr(2**18)


@triton.jit
def is_finite(values: tl.tensor) -> tl.tensor:
    return tl.abs(values) < float("inf")


@triton.jit
def exponent_above(magnitude: tl.tensor) -> tl.tensor:
    """The least e such that 2**e exceeds a float64, but not far below the range of float32."""
    return tl.maximum((magnitude.to(tl.int64, bitcast=True) >> 52).to(tl.int32) - 1022, -150)


@triton.jit
def in_units(values: tl.tensor, exponent: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """float32 in whole units of 2**exponent, and whether that rounds. NaN and Inf give 0.

    Rounding is away from zero, so only zero becomes zero. One factor could leave float32.
    """
    half = exponent >> 1
    first = ((127 - half) << 23).to(tl.float32, bitcast=True)
    second = ((127 - (exponent - half)) << 23).to(tl.float32, bitcast=True)
    size = tl.where(is_finite(values), tl.abs(values), 0.0)
    scaled = size * first * second
    whole = tl.where(size > 0, tl.maximum(tl.ceil(scaled), 1.0), 0.0)
    return tl.where(values < 0, -whole, whole), whole != scaled


@triton.jit
def is_faint(units: tl.tensor, rounded: tl.tensor) -> tl.tensor:
    return rounded & (tl.abs(units) <= FAINT_UP_TO)


@triton.jit
def from_units(sums: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    unit = ((exponent.to(tl.int64) + 1023) << 52).to(tl.float64, bitcast=True)
    return (sums.to(tl.float64) * unit).to(tl.float32)
