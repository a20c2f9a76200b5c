"""A model's memory. Things are found by what they are, never by their place in a pass."""

import copy
import itertools
import numbers
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ... import core
from .. import kernels
from ..ids import Dense
from .kept import Copy, Kept, Numbering, Recipe, Stored, words_in_memory_order

Thing = TypeVar("Thing", bound=Kept)

_LOOKALIKES = 8  # operands that are kept though they agree in the values that their key has
_LAST_NAME = 2**30  # past which a numbering starts anew, as names have 31 bits
_MOST_PATCHES, _PATCH = 2048, 70  # and the bytes of each
_PLAIN_VALUES = (int, float, bool, str, bytes, type(None), torch.dtype)


def checked_budget(memory: Any) -> int:
    if isinstance(memory, bool) or not isinstance(memory, numbers.Real):
        raise TypeError(f"memory must be a number of bytes, such as 2**30, got {memory!r}")
    size: Any = memory
    if not (size == 0 or 1 <= size < 2**64):
        raise ValueError(f"memory must be a number of bytes, from 0 to 2**64, got {memory!r}")
    return int(size)


class Memory:
    """Pickles name this class, and hold only its budget. Hold `lock` to use what it keeps."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.clear()
        _memories.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.budget,)

    def clear(self) -> None:
        self.lock = threading.RLock()
        self.kept: OrderedDict[Hashable, Kept] = OrderedDict()  # by first use in their last frame
        self.clock = 1  # counts frames
        self.grown = 0  # bytes of tables, in this frame
        self.is_crowded = False  # whether a table was not kept, for want of room
        self.records: dict[Hashable, Any] = {}  # for `visits`
        self.patches: dict[int, None] = {}  # hashes of parts of inputs, the latest last

    def rehearsal(self) -> "Memory":
        """A copy with all that is kept, for a call that must leave no trace."""
        twin = Memory(self.budget)
        with self.lock:
            twin.kept.update(zip(self.kept, copy.deepcopy([*self.kept.values()]), strict=True))
            twin.clock, twin.patches = self.clock, dict(self.patches)
            twin.records = {key: copy.copy(record) for key, record in self.records.items()}
        return twin

    def size(self) -> int:
        return sum([thing.size() for thing in self.kept.values()]) + len(self.patches) * _PATCH

    def note_patches(self, own: set[int]) -> int:
        """Counts those that it knew."""
        most = min(_MOST_PATCHES, self.budget // (32 * _PATCH))
        with self.lock:
            patches = self.patches
            seen = sum(patches.pop(patch, False) is None for patch in own)
            for patch in list(itertools.islice(patches, max(len(patches) + len(own) - most, 0))):
                del patches[patch]
            patches.update(dict.fromkeys(itertools.islice(own, most)))
        return seen

    def drop(self, key: Hashable) -> None:
        """Always safe: whoever still uses the thing holds it."""
        self.kept[key].is_dropped = True
        del self.kept[key]

    def _find(self, key: Hashable, kind: Callable[..., Thing], *arguments: Any) -> Thing:
        thing: Any = self.kept.get(key)
        if thing is None or thing.is_dropped:
            thing = kind(*arguments)
            thing.born, self.kept[key] = self.clock, thing
        if thing.used != self.clock:
            thing.used = self.clock
            self.kept.move_to_end(key)
        return thing

    def numbering(self, key_size: int, *key: Hashable) -> Numbering:
        key = Numbering, key_size, *key
        if self._find(key, Numbering, key_size).entries.last_name > _LAST_NAME:
            self.drop(key)
        return self._find(key, Numbering, key_size)

    def recipe(self, numbering: Numbering, *key: Hashable) -> Recipe:
        size = sum([len(part) for part in key if type(part) is bytes])
        with self.lock:
            return self._find((numbering.serial, *key), Recipe, numbering, size)

    def copy_of(self, tensor: Tensor) -> Copy:
        if tensor.dtype not in kernels.TABLE_TYPES or not tensor.numel() or tensor.is_neg():
            raise Dense("an operand cannot be remembered")
        if tensor.dim() != 4 or not tensor.is_contiguous(memory_format=torch.channels_last):
            tensor = tensor.contiguous()
        values = words_in_memory_order(tensor)
        sample = core.library.palette.sample_words(core.share(values))
        family = Copy, tensor.shape, tensor.stride(), tensor.dtype, sample
        with self.lock:
            ages = []
            for place in range(_LOOKALIKES):
                known: Any = self.kept.get((family, place))
                if known is not None and known.equals(values):
                    return self._find((family, place), Copy, tensor)
                ages.append(0 if known is None else known.used)
            key = family, ages.index(min(ages))
            if key in self.kept:
                self.drop(key)
            return self._find(key, Copy, tensor)

    def frozen(self, values: Any) -> tuple[list[Any], list[Hashable]]:
        """The operands as they are now and will stay, and what stands for them in a key."""
        operands: list[Any] = []
        key: list[Hashable] = []
        part: Hashable
        for value in values:
            if isinstance(value, Tensor):
                own = self.copy_of(value)
                value, part = own.tensor, (Copy, own.serial)
            elif type(value) in (tuple, list, torch.Size):
                items, parts = self.frozen(value)
                value, part = tuple(items), (tuple, tuple(parts))
            elif type(value) is slice:
                part = slice, tuple(self.frozen((value.start, value.stop, value.step))[1])
            elif type(value) is bytes or callable(value):
                part = value
            elif type(value) in _PLAIN_VALUES:
                part = repr(value)  # which tells 1 from 1.0, and 0.0 from -0.0
            else:
                raise Dense("an operand cannot be remembered")
            operands.append(value)
            key.append(part)
        return operands, key

    def table_of(self, recipe: Recipe, channels: int, dtype: torch.dtype) -> Stored:
        """One that is not kept lasts as long as its map, which bounds a call's peak too."""
        stored = recipe.stored or Stored(channels, dtype)
        recipe.row_size = channels * dtype.itemsize + 4
        growth = stored.size(recipe.numbering.entries.rows) - stored.size()
        fits = self.grown + growth <= self.budget
        self.is_crowded |= recipe.deserves_a_table and not fits
        recipe.stored = stored if recipe.deserves_a_table and fits else None
        self.grown += growth if recipe.stored else 0
        return stored


Memory.__module__ = "boxconv.palette.acceleration"  # where pickles look for it
_memories: weakref.WeakSet[Memory] = weakref.WeakSet()


def _after_fork() -> None:
    """Another thread may have been halfway through a change, and will never finish it here."""
    for memory in _memories:
        if memory.lock.acquire(blocking=False):
            memory.lock.release()
        else:
            memory.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
