"""Deterministic functions of each position by itself, which act on the table alone."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import memory_format
from .. import layouts
from ..maps import Map
from ..palette import Dense, Ids, Palette, align, compress, spelled_out
from .registry import named, rule

_WITH_IN_PLACE_FORM = """relu leaky_relu elu selu celu hardtanh threshold sigmoid tanh abs neg exp
    expm1 log log1p log2 log10 sqrt rsqrt square reciprocal sin cos erf sign floor ceil round clamp
    clip clamp_min clamp_max nan_to_num add sub mul div true_divide pow addcmul addcdiv lerp
    masked_fill subtract multiply divide negative atan sinh cosh exp2 trunc"""
_OTHERS = """relu6 gelu silu mish hardswish hardsigmoid softplus softsign logsigmoid tanhshrink
    hardshrink softshrink maximum minimum where gt ge lt le eq ne isnan logical_not
    logical_and logical_or __radd__ __rsub__ __rmul__ __rtruediv__ __rdiv__ __pow__ __rpow__ __eq__
    __invert__ __and__ __or__"""


def one_copy(x: Tensor, beside: Palette) -> Tensor:
    """Undoes `expand` on an (N, C, H, W) operand, where the map will broadcast it again."""
    for axis in 0, 2, 3:
        if x.stride(axis) == 0 and x.shape[axis] == beside.shape[axis] > 1:
            x = x.narrow(axis, 0, 1)
    return x


def as_palette(x: Tensor) -> Palette:
    """Of a plain (N, C, H, W) operand that varies from position to position."""
    # A copy, as `cat` keeps it, and the tensor may be written to.
    return spelled_out(x.clone()) if 1 in x.shape[2:] else compress(x)


def aligned(operands: Sequence[Map | Tensor], first: Map) -> tuple[Ids, list[Tensor]]:
    """Each operand as something that broadcasts with a table."""
    parts: list[Any] = []
    axis = first.channel_axis
    for operand in operands:
        if isinstance(operand, Map):
            if operand.channel_axis != axis:
                raise Dense("the operands' axes are in different orders")
            parts.append(operand.palette)
        elif operand.dim() > 4:
            raise Dense("an operand has over four axes")
        elif operand.dim() == 0:
            parts.append(operand)
        else:
            x = one_copy(operand[(None,) * (4 - operand.dim())].movedim(axis, 1), first.palette)
            parts.append(x[:, :, 0, 0] if x[:, :1].numel() == 1 else as_palette(x))
    ids, tables = align([part for part in parts if isinstance(part, Palette)])
    queue = iter(tables)
    return ids, [next(queue) if isinstance(part, Palette) else part for part in parts]


@rule(named(f"{_WITH_IN_PLACE_FORM} {_OTHERS}"), joins=True)
def pointwise(func: Any, *args: Any, **kwargs: Any) -> Map:
    return _apply(func, args, kwargs, bool(kwargs.get("inplace")))


@rule(named(" ".join(f"{name}_" for name in _WITH_IN_PLACE_FORM.split())), writes=True, joins=True)
@rule([Tensor.__ipow__, Tensor.__itruediv__], writes=True, joins=True)
def in_place(func: Any, *args: Any, **kwargs: Any) -> Map:
    return _apply(func, args, kwargs, True)


def _apply(func: Any, args: Sequence[Any], kwargs: dict[str, Any], writes: bool) -> Map:
    values = [*args, *kwargs.values()]
    places = [i for i, value in enumerate(values) if isinstance(value, Map | Tensor)]
    operands = [values[i] for i in places]
    first = next(operand for operand in operands if isinstance(operand, Map))
    if func is torch.where and len(values) == 1:
        raise Dense("indices differ from position to position")
    ids, tables = aligned(operands, first)
    if writes:
        if ids.grid.shape != first.palette.ids.grid.shape:
            raise Dense("the result is larger than the tensor that it is written to")
        if kwargs.get("inplace"):
            values[len(args) + list(kwargs).index("inplace")] = False
        else:
            tables[0] = tables[0].clone()
    for place, table in zip(places, tables, strict=True):
        values[place] = table
    table = func(*values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True)))
    if table is NotImplemented:
        raise Dense("torch does not take the other operand")
    if table.dtype.is_complex or (table.requires_grad and table.element_size() < 4):
        raise Dense(f"the result is {table.dtype}")
    palette = Palette(ids, table)
    if writes:
        return Map(palette, first.layout, first.channel_axis)
    sources = [operand.layout if isinstance(operand, Map) else operand for operand in operands]
    layout = _layout(func, values[0], shape_of(palette, first.channel_axis), table.dtype, sources)
    return Map(palette, layout, first.channel_axis)


def _layout(
    func: Any, first: Any, shape: Sequence[int], dtype: torch.dtype, sources: list[Tensor]
) -> Tensor:
    if func in (Tensor.__rsub__, Tensor.__rpow__):
        sources = sources[::-1]
    power_of_number = func is (Tensor.__rpow__ if isinstance(first, Tensor) else torch.pow)
    if func in _CONTIGUOUS or (power_of_number and len(sources) == 1):
        return layouts.like(shape, dtype)
    if func in _LIKE_A_COPY:
        return layouts.copied(sources[0], torch.preserve_format, dtype)
    scalar = [_SCALAR] if len(sources) < _TENSOR_OPERANDS.get(func, 0) else []
    return layouts.pointwise(shape, dtype, sources + scalar)


_CONTIGUOUS = frozenset(named("masked_fill logsigmoid"))
_LIKE_A_COPY = frozenset(named("hardtanh relu6 nan_to_num"))
# torch makes a tensor of these functions' number, which has a say in the result's strides.
_TENSOR_OPERANDS = {
    **dict.fromkeys(named("add sub mul div subtract multiply divide true_divide"), 2),
    **dict.fromkeys(named("gt ge lt le eq ne __eq__ __radd__ __rsub__ __rmul__"), 2),
    **dict.fromkeys(named("where"), 3),
}
_SCALAR = torch.empty((), device="meta")


def shape_of(palette: Palette, channel_axis: int) -> tuple[int, ...]:
    samples, channels, height, width = shape = palette.shape
    return shape if channel_axis == 1 else (samples, height, width, channels)


def same_positions(input: Map, table: Tensor) -> Map:
    """With the strides of an elementwise result."""
    palette, axis = input.palette.with_table(table), input.channel_axis
    return Map(palette, layouts.pointwise(input.layout.shape, table.dtype, [input.layout]), axis)


@rule([F.prelu, Tensor.prelu])
def prelu(func: Any, input: Map, weight: Tensor) -> Map:
    palette = input.planes.with_table(func(input.planes.table, weight))
    return Map(palette, layouts.pointwise(palette.shape, weight.dtype, [input.layout, _SCALAR]))


@rule([F.dropout, F.dropout2d, F.alpha_dropout, F.feature_alpha_dropout])
def dropout(func: Any, input: Map, p: float, training: bool, inplace: bool = False) -> Map:
    if not 0 <= p <= 1 or (training and p):
        raise Dense("noise differs from position to position")
    return input


@rule([Tensor.contiguous])
def contiguous(func: Any, input: Map, *, memory_format: Any = torch.contiguous_format) -> Map:
    if input.layout.is_contiguous(memory_format=memory_format):
        return input
    return clone(func, input, memory_format=memory_format)


@rule(named("clone"))
def clone(func: Any, input: Map, *, memory_format: Any = torch.preserve_format) -> Map:
    return Map(input.palette, layouts.copied(input.layout, memory_format), input.channel_axis)


@rule([Tensor.to, Tensor.float, Tensor.double, Tensor.type_as, Tensor.cpu])
def cast(func: Any, input: Map, *args: Any, **kwargs: Any) -> Map:
    layout = kwargs.pop("memory_format", torch.preserve_format)
    table = func(input.palette.table, *args, **kwargs)
    if table is input.palette.table and layout in (
        torch.preserve_format,
        memory_format(input.layout),
    ):
        return input
    if not table.is_cpu or table.dtype not in (torch.float32, torch.float64):
        raise Dense("it leaves float32 and float64, or the CPU")
    result = layouts.copied(input.layout, layout, table.dtype)
    return Map(input.palette.with_table(table), result, input.channel_axis)


@rule([torch.zeros_like, torch.ones_like, torch.full_like])
def constant(
    func: Any, input: Map, *args: Any, memory_format: Any = torch.preserve_format, **kwargs: Any
) -> Map:
    table = func(input.palette.table, *args, **kwargs)
    if table.requires_grad or not table.is_cpu or table.is_complex():
        raise Dense("the result needs a gradient, is complex, or leaves the CPU")
    layout = layouts.copied(input.layout, memory_format, table.dtype)
    return Map(input.palette.with_table(table), layout, input.channel_axis)
