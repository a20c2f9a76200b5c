"""Where a tile lies, and the fixed point that it is computed in."""

from typing import NamedTuple

import triton
import triton.language as tl

# A pixel gets this many bits below its tile's peak, and a weight below its filter's absolute sum.
# A sum of products then fits in 63 bits. Partial sums may wrap around, which is harmless.
PIXEL_BITS = tl.constexpr(26)
WEIGHT_BITS = 36


class Axis(NamedTuple):
    in_size: int
    out_size: int
    kernel: int
    stride: int
    dilation: int
    pad: int
    tile: int  # outputs per tile
    tiles: int
    window: int  # inputs that a tile reads
    halo: int  # accumulators before a tile's first output


class Channels(NamedTuple):
    groups: int
    inputs: int  # per group
    outputs: int  # per group


@triton.jit
def locate(
    tile: tl.tensor, y: tl.tuple, x: tl.tuple, channels: tl.tuple
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """A 64-bit tile number's sample and group, and its first output's row and column."""
    plane = tile // x.tiles // y.tiles
    top, left = tile // x.tiles % y.tiles * y.tile, tile % x.tiles * x.tile
    return plane // channels.groups, plane % channels.groups, top, left


@triton.jit
def peak_exponent(peak: tl.tensor) -> tl.tensor:
    """e such that 2**e exceeds the float32 whose bits are `peak`."""
    return (peak >> 23) - 126
