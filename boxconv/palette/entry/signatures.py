"""From a call of a torch function to its op. Calls that are alike share one, which is cached."""

import numbers
import operator
from typing import Any

import torch
from torch import Tensor

from ... import core
from .. import layouts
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
_SETTINGS = numbers.Number, torch.dtype, torch.device, torch.memory_format, torch.layout, type(...)
_MOST_CACHED = 2**14
_OF_SLICE = operator.attrgetter("start", "stop", "step")

_ops: dict[Signature, Any] = {}  # or why there is none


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
        layout = value.shape, value.stride(), value.dtype, value.is_cpu, value.is_neg()
        return layout, value._boxconv.lineage is None
    if type(value) is str:
        return (value,)
    parts = _OF_SLICE(value) if type(value) is slice else (value,)
    if not all([part is None or isinstance(part, _SETTINGS) for part in parts]):
        raise Fallback(f"an operand is a {type(value).__name__}")
    return (*map(type, parts), repr(value))


def op_for(rule: Rule, func: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, list[Any]]:
    """What the rule gives, and the call's tensors."""
    signature, tensors = describe(func, args, kwargs)
    found = _ops.get(signature)
    if found is None:
        try:
            found = _apply(rule, Call(func, args, kwargs), tensors)
        except Fallback as refusal:
            found = refusal.args[0]
        except BAD_ARGUMENTS as error:
            found = f"the rule does not take these arguments: {error}"
        if len(_ops) >= _MOST_CACHED:
            forget_ops()
        _ops[signature] = found
    if type(found) is str:
        raise Fallback(found)
    return found, tensors


def forget_ops() -> None:
    _ops.clear()


def _argument(index: int, tensor: Any) -> Argument:
    state = tensor._boxconv if type(tensor) is LazyTensor else None
    if state is not None and state.node is not None:
        return Argument(index, Argument.MAP, state.layout, state.node.op.channel_axis)
    if not tensor.is_cpu or tensor.layout != torch.strided or tensor.is_neg():
        raise Fallback("an operand is sparse, lazily negated, or not on the CPU")
    is_from_input = state is not None and state.lineage is not None
    return Argument(
        index, Argument.FROM_INPUT if is_from_input else Argument.PLAIN, layouts.of(tensor)
    )


def _apply(rule: Rule, call: Call, tensors: list[Tensor]) -> Any:
    arguments = [_argument(*own) for own in enumerate(tensors)]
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
