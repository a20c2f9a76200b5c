"""Ids that last: each position holds a row of a numbering, which also has rows of other frames."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import share
from .. import costs
from ..ids import Dense, Ids
from ..kernels import MOST_POSITIONS, Slide
from .kept import Boxes, Frame, Keeping, Numbering
from .store import Memory

_ANCESTORS = 8  # layers between the two ends of a residual connection, at most


class Missing(NamedTuple):
    """The entries that a table lacks."""

    ids: Ids  # which has -1 at all other positions
    places: Tensor  # a position for each
    rows: Tensor  # and its row


class LastingIds(Ids):
    """As `Ids`, it numbers only the entries of this frame, and only when a rule asks."""

    def __init__(self, memory: Memory, numbering: Numbering, frame: Frame, known: int) -> None:
        """`known` is the last name that the numbering had given before."""
        samples, height, width = frame.rows.shape
        self.shape, self.positions = (samples, height, width), samples * height * width
        self.memory, self.numbering, self.pin = memory, numbering, numbering.pin()
        self.frame, self.rows, self.names = frame, frame.rows, frame.names
        added = numbering.entries.last_name - known
        self._rough_count = min(max(frame.distinct, added), self.positions)
        self.known_share = 1 - added / self._rough_count
        # The maps whose entry at a position follows from this one's, and by what way.
        self.token = object()
        self.determines: dict[object, Hashable] = {self.token: ()}

    def missing(self, held: Tensor, boxes: Boxes = None) -> Missing | None:
        local = torch.empty_like(self.rows)
        found = self.numbering.entries.missing(
            share(self.rows), boxes, *map(share, (self.names, held, local))
        )
        if found is None:
            return None
        places, rows = map(torch.from_numpy, found.T.copy())
        return Missing(Ids(self.shape, len(found), local), places, rows)

    @functools.cached_property
    def present(self) -> Missing:
        with self.memory.lock:
            found = self.missing(self.rows.new_zeros(self.numbering.entries.rows))
        assert found is not None
        return found

    @property
    def numbers(self) -> Tensor | None:  # type: ignore[override]
        return self.present.ids.numbers

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.present.ids.count

    @property
    def rough_count(self) -> int:
        return self._rough_count

    def moved(self, move: Callable[[Tensor], Tensor]) -> "LastingIds":
        rows = move(self.rows[:, None])[:, 0].contiguous()
        if not 0 < rows.numel() <= MOST_POSITIONS:
            raise Dense("the map is empty, or too large for 32-bit ids")
        with self.memory.lock:
            frame, known = self.numbering.frame_of(rows), self.numbering.entries.last_name
            ids = LastingIds(self.memory, self.numbering, frame, known)
        ids.known_share = self.known_share
        return ids

    def windows(self, y: Slide, x: Slide, channels: int) -> "LastingIds":
        if y == (self.shape[1], 1, 1, 1, 0) and x == (self.shape[2], 1, 1, 1, 0):
            return self
        key = self.numbering.serial, y[1:], x[1:]
        ids = number(self.memory, self.names.unsqueeze(1), y, x, key, channels)
        if ids.shape == self.shape and _holds_its_position(y) and _holds_its_position(x):
            ids._inherit(self, 0)
        return ids

    def _inherit(self, source: "LastingIds", place: int) -> None:
        for token, way in list(source.determines.items())[:_ANCESTORS]:
            self.determines.setdefault(token, (self.numbering.serial, place, way))


def _holds_its_position(slide: Slide) -> bool:
    tap, rest = divmod(slide.pad, slide.dilation)
    return slide.stride == 1 and rest == 0 and tap < slide.taps


def number(
    memory: Memory,
    words: Tensor,
    y: Slide,
    x: Slide,
    key: Hashable,
    channels: int,
    keeps: Keeping = Keeping.THE_WORDS,
) -> LastingIds:
    key_size, positions = y.taps * x.taps * words.shape[1], words.shape[0] * y.outputs * x.outputs
    if not 0 < positions <= MOST_POSITIONS:
        raise Dense("the map is empty, or too large for 32-bit ids")
    limit = costs.most_remembered(key_size, positions, channels)
    with memory.lock:
        numbering = memory.numbering(key_size, key)
        known = numbering.entries.last_name
        frame = numbering.number(words, y, x, limit, keeps)
        if frame is None:
            raise Dense("its windows would take more memory than its result")
        return LastingIds(memory, numbering, frame, known)


def number_positions(
    memory: Memory, words: Tensor, key: Hashable, keeps: Keeping = Keeping.THE_WORDS
) -> LastingIds:
    y, x = Slide(words.shape[2]), Slide(words.shape[3])
    return number(memory, words, y, x, key, words.shape[1], keeps)


def align(maps: Sequence[LastingIds]) -> LastingIds:
    """Ids that determine those of all the maps, which have one shape."""
    for ids in maps:
        if all(other.token in ids.determines for other in maps):
            return ids
    key = "aligned", tuple(ids.numbering.serial for ids in maps)
    common = number_positions(maps[0].memory, torch.stack([ids.names for ids in maps], 1), key)
    for place, ids in enumerate(maps):
        common.determines[ids.token] = (common.numbering.serial, place, ())
    for place, ids in enumerate(maps):
        common._inherit(ids, place)
    return common
