"""The integers that impulses are summed in. docs/gpu.md shows why they keep the contract."""

import triton
import triton.language as tl

from .tiles import is_finite

# A pixel gets this many bits below its tile's peak, and a weight below its filter's absolute sum.
# So an impulse and an integrated weight fit in 32 bits each, and an output in 64. Partial sums may
# wrap around, which is harmless.
PIXEL_BITS = tl.constexpr(29)
WEIGHT_BITS = tl.constexpr(31)

# A number that is not zero is *faint* if it has fewer units than this.
FAINT_BELOW = tl.constexpr(2**11)


@triton.jit
def exponent_above(magnitude: tl.tensor) -> tl.tensor:
    """The least e from -126 on such that 2**e exceeds a float32."""
    return (magnitude.to(tl.int32, bitcast=True) >> 23) - 126


@triton.jit
def times_power_of_two(values: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """By two factors, as one could leave the range of float32."""
    exponent = tl.maximum(exponent, -252)
    half = exponent >> 1
    first = ((127 + half) << 23).to(tl.float32, bitcast=True)
    return values * first * ((127 + exponent - half) << 23).to(tl.float32, bitcast=True)


@triton.jit
def pixel_units(pixels: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """In whole units of 2**exponent, rounded toward zero. NaN and Inf give 0."""
    return times_power_of_two(tl.where(is_finite(pixels), pixels, 0.0), -exponent).to(tl.int32)


@triton.jit
def sign_of(values: tl.tensor) -> tl.tensor:
    """-1, 0 or 1, as even the smallest float32 is scaled past 1."""
    scaled = tl.minimum(tl.maximum(values * 2.0**60, -1.0), 1.0) * 2.0**100
    return tl.minimum(tl.maximum(scaled, -1.0), 1.0)


@triton.jit
def weight_units(weights: tl.tensor, exponent: tl.tensor) -> tl.tuple:
    """The nearest whole units of 2**exponent, and how far off they are. Only zero becomes zero."""
    sign, scaled = sign_of(weights), tl.abs(times_power_of_two(weights, -exponent))
    below = tl.floor(scaled)
    whole = tl.maximum(tl.where(scaled - below >= 0.5, below + 1, below), tl.abs(sign))
    return (whole * sign).to(tl.int32), tl.abs(whole - scaled)
