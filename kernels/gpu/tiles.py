"""How a program finds its place, reads pixels and writes outputs.

Input and output are dense, and both channels_last or neither.
"""

import triton
import triton.language as tl


@triton.jit
def locate(number: tl.tensor, down: tl.tensor, across: tl.tensor) -> tl.tuple:
    """The plane, row and column of a tile or a block. A plane is one group of one sample."""
    line = number // across
    plane = line // down
    return plane, line - plane * down, number - line * across


@triton.jit
def _overlap(start: tl.tensor, size: tl.tensor, LENGTH: tl.constexpr) -> tl.tuple:
    """Where the image begins in a stretch of LENGTH, and how much of that it covers."""
    begin = tl.minimum(tl.maximum(-start, 0), LENGTH).to(tl.int32)
    end = tl.minimum(tl.maximum(size - start, 0), LENGTH).to(tl.int32)
    return begin, end - begin


@triton.jit
def view_of(
    tensor: tl.tensor,
    size: tl.tuple,
    plane: tl.tensor,
    start: tl.tuple,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
    CHANNELS: tl.constexpr,
    LAYER: tl.constexpr,
) -> tl.tuple:
    """A rectangle of a plane with that many channels, in which 32-bit positions will do.

    It is its corner's address, the three strides, and the rows and columns that are in the image.
    """
    height, width = size[0].to(tl.int64), size[1].to(tl.int64)  # int32 in the interpreter
    top, left = start
    if LAYER.channels_last:
        col_stride = tl.full((), LAYER.groups * CHANNELS, tl.int64)
        strides = tl.full((), 1, tl.int64), width * col_stride, col_stride
        tensor += plane // LAYER.groups * height * strides[1] + plane % LAYER.groups * CHANNELS
    else:
        strides = height * width, width, tl.full((), 1, tl.int64)
        tensor += plane * CHANNELS * strides[0]
    corner = tensor + top * strides[1] + left * strides[2]
    return corner, strides, _overlap(top, height, ROWS), _overlap(left, width, COLS)


@triton.jit
def is_within(position: tl.tensor, span: tl.tuple) -> tl.tensor:
    """Whether it is one of span[1] positions from span[0] on, by one comparison."""
    return (position - span[0]).to(tl.uint32) < span[1].to(tl.uint32)


@triton.jit
def address(view: tl.tuple, channel: tl.tensor, row: tl.tensor, col: tl.tensor) -> tl.tensor:
    corner, strides = view[0], view[1]
    return corner + col * strides[2] + channel * strides[0] + row * strides[1]


@triton.jit
def read(
    view: tl.tuple, channel: tl.tensor, row: tl.tensor, col: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    """Zero outside the view or the image."""
    inside = wanted & is_within(row, view[2]) & is_within(col, view[3])
    return tl.load(address(view, channel, row, col), inside, 0.0).to(tl.float32)


@triton.jit
def filters_of(weight: tl.tensor, output: tl.tensor, LAYER: tl.constexpr) -> tl.tensor:
    """Within a group's weight. A tile's channels past the last one repeat that."""
    return weight + tl.minimum(output, LAYER.outputs - 1).to(tl.int64) * LAYER.taps


@triton.jit
def is_finite(values: tl.tensor) -> tl.tensor:
    return values * 0.0 == 0.0  # NaN and Inf give NaN


@triton.jit
def narrow(values: tl.tensor, pointer: tl.tensor) -> tl.tensor:
    """From float32 to the pointer's type. The interpreter would truncate to bfloat16."""
    if pointer.dtype.element_ty == tl.bfloat16:
        bits = values.to(tl.uint32, bitcast=True)
        rounded = tl.where(values == values, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16, 0x7FC0)
        return rounded.to(tl.uint16).to(tl.bfloat16, bitcast=True)
    else:
        return values.to(pointer.dtype.element_ty)


@triton.jit
def write(
    view: tl.tuple,
    bias: tl.tensor,
    values: tl.tensor,
    output: tl.tensor,
    row: tl.tensor,
    col: tl.tensor,
    LAYER: tl.constexpr,
) -> None:
    """Adds the bias, and stores what is in the image. `output` counts within the group."""
    if bias is not None:
        values += tl.load(bias + output, output < LAYER.outputs).to(tl.float32)
    exists = (col < view[3][1]) & (row < view[2][1])
    if LAYER.outputs % LAYER.tuning.outputs:
        exists &= output < LAYER.outputs
    tl.store(address(view, output, row, col), narrow(values, view[0]), exists)
