"""A table that is computed only when something reads it.

Until then, the norms, activations and sums that follow it are added as stages, which its kernel
applies while each value is in the cache. It holds only copies and tables, which never change.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor

from . import kernels, ledger
from .kernels import Stage, Stages

Kernel = Callable[[Stages], Tensor]


class Waiting:
    __slots__ = ("depth", "followers", "holder", "step", "value")

    def __init__(self, value: "Tensor | Kernel | tuple[Waiting, Stage]", depth: int = 0) -> None:
        self.value = value  # the table, or its kernel, or the table before it and the last stage
        self.depth, self.followers = depth, 0
        self.holder: Callable[[], Any] = _nobody  # the palette, while anyone can still read it
        self.step = ledger.current()

    def then(self, stage: Stage) -> "Waiting":
        self.followers += 1
        return Waiting((self, stage), 1 if isinstance(self.value, Tensor) else self.depth + 1)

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
            # What others may read too is computed by itself, or it would be computed twice.
            if isinstance(value, Tensor) or before.followers > 1 or before.holder() is not None:
                table = before.table()
                value = functools.partial(kernels.join, [(table, None)], len(table))
            else:
                first = before
        self.value = (
            value(stages) if first.step is None else ledger.charge(first.step, value, stages)
        )
        return self.value


def _nobody() -> None:
    return None
