"""Copies, casts and constants, and the functions that may give back their input."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import memory_format
from .. import layouts
from ..ids import Fallback
from ..kernels import TABLE_TYPES
from ..op import Alias, Argument, Op, Value
from .registry import Like, named, rehearse, rule
from .rowwise import Rowwise


@rule([F.dropout, F.dropout2d, F.alpha_dropout, F.feature_alpha_dropout])
def dropout(func: Any, input: Argument, p: float, training: bool, inplace: bool = False) -> Value:
    if training and p:
        raise Fallback("noise differs from position to position")
    rehearse(func, Like((1, 1, 1, 1), input.dtype), p, training, inplace)
    return input


@rule([Tensor.contiguous])
def contiguous(
    func: Any, input: Argument, *, memory_format: Any = torch.contiguous_format
) -> Value:
    if input.layout.is_contiguous(memory_format=memory_format):
        return input
    if memory_format == torch.preserve_format:
        raise Fallback("torch refuses this format")
    return clone(func, input, memory_format=memory_format)


@rule(named("clone"))
def clone(func: Any, input: Argument, *, memory_format: Any = torch.preserve_format) -> Op:
    return Alias(input, layouts.copied(input.layout, memory_format), input.channel_axis)


@rule(named("detach"), views=True)
def detach(func: Any, input: Argument) -> Op:
    return Alias(input, input.layout, input.channel_axis, detaches=True)


@rule([Tensor.to, Tensor.float, Tensor.double, Tensor.type_as, Tensor.cpu], reads_types=True)
def cast(func: Any, input: Argument, *args: Any, **kwargs: Any) -> Value:
    order = kwargs.pop("memory_format", None) or torch.preserve_format
    others = (Like((), x.dtype) if isinstance(x, Value) else x for x in args)
    _, dtype, is_input = rehearse(func, Like((0,), input.dtype), *others, **kwargs)
    if is_input and order in (torch.preserve_format, memory_format(input.layout)):
        return input
    if dtype not in TABLE_TYPES:
        raise Fallback("it leaves float32 and float64")
    layout = layouts.copied(input.layout, order, dtype)
    if dtype == input.dtype:
        return Alias(input, layout, input.channel_axis)
    return Rowwise(Tensor.to, (input, dtype), None, lambda *_: layout, input.channel_axis)


@rule([torch.zeros_like, torch.ones_like, torch.full_like])
def constant(
    func: Any,
    input: Argument,
    *args: Any,
    memory_format: Any = torch.preserve_format,
    **kwargs: Any,
) -> Op:
    def layout_of(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return layouts.copied(input.layout, memory_format, dtype)

    return Rowwise(func, (input, *args), kwargs, layout_of, input.channel_axis)
