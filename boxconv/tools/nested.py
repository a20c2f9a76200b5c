"""Reaches the tensors inside a model's arguments and outputs."""

import copy
import dataclasses
import functools
from collections import deque
from collections.abc import Callable
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """A copy of nested tuples, lists, dicts and dataclasses, with each tensor replaced."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple):
        items = [map_tensors(function, item) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(type(value), "_make", type(value))(items)
    if isinstance(value, dict | list | deque):
        result = copy.copy(value)
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if (new := map_tensors(function, item)) is not item:
                result[key] = new
        return result
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        instance = copy.copy(value)
        for field in dataclasses.fields(value):
            if hasattr(value, field.name):
                new = map_tensors(function, getattr(value, field.name))
                object.__setattr__(instance, field.name, new)  # it may be frozen
        return instance
    return value


def tensors_in(value: Any) -> list[Tensor]:
    """The tensors that `map_tensors` reaches, in its order."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, value)
    return found


def cloned(value: Any) -> Any:
    """A copy for code that may work in place. A tensor that occurs twice stays one tensor."""
    return map_tensors(functools.cache(lambda tensor: tensor.clone()), value)
