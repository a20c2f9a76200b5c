"""The table of rules.

A rule is called as `apply(func, *args, **kwargs)`, with an `Argument` for each tensor. It gives an
`Op`, or its first argument if torch would, or else raises `Fallback`. It sees no values, so its
answer is cached.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ids import Fallback
from ..op import Value

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, slots=True)
class Rule:
    apply: Callable[..., Any]
    writes: bool = False  # to its first operand
    views: bool = False  # its first operand. It may give a list of ops.
    enters: bool = False  # it also takes a plain input, and makes a map of that
    joins: bool = False  # any operand may be a map, not just the first
    reads_types: bool = False  # and no values, of its other tensors
    empty_results: int = 0  # that follow the real one, in a tuple
    repeat: Callable[..., Tensor] | None = None  # the dense step without its side effects
    # For the few calls that depend on values: takes the real one, and gives another to record.
    rewrite: Callable[..., tuple[Any, tuple[Any, ...]]] | None = None


RULES: dict[Any, Rule] = {}
# Functions that read only the shape and dtype of the argument at this place.
TEMPLATES: dict[Any, int] = {
    **{getattr(Tensor, f"new_{name}"): 0 for name in ("empty", "zeros", "ones", "full", "tensor")},
    **dict.fromkeys([Tensor.to, Tensor.type_as, Tensor.expand_as], 1),
    **dict.fromkeys([Tensor.view_as, Tensor.reshape_as], 1),
}


def named(names: str) -> list[Any]:
    """Every function and method that has one of the names."""
    found = {
        name: [vars(torch).get(name), vars(F).get(name), getattr(Tensor, name, None)]
        for name in names.split()
    }
    assert all(map(any, found.values())), found
    return [func for funcs in found.values() for func in funcs if callable(func)]


def rule(funcs: Iterable[Any], **traits: Any) -> Callable[[Function], Function]:
    def register(apply: Function) -> Function:
        for func in funcs:
            RULES[func] = Rule(apply, **traits)
        return apply

    return register


def pair(value: Any) -> tuple[int, int]:
    values = value if isinstance(value, list | tuple) else (value,)
    return int(values[0]), int(values[-1])


def name_of(func: Any) -> str:
    """The same for a function, a method, an operator and their in-place forms."""
    return func.__name__.partition(".")[0].strip("_")


class Like(NamedTuple):
    """In a rehearsal, a tensor of ones."""

    shape: tuple[int, ...]
    dtype: torch.dtype


class Rehearsed(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    is_input: bool  # whether torch gave back its first argument


def empty_batch(input: Value) -> Like:
    return Like((0, *input.layout.shape[1:]), input.dtype)


_rehearsed: dict[Any, Rehearsed] = {}


def rehearse(func: Any, *args: Any, **kwargs: Any) -> Rehearsed:
    """Has torch check the arguments, and say what comes out. Give maps as something small."""
    values = [
        Like(tuple(x.layout.shape), x.dtype) if isinstance(x, Value) else x
        for x in (*args, *kwargs.values())
    ]
    # As text, since 2.0 equals 2, and torch may take only one of them.
    key = func, repr(values), *kwargs, torch.get_default_dtype()
    if (found := _rehearsed.get(key)) is None:
        values = [
            torch.ones(x.shape, dtype=x.dtype, device="cpu") if type(x) is Like else x
            for x in values
        ]
        result = func(*values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True)))
        if not isinstance(result, Tensor) or not result.is_cpu or result.requires_grad:
            raise Fallback("the result is no tensor on the CPU, or is a leaf")
        if len(_rehearsed) > 4096:
            _rehearsed.clear()
        found = _rehearsed[key] = Rehearsed(tuple(result.shape), result.dtype, result is values[0])
    return found
