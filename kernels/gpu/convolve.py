"""Launches steps 2 to 4 on batches of tiles. Nothing is read back to the host.

Sums are 64-bit integers. Integer atomics commute, so results repeat bit for bit, and integer
cumulative sums do not drift, so zeros stay zeros.
"""

import torch
import triton
from torch import Tensor

from .differentiate import differentiate_kernel, measure_kernel
from .integrate import integrate_across_kernel, integrate_down_kernel
from .non_finite import non_finite_kernel
from .scatter import scatter_kernel
from .tiles import WEIGHT_BITS, Axis, Channels

# Unmeasured: these were chosen to compile without spills, and never timed on a GPU.
TILE = 64
BLOCK = 1024  # elements that a program works on at once
WORKSPACE_BYTES = 2**28  # or one tile's needs, if those are more

Pair = tuple[int, int]


def _axis(in_size: int, out_size: int, kernel: int, stride: int, dilation: int, pad: int) -> Axis:
    reach = (kernel - 1) * dilation
    halo = triton.cdiv(reach, stride)
    tile = triton.cdiv(out_size, triton.cdiv(out_size, max(TILE, halo)))
    tiles, window = triton.cdiv(out_size, tile), (tile - 1) * stride + reach + 1
    return Axis(in_size, out_size, kernel, stride, dilation, pad, tile, tiles, window, halo)


def _fixed_weights(weight: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """The weights as [channel][tap][output] integers, and the value of 1 per output channel."""
    finite = weight.double().nan_to_num(0, 0, 0)
    exponents = finite.abs().sum((1, 2, 3)).frexp().exponent.long() - WEIGHT_BITS
    units = ((exponents + 1023) << 52).view(torch.float64)
    fixed = (finite / units[:, None, None, None]).round().long()
    return fixed.unflatten(0, (groups, -1)).movedim(1, -1).contiguous(), units


def convolve(
    image: Tensor,
    weight: Tensor,
    bias: Tensor,
    result: Tensor,
    stride: Pair,
    padding: Pair,
    dilation: Pair,
    groups: int,
) -> None:
    """Fills `result` from a quantized `image`. `weight` and `bias` are contiguous float32."""
    y, x = map(
        _axis, image.shape[2:], result.shape[2:], weight.shape[2:], stride, dilation, padding
    )
    channels = Channels(groups, weight.shape[1], weight.shape[0] // groups)
    layer, area = (y, x, channels), y.kernel * x.kernel
    window, rows, cols = y.window * x.window, y.halo + y.tile, x.halo + x.tile
    if max(window, rows * cols, area * channels.inputs) >= 2**30:
        raise RuntimeError(
            f"backend='triton' cannot run: a tile would read {y.window} x {x.window} pixels of"
            f" {channels.inputs} channels, too many for its 32-bit positions"
        )
    tiles = len(image) * groups * y.tiles * x.tiles
    tile_bytes = 8 * (window * channels.inputs + rows * cols * channels.outputs)
    at_once = min(tiles, max(1, WORKSPACE_BYTES // tile_bytes))

    weights, units = _fixed_weights(weight, groups)
    spoiled_weights = (~weight.isfinite()).any()
    values, positions = image.new_empty((2, at_once * channels.inputs * window), dtype=torch.int32)
    counts = image.new_empty(at_once * channels.inputs, dtype=torch.int32)
    peaks, spoiled = (image.new_empty(at_once, dtype=torch.int32) for _ in range(2))
    sums = image.new_empty((at_once, rows, cols * channels.outputs), dtype=torch.int64)
    outputs = min(32, triton.next_power_of_2(channels.outputs))
    output_blocks = triton.cdiv(channels.outputs, outputs)
    taps = min(256 // outputs, triton.next_power_of_2(area))
    block_rows = BLOCK // (32 * outputs)

    for first in range(0, tiles, at_once):
        count = min(at_once, tiles - first)
        lists = count * channels.inputs
        sums[:count].zero_()
        peaks.zero_()
        spoiled.copy_(spoiled_weights)
        measure_kernel[(lists,)](image, peaks, spoiled, first, image.stride(), *layer, BLOCK // 2)
        differentiate_kernel[(lists,)](
            image, peaks, values, positions, counts, first, image.stride(), *layer, BLOCK // 2
        )
        scatter_kernel[(lists * triton.cdiv(area, taps) * output_blocks,)](
            *(values, positions, counts, weights, sums, first, *layer),
            IMPULSES=BLOCK // (taps * outputs),
            TAPS=taps,
            OUTPUTS=outputs,
        )
        integrate_down_kernel[(count * triton.cdiv(sums.shape[2], 128),)](
            sums, rows, sums.shape[2], ROWS=BLOCK // 128, LANES=128
        )
        integrate_across_kernel[(count * triton.cdiv(y.tile, block_rows) * output_blocks,)](
            *(sums, peaks, units, bias, result, first, result.stride(), *layer),
            ROWS=block_rows,
            COLS=32,
            OUTPUTS=outputs,
        )
        non_finite_kernel[(count * channels.outputs,)](
            *(image, weight, bias, spoiled, result, first, image.stride(), result.stride(), *layer),
            BLOCK=BLOCK // 2,
        )
