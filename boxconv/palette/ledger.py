"""What each step of a pass costs, for `report` and the tests, noted only while one listens."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass
class Step:
    """An operation that met a table, or could have made one.

    Its table may be computed during a later step, so it is complete only after the pass.
    """

    operation: str
    seconds: float = 0
    ids: Tensor | None = None  # of a result that is a table
    entries: int = 0
    reason: str | None = None  # why torch did it
    expanded: bool = False  # whether a table had to be, for that
    unnumbered: str | None = None  # why each position of the result has an entry of its own
    work: int = 0  # the multiply-adds of a dense convolution
    work_left: float = 0  # those of the entries that were computed
    ways: list[str] = field(default_factory=list)  # in which its products were made
    new: Tensor | None = None  # with a memory: true at the positions whose entry was computed


listeners: list[Callable[[Step], None]] = []
_thread = threading.local()


@contextlib.contextmanager
def logging(listener: Callable[[Step], None]) -> Iterator[None]:
    """Tells of each step of every pass, on the pass's own thread."""
    try:
        listeners.append(listener)
        yield
    finally:
        listeners.remove(listener)


def current() -> Step | None:
    return getattr(_thread, "step", None) if listeners else None


def charge(step: Step, work: Callable[..., Any], *args: Any) -> Any:
    """Calls `work`, whose time and products then count for that step alone."""
    outer, start = current(), time.perf_counter()
    try:
        _thread.step = step
        return work(*args)
    finally:
        _thread.step, seconds = outer, time.perf_counter() - start
        step.seconds += seconds
        if outer is not None:
            outer.seconds -= seconds


def note_product(way: str, entries: int, weight: Tensor) -> None:
    if listeners and (step := current()) is not None:
        step.ways.append(way)
        step.work_left += entries * weight.numel()


def note_new(shape: tuple[int, ...], missing: Tensor | None) -> None:
    """`missing` is negative at the positions whose entry was remembered. None if all were."""
    if (step := current()) is not None:
        if step.new is None or step.new.shape != shape:
            step.new = torch.zeros(shape, dtype=torch.bool, device="cpu")
        if missing is not None:
            step.new = step.new | (missing >= 0)
