"""The three kinds of thing that a memory keeps: numberings, copies of operands, and recipes."""

import copy
import itertools
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import core
from ...core import share
from .. import kernels
from ..kernels import Slide
from .blocks import Block

_serials = itertools.count()
_BOOKKEEPING = 1000  # bytes of Python objects for each


class Kept:
    """Keys name it by its serial. No other ever has that, so what is dropped cannot be mistaken."""

    born = used = 0  # on the memory's clock
    is_dropped = False

    def __init__(self, size: int = 0) -> None:
        self.serial, self._size = next(_serials), size + _BOOKKEEPING

    @property
    def is_new(self) -> bool:
        return self.born == self.used

    def size(self) -> int:
        return self._size


class Copy(Kept):
    """Of a weight. A write leaves no trace on a tensor, so its bits are compared at every call."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor.nbytes)
        self.tensor = tensor.detach().clone()
        self._words = in_memory_order(self.tensor).view(torch.int32)

    def __deepcopy__(self, memo: Any) -> "Copy":
        return copy.copy(self)

    def equals(self, values: Tensor) -> bool:
        words = values.view(torch.int32)
        threads = kernels.threads_for(len(words))
        return core.library.palette.same_words(threads, share(words), share(self._words))


def in_memory_order(tensor: Tensor) -> Tensor:
    """Of one that is contiguous or channels_last."""
    return tensor.as_strided((tensor.numel(),), (1,))


class Pin(list[int]):
    """While it lives, the entries that were used at the time it holds keep their rows."""


class _Frame(NamedTuple):
    words: Tensor
    grid: Tensor
    time: int


class Numbering(Kept):
    """Gives each distinct key a row and a name, as kernels/cpu/palette/lasting/numbering.h tells."""

    def __init__(self, key_size: int) -> None:
        super().__init__()
        self.entries = core.library.palette.Numbering(key_size)
        self._last: _Frame | None = None
        self._pins: list[weakref.ref[Pin]] = []

    def __deepcopy__(self, memo: Any) -> "Numbering":
        twin = copy.copy(self)
        twin.entries = copy.deepcopy(self.entries)
        return twin

    def size(self) -> int:
        last = self._last
        frame = 0 if last is None else last.words.nbytes + last.grid.nbytes
        return self._size + self.entries.bytes + frame

    def number(self, words: Tensor, y: Slide, x: Slide, limit: int, keeps: bool) -> Tensor | None:
        """Each window's row. If it `keeps` the words, the next call looks up only what changed."""
        grid, last = words.new_empty((len(words), y.outputs, x.outputs)), self._last
        alike = keeps and last and (last.words.shape, last.grid.shape) == (words.shape, grid.shape)
        before = (share(last.words), share(last.grid)) if last and alike else None
        operands = share(words), share(grid), y, x, limit, before
        if not self.entries.number(core.isa, kernels.threads_for(8 * grid.numel()), *operands):
            return None
        self._last = _Frame(words, grid, self.used) if keeps else None
        return grid

    def find_or_add(self, keys: Tensor) -> Tensor:
        rows = keys.new_empty(len(keys))
        self.entries.find_or_add(kernels.threads_for(keys.numel()), share(keys), share(rows))
        return rows

    def pin(self) -> Pin:
        pin = Pin([self.used])
        self._pins = [*(other for other in self._pins if other() is not None), weakref.ref(pin)]
        return pin

    def pinned_times(self) -> list[int]:
        return [pin[0] for reference in self._pins if (pin := reference()) is not None]

    def forget_before(self, time: int) -> None:
        time = min([time, *self.pinned_times()])
        last, self._last = self._last, None
        self.entries.forget_before(time)
        if last is not None and last.time >= time:
            self._last = last

    def shrink(self, rows: int, tables: list["Stored"]) -> None:
        """The tables go first, into rows that are free, so that it may be interrupted anywhere."""
        if self.pinned_times() or rows == self.entries.rows:
            return
        if (moves := self.entries.moves_into(rows)) is not None:
            self._last = None
            for table in tables:
                table.move(self.entries.rows, *torch.from_numpy(moves).T)
        self.entries.shrink(rows)
        for table in tables:
            table.cut(rows)


class Stored:
    """A row for each of a numbering's. It is valid if `held` has the name that the row has now."""

    def __init__(self, channels: int, dtype: torch.dtype) -> None:
        self.values, self.held = Block(channels, dtype), Block(1, torch.int32)

    def size(self, rows: int = 0) -> int:
        """Once it has at least that many."""
        return sum(max(block.size, block.size_for(rows)) for block in (self.values, self.held))

    def move(self, rows: int, sources: Tensor, targets: Tensor) -> None:
        values, held = self.values.first(rows), self.held.first(rows)
        kernels.join([(values, sources)], len(sources), [kernels.placing(values, targets)])
        held[targets] = held[sources]

    def cut(self, rows: int) -> None:
        for block in self.held, self.values:
            if block.size > block.size_for(rows):
                block.resize(rows)


class Recipe(Kept):
    """How a numbering's entries get their values: a function, its operands, and other recipes.

    Its key holds all of those. Only a recipe whose values are read gets a table.
    """

    def __init__(self, numbering: Numbering, size: int) -> None:
        super().__init__(size)
        self.numbering = numbering
        self.stored: Stored | None = None
        self.row_size = 0  # in bytes, once its values were read
        self.work = 0.0  # that a row saves
        self.deserves_a_table = True  # in a memory that is too small for all

    def size(self) -> int:
        return self._size if self.stored is None else self._size + self.stored.size()
