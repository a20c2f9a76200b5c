"""The plain sum of products, in float64, for the outputs that `scatter` left as NaN."""

import triton
import triton.language as tl

from .launch import program_number
from .tiles import for_any_size, locate, narrow, read, tile_and_output, window_at


@triton.jit
def _output_at(
    cell: tl.tensor, first: tl.tuple, LAYER: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    line = cell // LAYER.x.tile
    channel, row, col = line // LAYER.y.tile, line % LAYER.y.tile, cell % LAYER.x.tile
    return first[0] + channel, first[1] + row, first[2] + col


@triton.jit
def _sum_of_products(
    window: tl.tuple, weight: tl.tensor, wanted: tl.tensor, LAYER: tl.constexpr, TAPS: tl.constexpr
) -> tl.tensor:
    products = tl.zeros((wanted.shape[0], TAPS), tl.float64)
    for start in range(0, LAYER.taps, TAPS):
        tap = start + tl.arange(0, TAPS)[None, :]
        line, j = tap // LAYER.x.kernel, tap % LAYER.x.kernel
        channel, i = line // LAYER.y.kernel, line % LAYER.y.kernel
        pixels = read(window, channel, i * LAYER.y.dilation, j * LAYER.x.dilation, LAYER)
        weights = tl.load(weight + tap, wanted & (tap < LAYER.taps), 0.0).to(tl.float32)
        products += pixels.to(tl.float64) * weights.to(tl.float64)
    return tl.sum(products, 1, keep_dims=True).to(tl.float32)


@for_any_size
def redo_kernel(
    image: tl.tensor,
    height: tl.int64,
    width: tl.int64,
    sample_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    weight: tl.tensor,
    bias: tl.tensor,
    result: tl.tensor,
    out_height: tl.int64,
    out_width: tl.int64,
    sample_step: tl.int64,
    channel_step: tl.int64,
    row_step: tl.int64,
    col_step: tl.int64,
    unfinished: tl.tensor,
    first_program: tl.int64,
    LAYER: tl.constexpr,
    OUTPUTS: tl.constexpr,
    CELLS: tl.constexpr,
    AT_ONCE: tl.constexpr,
    TAPS: tl.constexpr,
) -> None:
    """On the grid of `scatter`; most programs do nothing. Looks through CELLS outputs at a time."""
    program = program_number(first_program)
    if tl.load(unfinished + program) == 0:
        return
    tile, first_output = tile_and_output(program, LAYER, OUTPUTS)
    sample, group, top, left = locate(tile, out_height, out_width, LAYER)
    first, first_channel = (first_output, top, left), group * LAYER.outputs
    image += sample * sample_stride + group * LAYER.inputs * channel_stride
    strides = channel_stride, row_stride, col_stride
    result += sample * sample_step + first_channel * channel_step
    for start in range(0, OUTPUTS * LAYER.y.tile * LAYER.x.tile, CELLS):
        outputs, rows, cols = _output_at(start + tl.arange(0, CELLS), first, LAYER)
        exists = (outputs < LAYER.outputs) & (rows < out_height) & (cols < out_width)
        cells = result + outputs * channel_step + rows * row_step + cols * col_step
        written = tl.load(cells, exists, 0.0).to(tl.float32)
        marked = (written != written).to(tl.int32)
        ranks, count = tl.cumsum(marked, 0), tl.sum(marked)
        tl.debug_barrier()  # all threads have seen the marks before any is overwritten
        done = 0
        while done < count:
            rank = done + tl.arange(0, AT_ONCE)[:, None]
            cell = start + tl.sum((ranks[None, :] <= rank).to(tl.int32), 1, keep_dims=True)
            output, row, col = _output_at(cell, first, LAYER)
            channel, wanted = first_channel + output, rank < count
            y, x = row * LAYER.y.stride - LAYER.y.pad, col * LAYER.x.stride - LAYER.x.pad
            window = window_at(image, y, x, (height, width), strides, LAYER)
            total = _sum_of_products(window, weight + channel * LAYER.taps, wanted, LAYER, TAPS)
            if bias is not None:
                total += tl.load(bias + channel, wanted, 0.0).to(tl.float32)
            target = result + output * channel_step + row * row_step + col * col_step
            tl.store(target, narrow(total, result), wanted)
            done += AT_ONCE
