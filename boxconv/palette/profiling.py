"""What each operation of a call costs, for `report` and the tests, noted only while one listens.

Listening changes nothing in how a call is planned or run.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .ids import Ids


@dataclass
class Record:
    """Of an operation that met a map, or could have made one.

    It is complete only after the call: most operations run long after they were recorded. The time
    of a fused step goes to its first operation.
    """

    operation: str
    seconds: float = 0
    result: Ids | None = None  # if that is a table
    reason: str | None = None  # why torch did it
    expanded: bool = False  # whether a map had to be, for that
    work: int = 0  # the multiply-adds of a dense convolution
    work_left: float = 0  # those of the entries that were computed
    ways: list[str] = field(default_factory=list)  # in which its products were made
    new: Tensor | None = None  # with a memory: true at the positions that were computed

    @property
    def ids(self) -> Tensor | None:
        return None if self.result is None else self.result.grid

    @property
    def entries(self) -> int:
        if self.result is None:
            return 0
        return self.result.count if self.result.is_complete else len(self.result.grid.unique())

    @property
    def unnumbered(self) -> str | None:
        """Why each position of the result has an entry of its own."""
        return self.result.reason if self.result and self.result.numbers is None else None


listeners: list[Callable[[Record], None]] = []
_thread = threading.local()


@contextlib.contextmanager
def listening(listener: Callable[[Record], None]) -> Iterator[None]:
    """Tells of each operation of every call as it is recorded, on that call's own thread."""
    try:
        listeners.append(listener)
        yield
    finally:
        listeners.remove(listener)


def tell(record: Record) -> None:
    for listener in list(listeners):
        listener(record)


def current() -> Record | None:
    return getattr(_thread, "record", None) if listeners else None


def charge(record: Record, work: Callable[..., Any], *args: Any) -> Any:
    """Calls `work`, whose time and products then count for that operation alone."""
    outer, start = current(), time.perf_counter()
    try:
        _thread.record = record
        return work(*args)
    finally:
        _thread.record, seconds = outer, time.perf_counter() - start
        record.seconds += seconds
        if outer is not None:
            outer.seconds -= seconds


def note_product(way: str, entries: int, weight: Tensor) -> None:
    if listeners and (record := current()) is not None:
        record.ways.append(way)
        record.work_left += entries * weight.numel()


def mask_of(shape: tuple[int, ...], places: Tensor | None) -> Tensor:
    """True at those positions, or at all if there is no list."""
    mask = torch.full(shape, places is None, dtype=torch.bool, device="cpu")
    if places is not None:
        mask.view(-1)[places] = True
    return mask
