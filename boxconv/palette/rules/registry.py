"""The table of rules.

A rule is called as `apply(func, *args, **kwargs)`, with a `Map` for each compressed tensor. It
gives a new `Map`, a plain tensor, or its first operand if torch would, or else raises `Dense`.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


class Rule(NamedTuple):
    apply: Callable[..., Any]
    writes: bool = False  # to its first operand
    views: bool = False  # its first operand. It gives (palette, channel axis), or a list of those.
    enters: bool = False  # it also takes a plain input and compresses it, and takes a `visit`
    joins: bool = False  # any operand may be a map, not just the first
    empty_results: int = 0  # that follow the real one, in a tuple
    repeat: Callable[..., Tensor] | None = None  # the dense step without its side effects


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


_rehearsed: dict[tuple[Any, ...], tuple[int, int, int]] = {}


def _described(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.shape, value.dtype, value.tolist() if value.dtype == torch.int64 else None
    return repr(value)  # 2.0 equals 2, and torch takes only one of them


def rehearse(func: Any, layout: Tensor, *args: Any, **kwargs: Any) -> tuple[int, int, int]:
    """The result's channels, height and width. torch checks the arguments, on an empty batch."""
    key = func, layout.shape, layout.dtype, *map(_described, (*args, kwargs))
    if (size := _rehearsed.get(key)) is None:
        empty = torch.empty((0, *layout.shape[1:]), dtype=layout.dtype, device="cpu")
        if len(_rehearsed) > 4096:
            _rehearsed.clear()
        size = _rehearsed[key] = func(empty, *args, **kwargs).shape[1:]
    return size
