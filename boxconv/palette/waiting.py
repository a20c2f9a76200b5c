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


class Joining(functools.partial[Tensor]):
    """A kernel that only copies, which costs no more than reading its result would."""


class Waiting:
    __slots__ = ("depth", "followers", "holder", "step", "value")

    def __init__(self, value: Any, holder: Any = None) -> None:
        self.value = value  # the table, or its kernel, or the table before it and the last stage
        self.depth = self.followers = 0
        # The palette, while anyone can still read it.
        self.holder: Callable[[], Any] = _nobody if holder is None else weakref.ref(holder)
        self.step = ledger.current() if ledger.listeners else None
        if type(value) is tuple:
            before = value[0]
            before.followers += 1
            self.depth = before.depth + 1

    def table(self) -> Tensor:
        if isinstance(self.value, Tensor):
            return self.value
        kernel, stages, first = self.pending()
        self.value = first.charged(self._run, kernel, stages, first)
        self.depth = 0
        return self.value

    def charged(self, work: Callable[..., Tensor], *args: Any) -> Tensor:
        """Calls `work`, on the account of the step that made this table."""
        return work(*args) if self.step is None else ledger.charge(self.step, work, *args)

    def kernel(self) -> Any:
        """That its stages follow, or else the table that they start from."""
        value = self.value
        while type(value) is tuple:
            value = value[0].value
        return value

    def pending(self) -> tuple[Any, Stages, "Waiting"]:
        """The kernel that is still to run, its stages, and the table for which it was given."""
        value, first = self.value, self
        stages: tuple[Stage, ...] = ()
        while type(value) is tuple:
            before, stage = value
            value, stages = before.value, (stage, *stages)
            if isinstance(value, Tensor) or first._shares(before):
                value = self._copying(before.table())
            else:
                first = before
        return value, stages, first

    @property
    def has_other_readers(self) -> bool:
        """Besides the follower that asks."""
        return self.followers > 1 or self.holder() is not None

    def _shares(self, before: Any) -> bool:
        """What others may read too is computed by itself, or it would be computed twice."""
        return before.has_other_readers and type(before.value) is not Joining

    def _copying(self, table: Tensor) -> Any:
        return functools.partial(kernels.join, [(table, None)], table.shape[0])

    def _run(self, kernel: Any, stages: Stages, first: Any) -> Tensor:
        return kernel(stages)


def _nobody() -> None:
    return None
