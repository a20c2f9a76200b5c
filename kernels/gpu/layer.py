"""All that a kernel is compiled for: a layer and its tiles, but no size of the input.

`auto` prices a call from this, so it does not import triton.
"""

from typing import NamedTuple

Pair = tuple[int, int]

# An impulse costs a whole tile, and windows overlap by a kernel, so tiles follow kernels.
SMALL_TILE, LARGE_TILE, SIGNAL_TILE = (16, 16), (32, 32), (1, 256)


class Axis(NamedTuple):
    kernel: int
    stride: int
    dilation: int
    pad: int
    reach: int  # from the first tap to the last
    tile: int  # outputs per tile
    window: int  # inputs that a tile reads


class Layer(NamedTuple):
    y: Axis
    x: Axis
    groups: int
    inputs: int  # per group
    outputs: int  # per group
    taps: int  # per output
    pixels: int  # in a tile's window, over the group's inputs


class Survey(NamedTuple):
    impulses: float  # per tile
    direct: float  # the share of tiles that may be summed directly


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _axis(side: int, kernel: int, stride: int, dilation: int, pad: int) -> Axis:
    if kernel == 1:
        dilation = 1  # it has no effect, and only a window's limit keeps it from overflowing int32
    reach, tile = (kernel - 1) * dilation, max(1, min(side, 1024 // power_of_two(stride)))
    return Axis(kernel, stride, dilation, pad, reach, tile, (tile - 1) * stride + reach + 1)


def layer_of(
    weight: tuple[int, ...], stride: Pair, padding: Pair, dilation: Pair, groups: int
) -> Layer:
    outputs, inputs, height, width = weight
    sides = SIGNAL_TILE if height == 1 else SMALL_TILE if max(height, width) <= 16 else LARGE_TILE
    y, x = map(_axis, sides, (height, width), stride, dilation, padding)
    taps, pixels = inputs * height * width, inputs * y.window * x.window
    return Layer(y, x, groups, inputs, outputs // groups, taps, pixels)
