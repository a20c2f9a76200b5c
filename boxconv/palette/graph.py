"""The nodes that a call records. Nothing here computes anything."""

from collections.abc import Callable, Sequence
from typing import Any

from .op import Op
from .profiling import Record
from .workspace import Operands


class Node:
    """One use of an op. It is *pending* until its step has run, and then has its `palette`."""

    __slots__ = (
        "holder", "inputs", "is_private", "kept", "memory", "op", "operands", "palette", "record"
    )  # fmt: skip

    def __init__(
        self,
        op: Op,
        inputs: Sequence["Node"],
        operands: Operands,
        memory: Any = None,
        record: Record | None = None,
    ) -> None:
        self.op, self.inputs, self.operands = op, inputs, operands
        self.palette: Any = None  # None again once nothing can read it any more
        self.holder: Callable[[], Any] = Node.nobody  # a weak reference to a placeholder's state
        self.is_private = False  # whether its table is torch's own, and nothing else has read it
        self.memory = memory  # that is to keep its result
        self.kept: Any = None  # what the memory has for it, if there was room
        self.record = record  # while a profiler listens

    @staticmethod
    def nobody() -> None:
        return None

    @property
    def is_live(self) -> bool:
        """Whether the user's code can still ask for its result."""
        holder = self.holder()
        return holder is not None and holder.node is self
