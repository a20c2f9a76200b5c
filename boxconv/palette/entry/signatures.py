"""From a call of a torch function to its op. Calls that are alike share one, which is cached."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .. import layouts
from ..ids import Fallback
from ..op import Argument, Op
from ..ops import Rule
from .calls import Call

# What a rule raises if torch would refuse the arguments too, or if only torch takes them.
BAD_ARGUMENTS = (
    RuntimeError, TypeError, ValueError, LookupError, ArithmeticError, BufferError, AttributeError
)  # fmt: skip
_PLAIN_VALUES = torch.dtype, torch.device, torch.memory_format, torch.layout, type(...)
_MOST_CACHED = 2**14

# Of a tensor: its `Argument.kind`, and then its layout and channel axis if it is a map, or else
# its shape, strides and dtype.
Description = tuple[Any, ...]

_ops: dict[tuple[Any, ...], Any] = {}  # or why there is none


def describe(
    values: Iterable[Any], key: list[Any], of_tensor: Callable[[Tensor], Description]
) -> None:
    """Adds to `key` what tells these arguments from all others that torch might treat otherwise."""
    for value in values:
        kind = type(value)
        if kind is int or value is None or kind is str:
            key.append(value)
        elif isinstance(value, Tensor):
            key.append(of_tensor(value))
        elif kind is tuple and len(value) == 2 and type(value[0]) is type(value[1]) is int:
            key.append(value)
        elif kind is bool:
            key += kind, value
        elif kind is float:
            key += kind, value.hex()  # so that -0 differs from 0, and NaN equals itself
        elif isinstance(value, list | tuple):
            key += kind, len(value)
            describe(value, key, of_tensor)
        elif kind is slice:
            key.append(kind)
            describe((value.start, value.stop, value.step), key, _refuse)
        elif isinstance(value, (numbers.Number, *_PLAIN_VALUES)):
            key += kind, repr(value)
        else:
            raise Fallback(f"an argument is a {kind.__name__}")


def _refuse(_: Tensor) -> Description:
    raise Fallback("a slice is given by a tensor")


def op_for(key: tuple[Any, ...], rule: Rule, call: Call, descriptions: list[Description]) -> Any:
    """What the rule gives. `descriptions` are those of the call's tensors."""
    found = _ops.get(key)
    if found is None:
        try:
            found = _apply(rule, call, descriptions)
        except Fallback as refusal:
            found = refusal.args[0]
        except BAD_ARGUMENTS as error:
            found = f"the rule does not take these arguments: {error}"
        if len(_ops) >= _MOST_CACHED:
            forget_ops()
        _ops[key] = found
    if type(found) is str:
        raise Fallback(found)
    return found


def forget_ops() -> None:
    _ops.clear()


def _argument(index: int, description: Description) -> Argument:
    kind, *rest = description
    return Argument(index, kind, *(rest if kind == Argument.MAP else [layouts.strided(*rest)]))


def _apply(rule: Rule, call: Call, descriptions: list[Description]) -> Any:
    arguments = [_argument(*own) for own in enumerate(descriptions)]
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
