"""Step 3, scatter: add the learned kernel once per impulse."""

import triton
import triton.language as tl

from .tiles import locate


@triton.jit
def _reached(at: tl.tensor, tap: tl.tensor, axis: tl.tuple) -> tuple[tl.tensor, tl.tensor]:
    """The accumulator that an impulse reaches through a tap, and whether there is one."""
    distance = at - tap * axis.dilation + axis.halo * axis.stride
    cell = distance // axis.stride
    return cell, (distance % axis.stride == 0) & (cell < axis.halo + axis.tile)


@triton.jit(do_not_specialize=["first_tile"])
def scatter_kernel(
    values: tl.tensor,
    positions: tl.tensor,
    counts: tl.tensor,
    weights: tl.tensor,
    sums: tl.tensor,
    first_tile: tl.tensor,
    y: tl.tuple,
    x: tl.tuple,
    channels: tl.tuple,
    IMPULSES: tl.constexpr,
    TAPS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """A program holds a block of taps and output channels, and runs through one impulse list.

    `sums` is [tile][row][column][output] and `weights` is [channel][tap][output]. Neighbouring
    lanes thus add to neighbouring addresses, and never to the same one for one impulse.
    """
    area = y.kernel * x.kernel
    output_blocks, tap_blocks = tl.cdiv(channels.outputs, OUTPUTS), tl.cdiv(area, TAPS)
    program = tl.program_id(0)
    output = program % output_blocks * OUTPUTS + tl.arange(0, OUTPUTS)[None, None, :]
    # From the last tap to the first, so that addresses rise.
    tap = area - 1 - (program // output_blocks % tap_blocks * TAPS + tl.arange(0, TAPS))
    tap = tap[None, :, None]
    impulse_list = (program // output_blocks // tap_blocks).to(tl.int64)
    tile = impulse_list // channels.inputs
    _, group, _, _ = locate(first_tile + tile, y, x, channels)
    channel = group * channels.inputs + impulse_list % channels.inputs

    held = (tap >= 0) & (output < channels.outputs)
    weight = tl.load(weights + (channel * area + tap) * channels.outputs + output, held, 0)
    held &= weight != 0
    first_slot = impulse_list * (y.window * x.window)
    sums += tile * (y.halo + y.tile) * (x.halo + x.tile) * channels.outputs
    count = tl.load(counts + impulse_list)
    for start in range(0, count, IMPULSES):
        index = start + tl.arange(0, IMPULSES)[:, None, None]
        value = tl.load(values + first_slot + index, index < count, 0)
        position = tl.load(positions + first_slot + index, index < count, 0)
        row, row_exists = _reached(position // x.window, tap // x.kernel, y)
        col, col_exists = _reached(position % x.window, tap % x.kernel, x)
        cell = (row * (x.halo + x.tile) + col).to(tl.int64)
        wanted = held & (index < count) & row_exists & col_exists
        product = value.to(tl.int64) * weight
        tl.atomic_add(sums + cell * channels.outputs + output, product, wanted, sem="relaxed")
