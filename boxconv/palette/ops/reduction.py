"""Sums, means and maxima: over the channels in the table, over positions by each entry's count."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .. import layouts
from ..ids import Fallback
from ..op import Argument, Op, Value
from .registry import Like, named, rehearse, rule
from .rowwise import Rowwise


class OverPositions(Op):
    """Its result has one position for each sample, as a gate does."""

    is_local = has_epilogue = False

    def __init__(self, name: str, input: Value) -> None:
        input.require_planes()
        super().__init__(layouts.like((input.shape[0], input.channels, 1, 1), input.dtype), [input])
        self.name = name


def _axes(dim: Any) -> set[int]:
    dims = dim if isinstance(dim, list | tuple) else [dim]
    axes = {range(4)[axis] for axis in dims}
    if len(axes) != len(dims) or bool in map(type, dims):
        raise Fallback("it names an axis twice, or by no number")
    return axes


def _over_channels(func: Any, input: Argument, dim: Any, *args: Any, **kwargs: Any) -> Op:
    """`args` and `kwargs` are for the table."""
    if _axes(dim) != {input.channel_axis}:
        raise Fallback("it is not over the channels")
    op = Rowwise(func, (input, *args), kwargs, channel_axis=input.channel_axis)
    if op.dtype != input.dtype:
        raise Fallback("it changes the dtype")
    return op


@rule(named("mean sum amax amin"))
def reduce(func: Any, input: Argument, dim: Any = (0, 1, 2, 3), keepdim: bool = False) -> Op:
    rehearse(func, Like((1, 1, 1, 1), input.dtype), dim, keepdim)
    axes, name = _axes(dim), func.__name__
    if axes == {input.channel_axis} and keepdim:
        return _over_channels(func, input, dim, 1, True)
    if not axes >= {2, 3}:
        raise Fallback("it keeps the rows or the columns")
    if axes == {2, 3} and keepdim:
        return OverPositions(name, input)
    op, size = OverPositions("sum" if name == "mean" else name, input), input.layout.numel()

    def finish(table: Tensor) -> Tensor:
        result = (Tensor.sum if name == "mean" else func)(table[:, :, None, None], dim, keepdim)
        return result / (size // result.numel()) if name == "mean" else result

    op.then = finish
    return op


@rule(named("var std"))
def spread(
    func: Any, input: Argument, dim: Any, *args: Any, keepdim: Any = False, **kwargs: Any
) -> Op:
    if not keepdim:
        raise Fallback("it drops an axis")
    return _over_channels(func, input, dim, 1, *args, keepdim=keepdim, **kwargs)


@rule(named("softmax log_softmax"))
def softmax(func: Any, input: Argument, dim: int, **options: Any) -> Op:
    return _over_channels(func, input, [dim], 1, **options)


@rule([F.glu])
def glu(func: Any, input: Argument, dim: int = -1) -> Op:
    op = _over_channels(func, input, [dim], 1)
    half = layouts.strided(op.layout.shape, input.layout.stride(), op.dtype)
    op.layout = layouts.pointwise(op.layout.shape, op.dtype, [half, half])
    return op


@rule([F.layer_norm, F.rms_norm])
def norm_of_channels(func: Any, input: Argument, normalized_shape: Any, **options: Any) -> Op:
    if len(normalized_shape) != 1:
        raise Fallback("it is not over the channels alone")
    return _over_channels(func, input, 3, normalized_shape, **options)


@rule([F.normalize])
def normalize(func: Any, input: Argument, p: float, dim: int, **options: Any) -> Op:
    op = _over_channels(func, input, dim, p, 1, **options)
    op.layout = layouts.pointwise(input.layout.shape, op.dtype, [input.layout])
    return op
