"""NaN and Inf count as zero in fixed point. This puts them into the outputs that see them."""

import triton
import triton.language as tl

from .tiles import locate


@triton.jit(do_not_specialize=["first_tile"])
def non_finite_kernel(
    image: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    spoiled: tl.tensor,
    result: tl.tensor,
    first_tile: tl.tensor,
    image_strides: tl.tuple,
    strides: tl.tuple,
    y: tl.tuple,
    x: tl.tuple,
    channels: tl.tuple,
    BLOCK: tl.constexpr,
) -> None:
    """The plain sum of products over one tile and output channel; most programs do nothing."""
    program = tl.program_id(0).to(tl.int64)
    tile = program // channels.outputs
    if tl.load(spoiled + tile) != 0:
        sample, group, top, left = locate(first_tile + tile, y, x, channels)
        channel = group * channels.outputs + program % channels.outputs
        area = y.kernel * x.kernel
        image += sample * image_strides[0] + group * channels.inputs * image_strides[1]
        weight += channel * channels.inputs * area
        result += sample * strides[0] + channel * strides[1]
        for start in range(0, y.tile * x.tile, BLOCK):
            cell = start + tl.arange(0, BLOCK)
            row, col = top + cell // x.tile, left + cell % x.tile
            total = tl.zeros((BLOCK,), tl.float32) + tl.load(bias + channel)
            for tap in range(channels.inputs * area):
                r = row * y.stride - y.pad + tap % area // x.kernel * y.dilation
                c = col * x.stride - x.pad + tap % x.kernel * x.dilation
                plane = image + tl.cast(tap // area, tl.int64) * image_strides[1]
                inside = (r >= 0) & (r < y.in_size) & (c >= 0) & (c < x.in_size)
                pixels = tl.load(plane + r * image_strides[2] + c * image_strides[3], inside, 0.0)
                total += pixels.to(tl.float32) * tl.load(weight + tap)
            exists = (cell < y.tile * x.tile) & (row < y.out_size) & (col < x.out_size)
            finite = tl.abs(total) < float("inf")
            tl.store(result + row * strides[2] + col * strides[3], total, exists & ~finite)
