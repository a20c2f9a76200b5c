"""The three kinds of thing that a memory keeps: numberings, copies of operands, and recipes."""

import copy
import enum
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
_NO_WORDS = torch.empty(0, device="cpu")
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
        self._words = words_in_memory_order(self.tensor)

    def __deepcopy__(self, memo: Any) -> "Copy":
        return copy.copy(self)

    def equals(self, words: Tensor) -> bool:
        threads = kernels.threads_for(words.numel())
        return core.library.palette.same_words(threads, share(words), share(self._words))


def words_in_memory_order(tensor: Tensor) -> Tensor:
    """Of one that is contiguous or channels_last."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.int32)


class Pin(list[int]):
    """While it lives, the entries that were used at the time it holds keep their rows."""


Boxes = list[list[int]] | None  # of a grid, as (top, bottom, left, right). None for all of it.


class Frame(NamedTuple):
    """One call's positions in a numbering."""

    rows: Tensor
    names: Tensor
    distinct: int  # rows. If `boxes` is set, it is an estimate.
    time: int
    serial: int  # which equal frames share
    before: int = -1  # the serial of the frame from which it differs only in `boxes`
    boxes: Boxes = None


class Keeping(enum.IntEnum):
    """Of the words that were numbered, so that the next call looks up only what has changed."""

    NOTHING = 0
    THE_WORDS = 1  # which have to be contiguous, and never to change
    A_COPY = 2


class Numbering(Kept):
    """Gives each distinct key a row and a name: see kernels/cpu/palette/lasting/numbering.h."""

    def __init__(self, key_size: int) -> None:
        super().__init__()
        self.entries = core.library.palette.Numbering(key_size)
        # The last call's words and frame. Its rows outside `boxes` are not yet noted as used.
        self._last: tuple[Tensor, Frame] | None = None
        self._pins: list[weakref.ref[Pin]] = []

    def __deepcopy__(self, memo: Any) -> "Numbering":
        twin = copy.copy(self)
        twin.entries = copy.deepcopy(self.entries)
        twin._last = self._last and (self._last[0].clone(), self._last[1])
        return twin

    def size(self) -> int:
        last = self._last
        frame = 0 if last is None else last[0].nbytes + 2 * last[1].rows.nbytes
        return self._size + self.entries.bytes + frame

    def number(self, words: Tensor, y: Slide, x: Slide, limit: int, keeps: Keeping) -> Frame | None:
        """None if over `limit` are distinct."""
        shape = words.shape[0], y.outputs, x.outputs
        before, latest = self._last or (words, None)
        is_alike = latest and before.shape == words.shape and latest.rows.shape == shape
        last = latest if keeps and is_alike else None
        copies = keeps is Keeping.A_COPY
        if copies:
            self._last = latest and (_NO_WORDS, latest)  # until its words and its frame agree again
            words = (
                words.contiguous() if last else words.clone(memory_format=torch.contiguous_format)
            )
        rows = last.rows.clone() if last else words.new_empty(shape)
        operands = share(words), share(rows), y, x, limit, share(before) if last else None, copies
        fits, boxes = self.entries.number(
            core.isa, kernels.threads_for(8 * rows.numel()), *operands
        )
        if not fits:
            return None
        if last is None or boxes is None:
            self.note_last_frame()
            frame = self.frame_of(rows)
        elif not boxes:
            frame = last._replace(
                time=self.used,
                boxes=last.boxes or [],
                before=-1 if last.boxes is None else last.before,
            )
        else:
            names = last.names.clone()
            gone = self.entries.touch(share(last.rows), boxes, last.time, share(names))
            come = self.entries.touch(share(rows), boxes, self.used, share(names))
            count = max(last.distinct - gone, 0) + come
            frame = Frame(rows, names, count, self.used, next(_serials), last.serial, boxes)
        self._last = (before if copies and last else words, frame) if keeps else None
        return frame

    def frame_of(self, rows: Tensor, time: int | None = None) -> Frame:
        names, time = torch.empty_like(rows), self.used if time is None else time
        count = self.entries.touch(share(rows), None, time, share(names))
        return Frame(rows, names, count, time, next(_serials))

    def note_last_frame(self) -> None:
        """Before anything goes by when its entries were used."""
        if self._last is not None and (last := self._last[1]).boxes is not None:
            count = self.frame_of(last.rows, last.time).distinct
            self._last = self._last[0], last._replace(distinct=count, before=-1, boxes=None)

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
        self.note_last_frame()
        last, self._last = self._last, None
        self.entries.forget_before(time)
        if last is not None and last[1].time >= time:
            self._last = last

    def shrink(self, rows: int, tables: list["Stored"]) -> None:
        """The tables go first, into rows that are free, so that it may be interrupted anywhere."""
        if self.pinned_times() or rows == self.entries.rows:
            return
        if (moves := self.entries.moves_into(rows)) is not None:
            self.note_last_frame()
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
        self.frame = -2  # the serial of one for which all rows are valid

    def size(self, rows: int = 0) -> int:
        """Once it has at least that many."""
        return self.values.size_with(rows) + self.held.size_with(rows)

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
