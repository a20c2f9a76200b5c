"""From a call of a torch function to its op. Calls that are alike share one, which is cached."""

import numbers
import operator
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from .. import layouts
from ..ids import Fallback
from ..op import Argument, Op
from ..ops import Rule
from .calls import Call
from .tensor import LazyTensor

# What a rule raises if torch would refuse the arguments too, or if only torch takes them.
BAD_ARGUMENTS = (
    RuntimeError, TypeError, ValueError, LookupError, ArithmeticError, BufferError, AttributeError
)  # fmt: skip
_PLAIN_VALUES = torch.dtype, torch.device, torch.memory_format, torch.layout, type(...)
_EXACT_VALUES = frozenset([int, bool, str, type(None)])
_MOST_CACHED = 2**14

_OF_SLICE = operator.attrgetter("start", "stop", "step")
_KIND_OF_PLAIN = operator.attrgetter("shape", "dtype", "is_cpu")

_ops: dict[tuple[Any, ...], Any] = {}  # or why there is none


def describe(values: Iterable[Any], key: list[Any], tensors: list[Any]) -> None:
    """Adds to `key` what tells these arguments from all others that torch might treat otherwise.

    It leaves out the values of tensors, and lists those in `tensors`.
    """
    for value in values:
        kind = type(value)
        if kind is Parameter or kind is Tensor:
            key += _KIND_OF_PLAIN(value), value.stride(), value.is_neg()
            tensors.append(value)
        elif kind is LazyTensor:
            state = value._boxconv
            if state.node is None:
                key += _KIND_OF_PLAIN(value), value.stride(), value.is_neg(), state.lineage is None
            else:
                key += state.layout, state.node.op.channel_axis
            tensors.append(value)
        elif kind in _EXACT_VALUES:
            key += kind, value
        elif kind is tuple and len(value) == 2 and type(value[0]) is type(value[1]) is int:
            key.append(value)
        elif kind is float:
            key += kind, value.hex()  # so that -0 differs from 0, and NaN equals itself
        elif isinstance(value, list | tuple):
            key += kind, len(value)
            describe(value, key, tensors)
        elif kind is slice and not any(map(torch.is_tensor, parts := _OF_SLICE(value))):
            key.append(kind)
            describe(parts, key, tensors)
        elif isinstance(value, (numbers.Number, *_PLAIN_VALUES)):
            key += kind, repr(value)
        else:
            raise Fallback(f"an operand is a {kind.__name__}")


def op_for(rule: Rule, func: Any, args: Any, kwargs: dict[str, Any], tensors: list[Any]) -> Any:
    """What the rule gives. It also lists the call's tensors in `tensors`."""
    key = [func, torch.get_default_dtype(), *kwargs]
    describe((*args, *kwargs.values()), key, tensors)
    found = _ops.get(signature := tuple(key))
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
    return found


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
