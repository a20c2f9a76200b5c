"""Step 4, integrate: cumulative sums down each tile, then across it into the output."""

import triton
import triton.language as tl

from .tiles import PIXEL_BITS, locate, peak_exponent


@triton.jit
def integrate_down_kernel(
    sums: tl.tensor, rows: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, LANES: tl.constexpr
) -> None:
    """In place. `width` counts all columns and output channels of a row, which are contiguous."""
    program = tl.program_id(0).to(tl.int64)
    lane = program % tl.cdiv(width, LANES) * LANES + tl.arange(0, LANES)[None, :]
    first_row = program // tl.cdiv(width, LANES) * rows
    carry = tl.zeros((1, LANES), tl.int64)
    for start in range(0, rows, ROWS):
        row = start + tl.arange(0, ROWS)[:, None]
        cells, inside = sums + (first_row + row) * width + lane, (row < rows) & (lane < width)
        block = tl.load(cells, inside, 0)
        tl.store(cells, carry + tl.cumsum(block, 0), inside)
        carry += tl.sum(block, 0, keep_dims=True)


@triton.jit(do_not_specialize=["first_tile"])
def integrate_across_kernel(
    sums: tl.tensor,
    peaks: tl.tensor,
    weight_units: tl.tensor,
    bias: tl.tensor,
    result: tl.tensor,
    first_tile: tl.tensor,
    strides: tl.tuple,
    y: tl.tuple,
    x: tl.tuple,
    channels: tl.tuple,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """Leaves fixed point, adds the bias and writes the result."""
    output_blocks, row_blocks = tl.cdiv(channels.outputs, OUTPUTS), tl.cdiv(y.tile, ROWS)
    program = tl.program_id(0)
    output = program % output_blocks * OUTPUTS + tl.arange(0, OUTPUTS)[None, None, :]
    row = program // output_blocks % row_blocks * ROWS + tl.arange(0, ROWS)[:, None, None]
    tile = (program // output_blocks // row_blocks).to(tl.int64)
    sample, group, top, left = locate(first_tile + tile, y, x, channels)
    channel, has_channel = group * channels.outputs + output, output < channels.outputs

    exponent = (peak_exponent(tl.load(peaks + tile)) - PIXEL_BITS).to(tl.int64)
    pixel_unit = ((exponent + 1023) << 52).to(tl.float64, bitcast=True)
    unit = pixel_unit * tl.load(weight_units + channel, has_channel, 0.0)
    offset = tl.load(bias + channel, has_channel, 0.0)
    wanted = has_channel & (row < y.tile) & (top + row < y.out_size)
    cols = x.halo + x.tile
    sums += ((tile * (y.halo + y.tile) + y.halo + row) * cols) * channels.outputs + output
    result += sample * strides[0] + channel * strides[1] + (top + row) * strides[2]
    carry = tl.zeros((ROWS, 1, OUTPUTS), tl.int64)
    for start in range(0, cols, COLS):
        cell = (start + tl.arange(0, COLS)[None, :, None]).to(tl.int64)
        block = tl.load(sums + cell * channels.outputs, wanted & (cell < cols), 0)
        value = ((carry + tl.cumsum(block, 1)).to(tl.float64) * unit).to(tl.float32) + offset
        carry += tl.sum(block, 1, keep_dims=True)
        col = left + cell - x.halo
        inside = wanted & (cell >= x.halo) & (cell < cols) & (col < x.out_size)
        tl.store(result + col * strides[3], value, inside)
