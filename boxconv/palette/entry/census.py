"""Notices that a model's parts were replaced, fast enough to ask at each call."""

import weakref
from itertools import chain
from typing import Any

from torch import nn

from ... import internals


class Census:
    """Of a module's parts, at any depth. An empty one is out of date."""

    def __init__(self, module: nn.Module | None = None) -> None:
        modules = [] if module is None else module.modules()
        self._holders: list[Any] = [own for m in modules if (own := internals.parts_by_name(m))]
        # Weak, so that a part can be freed. Its address could pass to the one that replaces it.
        self._parts = None if module is None else self._now()

    def _now(self) -> list[Any]:
        parts = chain.from_iterable([own.values() for own in self._holders])
        return [None if part is None else weakref.ref(part) for part in parts]

    def is_current(self) -> bool:
        return self._now() == self._parts
