"""From a call of a torch function to its op. Calls that are alike share one, which is cached."""

import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import core
from .. import layouts, plan
from ..ids import Fallback
from ..op import Argument, Op
from ..ops import Rule
from .calls import Call
from .tensor import PLAIN_TYPES, LazyTensor

Signature = tuple[Any, ...]

# What a rule raises if torch would refuse the arguments too, or if only torch takes them.
BAD_ARGUMENTS = (
    RuntimeError, TypeError, ValueError, LookupError, ArithmeticError, BufferError, AttributeError
)  # fmt: skip
# Their `repr` tells all their values apart. That of a subclass need not.
_SETTINGS = (
    int, float, complex, bool, type(None), type(...),
    torch.dtype, torch.device, torch.memory_format, torch.layout,
)  # fmt: skip
_MOST_CACHED_BYTES = 32 << 20
_OF_SLICE = operator.attrgetter("start", "stop", "step")

_ops: dict[Signature, Any] = {}  # or why there is none
_cached_bytes = 0


def describe(func: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Signature, list[Any]]:
    """What tells a call from all others that torch might treat otherwise, and its tensors.

    It leaves out the values of tensors. It raises one of `BAD_ARGUMENTS` for some of them.
    """
    text, tensors, others = core.library.palette.describe(PLAIN_TYPES, args, kwargs)
    signature = func, text, torch.get_default_dtype(), *kwargs
    for value in others:
        if type(value) is LazyTensor and (state := value._boxconv).node is not None:
            signature += state.layout, state.node.op.channel_axis
        else:
            signature += _described(value)
    return signature, tensors


def _described(value: Any) -> Signature:
    if type(value) is LazyTensor:
        return value.shape, value.stride(), value.dtype, value.is_cpu, value.is_neg()
    if type(value) is str:
        return (value,)
    parts = _OF_SLICE(value) if type(value) is slice else (value,)
    settings = [part.item() if isinstance(part, np.number | np.bool_) else part for part in parts]
    if not all([type(setting) in _SETTINGS for setting in settings]):
        raise Fallback(f"an operand is a {type(value).__name__}")
    return (*map(type, parts), repr(settings))


def op_for(
    rule: Rule, func: Any, args: Any, kwargs: dict[str, Any], operands_vary: bool
) -> tuple[Any, list[Any]]:
    """What the rule gives, and the call's tensors. See `Argument.FROM_INPUT` for the flag."""
    global _cached_bytes
    signature, tensors = describe(func, args, kwargs)
    if operands_vary and any([type(x) is Tensor for x in tensors]):
        signature += ("operands vary",)
    found = _ops.get(signature)
    if found is None:
        arguments = [_argument(i, tensor, operands_vary) for i, tensor in enumerate(tensors)]
        try:
            found = _apply(rule, Call(func, args, kwargs), arguments)
        except Fallback as refusal:
            found = refusal.args[0]
        except BAD_ARGUMENTS as error:
            found = f"the rule does not take these arguments: {error}"
        if _cached_bytes > _MOST_CACHED_BYTES:
            forget_ops()
        _ops[signature] = found
        _cached_bytes += sum(map(_rough_bytes, found if type(found) is list else [found]))
    if type(found) is str:
        raise Fallback(found)
    return found, tensors


def _rough_bytes(op: Any) -> int:
    """An op is some Python objects, and may hold a few numbers for each row, column and channel."""
    if not isinstance(op, Op):
        return 1024
    return 2048 + 16 * sum(op.layout.shape) + sum(map(_rough_bytes, op.inputs))


def forget_ops() -> None:
    global _cached_bytes
    _ops.clear()
    plan.forget_plans()  # which hold ops
    _cached_bytes = 0


def _argument(index: int, tensor: Any, may_vary: bool) -> Argument:
    state = tensor._boxconv if type(tensor) is LazyTensor else None
    if state is not None and state.node is not None:
        return Argument(index, Argument.MAP, state.layout, state.node.op.channel_axis)
    if not tensor.is_cpu or tensor.layout != torch.strided or tensor.is_neg():
        raise Fallback("an operand is sparse, lazily negated, or not on the CPU")
    kind = Argument.FROM_INPUT if may_vary and type(tensor) is Tensor else Argument.PLAIN
    return Argument(index, kind, layouts.of(tensor))


def _apply(rule: Rule, call: Call, arguments: list[Argument]) -> Any:
    maps = [x for x in arguments if x.is_map]
    if call.kwargs.get("out") is not None:
        raise Fallback("it writes to `out`")
    if not (maps or rule.enters):
        raise Fallback("it meets no map")
    if not rule.joins and maps not in ([], arguments[:1]):
        raise Fallback("an operand other than the input is compressed")
    func, args, kwargs = call.on(arguments)
    with torch.no_grad():
        result = rule.apply(func, *args, **kwargs)
    ops = [x for x in (result if isinstance(result, list) else [result]) if isinstance(x, Op)]
    if not rule.reads_types and any(len(op.arguments()) < len(arguments) for op in ops):
        raise Fallback("a size or a setting is given by a tensor")
    return result
