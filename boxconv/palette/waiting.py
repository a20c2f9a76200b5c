"""A table that is computed only when something reads it.

Until then, the norms, activations and sums that follow it are added as stages, which its kernel
applies while each value is in the cache. It holds only copies and tables, which never change.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from . import kernels, ledger
from .kernels import Stage, Stages

Kernel = Callable[[Stages], Tensor]
Kind = TypeVar("Kind", bound="Waiting")


class Waiting:
    __slots__ = ("depth", "followers", "holder", "step", "value")

    def __init__(self, value: Any, depth: int = 0) -> None:
        self.value = value  # the table, or its kernel, or the table before it and the last stage
        self.depth, self.followers = depth, 0
        self.holder: Callable[[], Any] = _nobody  # the palette, while anyone can still read it
        self.step = ledger.current() if ledger.listeners else None

    def then(self: Kind, stage: Stage) -> Kind:
        self.followers += 1
        return type(self)((self, stage), 1 if self.is_done else self.depth + 1)

    @property
    def is_done(self) -> bool:
        return isinstance(self.value, Tensor)

    def held_by(self, holder: Any) -> None:
        self.holder = weakref.ref(holder)

    def table(self) -> Tensor:
        value, stages, first = self.value, list[Stage](), self
        if isinstance(value, Tensor):
            return value
        while type(value) is tuple:
            before, stage = value
            stages.insert(0, stage)
            value = before.value
            if isinstance(value, Tensor) or first._shares(before):
                value = self._copying(before.table())
            else:
                first = before
        if first.step is None:
            self.value = self._run(value, stages, first)
        else:
            self.value = ledger.charge(first.step, self._run, value, stages, first)
        return self.value

    def _shares(self, before: Any) -> bool:
        """What others may read too is computed by itself, or it would be computed twice."""
        return before.followers > 1 or before.holder() is not None

    def _copying(self, table: Tensor) -> Any:
        return functools.partial(kernels.join, [(table, None)], table.shape[0])

    def _run(self, kernel: Any, stages: Stages, first: Any) -> Tensor:
        return kernel(stages)


def _nobody() -> None:
    return None
