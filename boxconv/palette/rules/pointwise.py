"""Deterministic functions of each position by itself, which act on the table alone."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import memory_format
from ...layer.dispatch.modes import needs_gradient
from .. import costs, kernels, layouts
from ..ids import Dense
from ..kernels import Operation, Stage
from ..maps import Map
from ..palette import Palette, aligned, compress, spelled_out
from .registry import named, rule
from .stages import ACTIVATIONS, activation, name_of, staged, takes_stages

_WITH_IN_PLACE_FORM = """relu leaky_relu elu selu celu hardtanh threshold sigmoid tanh abs neg exp
    expm1 log log1p log2 log10 sqrt rsqrt square reciprocal sin cos erf sign floor ceil round clamp
    clip clamp_min clamp_max nan_to_num add sub mul div true_divide pow addcmul addcdiv lerp
    masked_fill subtract multiply divide negative atan sinh cosh exp2 trunc"""
_OTHERS = """relu6 gelu silu mish hardswish hardsigmoid softplus softsign logsigmoid tanhshrink
    hardshrink softshrink maximum minimum where gt ge lt le eq ne isnan logical_not
    logical_and logical_or __radd__ __rsub__ __rmul__ __rtruediv__ __rdiv__ __pow__ __rpow__ __eq__
    __invert__ __and__ __or__"""

_OPERANDS = Map, Tensor, numbers.Number, str, type(None)


def one_copy(x: Tensor, beside: Palette) -> Tensor:
    """Undoes `expand` on an (N, C, H, W) operand, where the map will broadcast it again."""
    for axis in 0, 2, 3:
        if x.stride(axis) == 0 and x.shape[axis] == beside.shape[axis] > 1:
            x = x.narrow(axis, 0, 1)
    return x


def as_palette(x: Tensor) -> Palette:
    """Of a plain (N, C, H, W) operand that varies from position to position."""
    # A copy, as `cat` keeps it, and the tensor may be written to.
    return (
        spelled_out(x.clone())
        if 1 in x.shape[2:]
        else compress(x, costs.of_pooling(x.shape[1], 9), False)
    )


def _palette_or_row(operand: Tensor, beside: Map) -> Palette | Tensor:
    if operand.shape == (1, beside.palette.channels, 1, 1) and beside.channel_axis == 1:  # a gate
        return operand.view(1, -1)
    if operand.dim() > 4:
        raise Dense("an operand has over four axes")
    if operand.dim() < 4:
        operand = operand[(None,) * (4 - operand.dim())]
    x = one_copy(operand if beside.channel_axis == 1 else operand.movedim(3, 1), beside.palette)
    if x.numel() == x.shape[1]:
        return x.reshape(1, -1)
    palette = beside.palette
    if costs.leaves_to_torch(palette.channels, x.shape[2] * x.shape[3]) and not palette.learns:
        raise Dense("torch is faster with a thin map and a large plain operand")
    return as_palette(x)


def _parts(operands: Sequence[Map | Tensor], first: Map) -> list[Palette | Tensor]:
    """Each operand as a palette, or as something that broadcasts with any table."""
    parts: list[Palette | Tensor] = []
    for operand in operands:
        if isinstance(operand, Map):
            if operand.channel_axis != first.channel_axis:
                raise Dense("the operands' axes are in different orders")
            parts.append(operand.palette)
        else:
            parts.append(operand if operand.dim() == 0 else _palette_or_row(operand, first))
    return parts


@rule(named(f"{_WITH_IN_PLACE_FORM} {_OTHERS}"), joins=True)
def pointwise(func: Any, *args: Any, **kwargs: Any) -> Map:
    return _apply(func, args, kwargs, bool(kwargs.get("inplace")))


@rule(named(" ".join(f"{name}_" for name in _WITH_IN_PLACE_FORM.split())), writes=True, joins=True)
@rule([Tensor.__ipow__, Tensor.__itruediv__], writes=True, joins=True)
def in_place(func: Any, *args: Any, **kwargs: Any) -> Map:
    return _apply(func, args, kwargs, True)


@functools.lru_cache(maxsize=4096, typed=True)
def _activation(
    func: Any, layout: Tensor, channels: int, writes: bool, /, *args: Any, **kwargs: Any
) -> tuple[Stage, Tensor]:
    """Its stage, and its result's layout."""
    name, dtype = name_of(func), layout.dtype
    stage = activation(func, dtype, channels, *args, **kwargs)
    return stage, layout if writes else _layout(name, True, tuple(layout.shape), dtype, layout)


def _apply(func: Any, args: Sequence[Any], kwargs: dict[str, Any], writes: bool) -> Map:
    if name_of(func) in ACTIVATIONS and args and type(args[0]) is Map:
        palette, layout, axis, _ = args[0]
        if takes_stages(palette):
            try:
                stage, layout = _activation(
                    func, layout, palette.channels, writes, *args[1:], **kwargs
                )
            except (TypeError, OverflowError):
                pass
            else:
                return Map(palette.then(stage), layout, axis)
    return _arithmetic(func, args, kwargs, writes)


def _arithmetic(func: Any, args: Sequence[Any], kwargs: dict[str, Any], writes: bool) -> Map:
    palette = staged(func, args, kwargs, _palette_or_row)
    if writes and palette is not None and palette.shape == args[0].palette.shape:
        return Map(palette, args[0].layout, args[0].channel_axis)
    operands = [x for x in (*args, *kwargs.values()) if isinstance(x, (Map, Tensor))]
    first = operands[0] if type(operands[0]) is Map else next(x for x in operands if type(x) is Map)
    if palette is None:
        palette = _on_tables(func, args, kwargs, first, writes)
    if writes:
        if (palette.shape[0], *palette.shape[2:]) != (
            first.palette.shape[0],
            *first.palette.shape[2:],
        ):
            raise Dense("the result is larger than the tensor that it is written to")
        return Map(palette, first.layout, first.channel_axis)
    sources = [x.layout if isinstance(x, Map) else layouts.of(x) for x in operands]
    shape, leads = shape_of(palette, first.channel_axis), bool(args) and args[0] is operands[0]
    return Map(
        palette, _layout(name_of(func), leads, shape, palette.dtype, *sources), first.channel_axis
    )


def _on_tables(
    func: Any, args: Sequence[Any], kwargs: dict[str, Any], first: Map, writes: bool
) -> Palette:
    values = [*args, *kwargs.values()]
    places = [i for i, value in enumerate(values) if isinstance(value, Map | Tensor)]
    if func is torch.where and len(values) == 1:
        raise Dense("indices differ from position to position")
    if not all(isinstance(value, _OPERANDS) for value in values):
        raise Dense("an operand is neither a tensor nor a number")
    for place, part in zip(places, _parts([values[i] for i in places], first), strict=True):
        values[place] = part
    if in_place := kwargs.get("inplace"):
        values[len(args) + list(kwargs).index("inplace")] = False
    places = [i for i in places if isinstance(values[i], Palette)]
    palettes = [values[i] for i in places]
    others = tuple(None if isinstance(value, Palette) else value for value in values)
    call = func, others, tuple(kwargs), tuple(places), writes and not in_place
    if all(palette is palettes[0] for palette in palettes):
        return palettes[0].mapped(_on_rows, *call)
    ids, tables = aligned(palettes)
    return Palette(ids, _on_rows(tables, *call))


def _on_rows(
    tables: Tensor | list[Tensor], func: Any, others: Any, names: Any, places: Any, writes: bool
) -> Tensor:
    """The tables go to those places among the `others`, of which the last are given by name."""
    values, count = list(others), len(others) - len(names)
    for i, place in enumerate(places):
        values[place] = tables if isinstance(tables, Tensor) else tables[i]
    if writes:
        values[places[0]] = values[places[0]].clone()
    table = func(*values[:count], **dict(zip(names, values[count:], strict=True)))
    if table is NotImplemented:
        raise Dense("torch does not take the other operand")
    if table.dtype.is_complex or (table.requires_grad and table.element_size() < 4):
        raise Dense(f"the result is {table.dtype}")
    return table


@functools.lru_cache(maxsize=4096)
def _layout(
    name: str, tensor_leads: bool, shape: tuple[int, ...], dtype: torch.dtype, *sources: Tensor
) -> Tensor:
    if name in ("rsub", "rpow"):
        sources = sources[::-1]
    power_of_number = name == ("rpow" if tensor_leads else "pow") and len(sources) == 1
    if power_of_number or name in ("masked_fill", "logsigmoid", "log_sigmoid"):
        return layouts.like(shape, dtype)
    if name in ("hardtanh", "relu6", "nan_to_num"):
        return layouts.copied(sources[0], torch.preserve_format, dtype)
    scalar = [_SCALAR] if len(sources) < _TENSOR_OPERANDS.get(name, 0) else []
    return layouts.pointwise(shape, dtype, [*sources, *scalar])


# torch makes a tensor of these functions' number, which has a say in the result's strides.
_BINARY = "add sub mul div subtract multiply divide true_divide gt ge lt le eq ne radd rsub rmul"
_TENSOR_OPERANDS = dict.fromkeys(_BINARY.split(), 2) | {"where": 3}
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
    palette = input.planes
    fits = (
        weight.dim() == 1
        and weight.numel() in (1, palette.channels)
        and weight.dtype == palette.dtype
    )
    if fits and takes_stages(palette) and not needs_gradient(weight):
        slopes = kernels.constants(weight) * (palette.channels // weight.numel())
        palette = palette.then(Stage(Operation.LEAKY, slopes))
    else:
        palette = palette.mapped(func, weight)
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
    layout = kwargs.pop("memory_format", None) or torch.preserve_format
    empty = torch.empty(0, dtype=input.palette.dtype, device="cpu")
    same_order = layout in (torch.preserve_format, memory_format(input.layout))
    if same_order and func(empty, *args, **kwargs) is empty:
        return input
    table = func(input.palette.table, *args, **kwargs)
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
