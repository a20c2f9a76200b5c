"""A model's memory: frames, each an input and all that was computed from it."""

import copy
import functools
import math
import numbers
from collections import deque
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .kept import Kept

_MOST_FRAMES = 256  # each call looks at them all
_MOST_EVICTED = 64  # frames whose glances are remembered
_FIRST_ALLOWANCE = 16 << 20  # bytes
_GLANCE = 512  # values of an input by which the most similar frame is found


def checked_budget(memory: Any) -> int:
    if isinstance(memory, bool) or not isinstance(memory, numbers.Real):
        raise TypeError(f"memory must be a number of bytes, such as 2**30, got {memory!r}")
    size: Any = memory
    if not (size == 0 or 1 <= size < 2**64):
        raise ValueError(f"memory must be a number of bytes, from 0 to 2**64, got {memory!r}")
    return int(size)


def checked_tolerance(tolerance: Any, budget: int) -> float:
    if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real):
        raise TypeError(f"tolerance must be a number, such as 0.1, got {tolerance!r}")
    share: Any = tolerance
    if not 0 <= share < 2**1000:
        raise ValueError(f"tolerance must be finite, and 0 or more, got {tolerance!r}")
    if share and not budget:
        raise ValueError(f"tolerance={tolerance!r} needs a memory, such as memory=2**30")
    return float(share)


class Frame:
    """Whoever runs on a frame has taken it out of its memory, and so has it to themselves."""

    def __init__(self, kind: Hashable, pixels: Tensor, source: Kept) -> None:
        self.kind = kind  # of the inputs that it can serve
        self.pixels = pixels  # the kept input
        self.glance = glance_at(pixels)
        self.source = source  # which is made of its pixels
        self.steps: dict[Hashable, Kept] = {}  # of its latest call, in the order that they ran
        self.earlier: dict[Hashable, Kept] = {}  # during a call: those that it has yet to reach
        self.nbytes = 0

    def count_bytes(self) -> None:
        results = self.source, *self.steps.values(), *self.earlier.values()
        self.nbytes = self.pixels.nbytes + self.glance.nbytes + sum([x.nbytes for x in results])


class Memory:
    """Pickles name this class, and hold only its settings.

    It needs no lock, as a frame goes out and comes back by one operation on a dict. A call that
    fails never returns its frames, so neither an interrupt nor a fork leaves anything stale.
    """

    def __init__(self, budget: int, tolerance: float = 0.0) -> None:
        self.budget, self.tolerance = budget, tolerance
        self.frames: dict[Frame, Frame] = {}  # the latest last
        # Fresh pages cost as much as a light network does. So frames of scenes that may never come
        # back share this many bytes, and the memory grows past that only for one that has.
        self.allowance = min(_FIRST_ALLOWANCE, budget)
        self._evicted: deque[tuple[Hashable, Any]] = deque(
            maxlen=_MOST_EVICTED
        )  # kinds and glances

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.budget, self.tolerance) if self.tolerance else (self.budget,)

    def size(self) -> int:
        return sum([frame.nbytes for frame in self.frames.copy()])

    def rehearsal(self) -> "Memory":
        """A copy with all that is kept, for a call that must leave no trace."""
        twin = Memory(self.budget, self.tolerance)
        twin.allowance = self.allowance
        for frame in self.frames.copy():
            if self.frames.pop(frame, None) is not None:
                own = copy.deepcopy(frame)
                twin.frames[own], self.frames[frame] = own, frame
        return twin

    def take_most_like(self, kind: Hashable, glance: Any, is_one_position: bool) -> Frame | None:
        """None if all show another scene. Starting from one would save nothing, and lose it."""
        frames = [frame for frame in self.frames.copy() if frame.kind == kind][::-1]
        for i in _alike([frame.glance for frame in frames], glance, is_one_position):
            if self.frames.pop(frames[i], None) is not None:
                return frames[i]
        return None

    def has_evicted(self, kind: Hashable, glance: Any, is_one_position: bool) -> bool:
        return bool(
            _alike(
                [own for key, own in self._evicted.copy() if key == kind], glance, is_one_position
            )
        )

    def evict_to(self, nbytes: float) -> int:
        """What was used least lately goes first. Gives the bytes that remain."""
        frames = list(self.frames.copy())
        size = sum([frame.nbytes for frame in frames])
        for i, frame in enumerate(frames):
            if size <= nbytes and len(frames) - i <= _MOST_FRAMES:
                break
            if self.frames.pop(frame, None) is not None:
                self._evicted.append((frame.kind, frame.glance))
            size -= frame.nbytes
        return size


class Checkout:
    """The frames that one call has taken from a memory, or has begun."""

    def __init__(self, memory: Memory) -> None:
        self.memory, self.tolerance = memory, memory.tolerance
        self.frames: list[Frame] = []
        self.may_grow = True  # past the memory's allowance
        self._held = 0  # bytes, of these frames
        self._others = math.inf  # at least the bytes of those that stayed in the memory

    def take(self, frame: Frame) -> None:
        frame.steps, frame.earlier = {}, frame.steps
        self.frames.append(frame)
        self._held += frame.nbytes

    def admit(self, nbytes: int) -> bool:
        """Makes room for so many more bytes, or says that there is none."""
        budget = self.memory.budget
        if self._held + nbytes > budget:
            for frame in self.frames:  # most likely they are of weights that have changed
                frame.earlier = {}
                frame.count_bytes()
            self._held = sum([frame.nbytes for frame in self.frames])
            if self._held + nbytes > budget:
                return False
        self._held += nbytes
        room = budget if self.may_grow else self.memory.allowance
        if self._others and self._held + self._others > room:
            self._others = self.memory.evict_to(room - self._held)
        return True

    def close(self) -> None:
        """Returns the frames. No node may use their results after this."""
        room, frames = self.memory.budget, self.frames
        self.frames, self._held, self._others = [], 0, math.inf
        self.may_grow = True
        for frame in frames:
            frame.earlier = {}
            frame.count_bytes()
            while frame.nbytes > room and frame.steps:  # a table with ids may have grown
                frame.nbytes -= frame.steps.popitem()[1].nbytes
            if frame.nbytes <= room:
                room -= frame.nbytes
                self.memory.frames[frame] = frame
        self.memory.allowance = max(self.memory.allowance, self.memory.evict_to(self.memory.budget))


def _alike(glances: list[Any], glance: Any, is_one_position: bool) -> list[int]:
    """The indices of those that show the same scene, the most similar first.

    A map of one position, such as a gate, is measured against its own length.
    """
    if not glances:
        return []
    differences = np.array(glances) - glance
    distances = np.square(differences).mean(1)
    variance = np.square(glance).mean() if is_one_position else glance.var()
    is_alike = (distances <= variance) | ((differences != 0).mean(1) < 0.05)
    return [i for i in np.argsort(distances, kind="stable") if is_alike[i]]


@functools.lru_cache(maxsize=64)
def _glanced_places(size: int) -> Tensor:
    return torch.from_numpy(np.sort(np.random.default_rng(0).integers(size, size=_GLANCE)))


def glance_at(pixels: Tensor) -> Any:
    """Some values of a dense tensor, finite and small enough to square."""
    size = pixels.numel()
    values = pixels.as_strided((size,), (1,)).index_select(0, _glanced_places(size)).numpy()
    return np.fmax(np.fmin(values, 1e30), -1e30, dtype=np.float64)
