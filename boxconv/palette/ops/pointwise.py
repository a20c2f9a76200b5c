"""Deterministic functions of each position by itself, which act on the table alone."""

import contextlib
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import costs, epilogue, kernels, layouts
from ..epilogue import ACTIVATIONS, Operation, Stage
from ..ids import Fallback
from ..kernels import TABLE_TYPES
from ..op import Argument, Op, Value
from .registry import name_of, named, rule
from .rowwise import Row, Rowwise, as_row
from .sources import OperandSource

_WITH_IN_PLACE_FORM = """relu leaky_relu elu selu celu hardtanh threshold sigmoid tanh abs neg exp
    expm1 log log1p log2 log10 sqrt rsqrt square reciprocal sin cos erf sign floor ceil round clamp
    clip clamp_min clamp_max nan_to_num add sub mul div true_divide pow addcmul addcdiv lerp
    masked_fill subtract multiply divide negative atan sinh cosh exp2 trunc"""
_OTHERS = """relu6 gelu silu mish hardswish hardsigmoid softplus softsign logsigmoid tanhshrink
    hardshrink softshrink maximum minimum where gt ge lt le eq ne isnan logical_not
    logical_and logical_or __radd__ __rsub__ __rmul__ __rtruediv__ __rdiv__ __pow__ __rpow__ __eq__
    __invert__ __and__ __or__"""

_OPERANDS = Value, numbers.Number, str, type(None)
# The stages of arithmetic: with constants, and with another map.
_ARITHMETIC = {
    **dict.fromkeys(("add", "radd"), (Operation.SHIFT, Operation.ADD)),
    **dict.fromkeys(("mul", "rmul"), (Operation.SCALE, Operation.MULTIPLY)),
    **dict.fromkeys(("div", "idiv"), (Operation.DIVIDE, None)),
}


@rule(named(f"{_WITH_IN_PLACE_FORM} {_OTHERS}"), joins=True)
def pointwise(func: Any, *args: Any, **kwargs: Any) -> Op:
    return _pointwise(func, args, kwargs, bool(kwargs.get("inplace")))


@rule(named(" ".join(f"{name}_" for name in _WITH_IN_PLACE_FORM.split())), writes=True, joins=True)
@rule([Tensor.__ipow__, Tensor.__itruediv__], writes=True, joins=True)
def in_place(func: Any, *args: Any, **kwargs: Any) -> Op:
    return _pointwise(func, args, kwargs, True)


def _pointwise(func: Any, args: Sequence[Any], kwargs: dict[str, Any], writes: bool) -> Op:
    given = *args, *kwargs.values()
    if func is torch.where and len(given) == 1:
        raise Fallback("indices differ from position to position")
    if not all(isinstance(value, _OPERANDS) for value in given):
        raise Fallback("an operand is neither a tensor nor a number")
    tensors = [value for value in given if isinstance(value, Value)]
    first, name = next(x for x in tensors if x.is_map), name_of(func)

    def layout_of(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        if not writes:
            leads = bool(args) and args[0] is tensors[0]
            return _layout(name, leads, shape, dtype, *(x.layout for x in tensors))
        if shape != first.layout.shape:
            raise Fallback("the result is larger than the tensor that it is written to")
        return first.layout

    args = [_operand(value, first) for value in args]
    kwargs = {key: _operand(value, first) for key, value in kwargs.items()}
    copies_first = writes and not kwargs.get("inplace")
    kwargs |= {"inplace": False} if kwargs.get("inplace") else {}
    op = Rowwise(func, args, kwargs, layout_of, first.channel_axis, copies_first)
    if op.dtype in TABLE_TYPES and all(x.dtype == op.dtype for x in tensors):
        with contextlib.suppress(TypeError, OverflowError):  # it goes without a stage
            op.with_stage(_stage(op, name, args, kwargs))
    return op


def _operand(value: Any, beside: Value) -> Any:
    """A tensor as a map, or as something that broadcasts with any table."""
    if not isinstance(value, Value):
        return value
    if not isinstance(value, Argument) or value.is_map:
        if value.channel_axis != beside.channel_axis:
            raise Fallback("the operands' axes are in different orders")
        return value
    # What comes from the input must be a map, for a tolerance to hold its changes back.
    is_constant = value.kind != Argument.FROM_INPUT or value.dtype != beside.dtype
    if is_constant and value.layout.dim() == 0:
        return value
    source = OperandSource(value, beside)
    if is_constant and source.positions == 1:
        return Row(value, source.channels)
    if costs.leaves_to_torch(beside.channels, source.shape[1] * source.shape[2]):
        raise Fallback("torch is faster with a thin map and a large plain operand")
    return source


def _stage(op: Rowwise, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """For `Rowwise.with_stage`. Raises `TypeError` if there is none."""
    if any(x.channels != op.channels for x in op.inputs):
        raise TypeError
    if name in ACTIVATIONS and args and args[0] is op.inputs[0]:
        return ACTIVATIONS[name](op.dtype, op.channels, *args[1:], **kwargs)
    if name not in _ARITHMETIC or len(args) != 2 or kwargs:
        raise TypeError
    with_constants, with_map = _ARITHMETIC[name]
    if with_map is None and (len(op.inputs) == 2 or args[0] is not op.inputs[0]):
        raise TypeError
    if len(op.inputs) == 2:
        return with_map
    if op.operands:
        return _for_each_channel, with_constants, op.channels
    number = args[1] if args[0] is op.inputs[0] else args[0]
    return Stage(with_constants, epilogue.numbers(op.dtype, number) * op.channels)


def _for_each_channel(values: Tensor, operation: Operation, channels: int) -> Stage:
    return Stage(operation, kernels.constants(as_row(values, channels)))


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


@rule([F.prelu, Tensor.prelu])
def prelu(func: Any, input: Argument, weight: Argument) -> Op:
    input.require_planes()

    def layout_of(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return layouts.pointwise(shape, dtype, [input.layout, _SCALAR])

    op = Rowwise(func, (input, weight), None, layout_of)
    return op.with_stage((_for_each_channel, Operation.LEAKY, op.channels))
