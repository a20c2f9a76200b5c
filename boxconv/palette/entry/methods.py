"""What pickles of formats 2 to 4 name, where an accelerated model's method was stored by itself."""

from types import MethodType
from typing import Any

from torch import nn


def _method(module: nn.Module, name: str, replaced: Any = None, *_: Any) -> Any:
    return replaced or MethodType(getattr(type(module), name), module)


Entrance = Exit = _method
