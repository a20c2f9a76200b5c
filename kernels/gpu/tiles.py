"""How a kernel takes sizes, and how a program finds, reads and writes its tile."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def for_any_size(kernel: Callable[..., None]) -> Any:
    """`triton.jit`, compiling once for all sizes and addresses.

    Sizes must come one by one, as `tl.int64`: Triton specializes on a tuple's items regardless.
    """
    parameters = inspect.signature(kernel).parameters.values()
    names = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(kernel, do_not_specialize=names)


@triton.jit
def locate(
    tile: tl.tensor, out_height: tl.tensor, out_width: tl.tensor, LAYER: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """A 64-bit tile number's sample and group, and its first output's row and column."""
    down, across = tl.cdiv(out_height, LAYER.y.tile), tl.cdiv(out_width, LAYER.x.tile)
    plane = tile // across // down
    top, left = tile // across % down * LAYER.y.tile, tile % across * LAYER.x.tile
    return plane // LAYER.groups, plane % LAYER.groups, top, left


@triton.jit
def tile_and_output(
    program: tl.tensor, LAYER: tl.constexpr, OUTPUTS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """A program's tile, and the first of its OUTPUTS channels within the tile's group."""
    blocks = (LAYER.outputs + OUTPUTS - 1) // OUTPUTS
    return program // blocks, program % blocks * OUTPUTS


@triton.jit
def _overlap(
    start: tl.tensor, size: tl.tensor, WINDOW: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Where the image begins and ends in a window."""
    begin, end = tl.maximum(-start, 0), tl.maximum(size - start, 0)
    return tl.minimum(begin, WINDOW).to(tl.int32), tl.minimum(end, WINDOW).to(tl.int32)


@triton.jit
def window_at(
    image: tl.tensor,
    top: tl.tensor,
    left: tl.tensor,
    size: tl.tuple,
    strides: tl.tuple,
    LAYER: tl.constexpr,
) -> tuple[tl.tensor, tl.tuple, tl.tuple, tl.tuple]:
    """For `read`, which then needs only 32-bit positions."""
    rows, cols = _overlap(top, size[0], LAYER.y.window), _overlap(left, size[1], LAYER.x.window)
    return image + top * strides[1] + left * strides[2], strides, rows, cols


@triton.jit
def read(
    window: tl.tuple, channel: tl.tensor, row: tl.tensor, col: tl.tensor, LAYER: tl.constexpr
) -> tl.tensor:
    """Zero outside the window, the image or the group."""
    corner, strides, rows, cols = window
    inside = (row >= rows[0]) & (row < rows[1]) & (col >= cols[0]) & (col < cols[1])
    offset = channel.to(tl.int64) * strides[0] + row.to(tl.int64) * strides[1]
    offset += col.to(tl.int64) * strides[2]
    return tl.load(corner + offset, inside & (channel < LAYER.inputs), 0.0).to(tl.float32)


@triton.jit
def narrow(values: tl.tensor, pointer: tl.tensor) -> tl.tensor:
    """From float32 to the pointer's type. The interpreter would truncate to bfloat16."""
    if pointer.dtype.element_ty == tl.bfloat16:
        bits = values.to(tl.uint32, bitcast=True)
        rounded = tl.where(values == values, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16, 0x7FC0)
        return rounded.to(tl.uint16).to(tl.bfloat16, bitcast=True)
    else:
        return values.to(pointer.dtype.element_ty)
