"""The nodes that a call records. Nothing here computes anything."""

from collections.abc import Callable, Sequence
from typing import Any

from .op import Op
from .profiling import Record
from .workspace import Operands


def nobody() -> None:
    return None


class Node:
    """One use of an op. It is *pending* until its step has run, and then has its `palette`."""

    __slots__ = (
        "__weakref__",
        "checkout",
        "frame",
        "holder",
        "inputs",
        "is_private",
        "kept",
        "op",
        "operands",
        "palette",
        "record",
    )

    def __init__(
        self, op: Op, inputs: Sequence["Node"], operands: Operands, checkout: Any = None
    ) -> None:
        self.op, self.inputs, self.operands = op, inputs, operands
        self.checkout = checkout  # of the memory that is to keep its result, if any
        self.kept: Any = None  # what that memory has for it, if there was room
        self.frame: Any = None  # of that memory, which `kept` belongs to
        self.holder: Callable[[], Any] = nobody  # a weak reference to a placeholder's state
        self.palette: Any = None  # None again once nothing can read it any more
        # Whether its table is outside the arena and unshared, and so can become the user's tensor.
        self.is_private = False
        self.record: Record | None = None  # while a profiler listens

    @property
    def is_live(self) -> bool:
        """Whether the user's code can still ask for its result."""
        holder = self.holder()
        return holder is not None and holder.node is self
