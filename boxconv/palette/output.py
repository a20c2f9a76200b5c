"""A step's result before its kernel has run, so that its epilogue can still grow."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from . import kernels
from .epilogue import Operation, Rows, Stage, Stages
from .ids import align
from .kernels import Shape
from .palette import Palette


def _finished(table: Tensor, stages: Stages) -> Tensor:
    return kernels.join([(table, None)], table.shape[0], stages) if stages else table


class Output:
    """`kernel(*args, stages)` gives its table. With `places`, it has their rows, and no ids."""

    __slots__ = ("args", "ids", "kernel", "places", "stages")

    def __init__(
        self, ids: Any, places: Tensor | None, kernel: Callable[..., Tensor], *args: Any
    ) -> None:
        self.ids, self.places, self.kernel, self.args = ids, places, kernel, args
        self.stages: list[Stage] = []

    @staticmethod
    def of(ids: Any, table: Tensor, places: Tensor | None = None) -> "Output":
        """Of a table that is there already."""
        return Output(ids, places, _finished, table)

    @staticmethod
    def of_rows(ids: Any, parts: Sequence[Rows], places: Tensor | None) -> "Output":
        """Of rows that are taken from tables, and laid side by side."""
        count = ids.count if places is None else places.numel()
        return Output(ids, places, kernels.join, parts, count)

    def table(self) -> Tensor:
        return self.kernel(*self.args, self.stages)

    def palette(self) -> Palette:
        return Palette(self.ids, self.kernel(*self.args, self.stages))

    def combine(self, operation: Operation, other: Palette, shape: Shape) -> None:
        """Adds a sum or a product with another map to the epilogue. `shape` is the result's."""
        if self.places is not None:
            rows = other.rows_at(shape, self.places)
        elif other.ids.count == 1 and self.ids.shape == shape:
            rows = other.table, None
        else:
            ids, (own, others) = align([self.ids, other.ids])
            if own is not None:  # the other map tells more positions apart, so the kernel ends here
                self.kernel, self.args = kernels.join, ([(self.table(), own)], ids.count)
                self.ids, self.stages = ids, []
            rows = other.table, others
        self.stages.append(Stage(operation, b"", rows))

    def plus(self, other: "Output") -> "Output":
        """Of the same shape and places."""
        if self.places is None:
            self.combine(Operation.ADD, other.palette(), self.ids.shape)
        else:
            self.stages.append(Stage(Operation.ADD, b"", (other.table(), None)))
        return self
