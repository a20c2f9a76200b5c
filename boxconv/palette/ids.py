"""Which entry of a table each position of a map holds.

Two positions with the same receptive field have the same channels, whatever the weights. Entries
are merged by how they were computed, never by their values, which keeps gradients exact.
"""

import weakref
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from . import costs, kernels
from .caching import cached
from .kernels import MOST_POSITIONS, Shape, Slide


class Fallback(Exception):
    """torch has to do this operation. The argument says why, for `report`."""


class Refusal(Fallback):
    """Numbering would not pay. At least `share` of the windows are distinct."""

    def __init__(self, reason: str, share: float) -> None:
        super().__init__(reason)
        self.share = share


class Ids:
    """They never change. Without a grid, each position is an entry of its own.

    Such a map is *unnumbered*: its table is just the map in channels-last order. Ids are *complete*
    if every entry is held somewhere, which a crop or a memory's update may spoil.
    """

    reason: str | None = None  # why it is unnumbered, or why nothing repeats in it
    least_share = 0.0  # of distinct windows, as far as is known of an unnumbered map

    def __init__(
        self, shape: Shape, count: int, numbers: Tensor | None = None, is_complete: bool = True
    ) -> None:
        self.is_complete = is_complete
        self.shape, self.count, self.numbers = shape, count, numbers  # int32, of that shape
        self.positions = shape[0] * shape[1] * shape[2]
        if not 0 < self.positions <= MOST_POSITIONS:
            raise Fallback("the map is empty, or too large for 32-bit ids")

    @cached
    def grid(self) -> Tensor:
        if self.numbers is not None:
            return self.numbers
        return torch.arange(self.count, dtype=torch.int32, device="cpu").view(self.shape)

    @property
    def for_moving(self) -> tuple[Tensor | None, Shape, int]:
        """As `kernels.move_ids` takes them."""
        return self.numbers, self.shape, self.count

    @property
    def share(self) -> float:
        return self.count / self.positions

    @cached
    def weights(self) -> Tensor:
        """The number of positions that hold each entry, as a float64 column."""
        ones = self.grid.new_ones((), dtype=torch.float64).expand(self.grid[:, None].shape)
        return kernels.sum_by_id(ones, self.grid, self.count)

    @cached
    def _numbered(self) -> "weakref.WeakValueDictionary[object, Windows]":
        """Branches that share their ids share the numbering too."""
        return weakref.WeakValueDictionary()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_numbered"}

    def number(
        self, y: Slide, x: Slide, work: float, channels: int, strict: bool, most: float
    ) -> "Windows":
        """The ids of this map's windows, if that pays. `work` is one window's, as in `costs`."""
        if self.numbers is None:
            raise Refusal(self.reason or "its input is unnumbered", self.least_share)
        if (found := self._numbered.get((y, x))) is not None:
            return found
        words, positions = y.taps * x.taps, self.shape[0] * y.outputs * x.outputs
        limit = min(costs.most_distinct(work, words, max(positions, 1)), most)
        if strict and most == 1 and costs.keeps_ids(self.share, work, positions):
            limit = 1
        known = max(self.share, self.least_share)
        if limit <= 0:
            least = costs.least_to_number(work, words)
            reason = f"to repay a search, {positions} positions are too few; the limit is {least}"
            raise Refusal(reason if least else "its windows are too large to repay a search", known)
        if known > limit:
            raise Refusal(f"{known:.0%} of its input is distinct; the limit is {limit:.0%}", known)
        grid = self.numbers[:, None]
        if words > costs.LARGE_WINDOW:
            busy = kernels.probe(grid, max(y.taps, x.taps), (y.stride, x.stride), False)
            if busy > (most := costs.most_hashed(work, words)):
                reason = f"{busy:.0%} of its windows, of {words} taps, would be hashed"
                raise Refusal(f"{reason}; the limit is {most:.0%}", 0)
        limit = min(limit, costs.most_windows(words, positions, channels) / max(positions, 1))
        found = self._numbered[y, x] = number(grid, y, x, limit)
        return found

    def unnumbered_at(self, shape: Shape) -> "Ids":
        ids = unnumbered(shape)
        ids.reason, ids.least_share = self.reason or "its input is unnumbered", self.least_share
        return ids


class Windows(Ids):
    """Ids that were given to the distinct windows of another map."""

    def __init__(self, grid: Tensor, windows: Tensor) -> None:
        samples, height, width = grid.shape
        super().__init__((samples, height, width), len(windows), grid)
        self.windows = windows  # for each id, the other map's ids in reading order


def unnumbered(shape: Shape, refusal: Refusal | None = None) -> Ids:
    ids = Ids(shape, shape[0] * shape[1] * shape[2])
    if refusal is not None:
        ids.reason, ids.least_share = refusal.args[0], refusal.share
    return ids


def number(words: Tensor, y: Slide, x: Slide, share: float) -> Windows:
    positions = len(words) * y.outputs * x.outputs
    if not 0 < positions <= MOST_POSITIONS:
        raise Fallback("the map is empty, or too large for 32-bit ids")
    found = kernels.number(words, y, x, max(int(share * positions), 1))
    if found is None:
        raise Refusal(f"over {share:.0%} of the windows are distinct, which is the limit", share)
    return Windows(*found)


def number_positions(words: Tensor, share: float) -> Windows:
    return number(words, Slide(words.shape[2]), Slide(words.shape[3]), share)


def align(maps: Sequence[Ids], most: float | None = None) -> tuple[Ids, list[Tensor | None]]:
    """Common ids for maps that broadcast, and for each of them the entry that each id stands for.

    That is None for a map whose own ids they are.
    """
    sources = list(dict.fromkeys(maps))
    shape = sources[0].shape
    if len(sources) == 1 or all([s.numbers is None and s.shape == shape for s in sources]):
        return sources[0], [None] * len(maps)
    if any(source.shape != shape for source in sources):
        # torch's function of that name imports SymPy, which would stall a first call.
        samples, height, width = np.broadcast_shapes(*(source.shape for source in sources))
        shape = samples, height, width
    ids, indices = _common(sources, shape, costs.MOST_DISTINCT if most is None else most)
    return ids, [indices[sources.index(own)] for own in maps]


def _common(sources: list[Ids], shape: Shape, most: float) -> tuple[Ids, list[Tensor | None]]:
    def whole(source: Ids) -> Tensor | None:
        return source.numbers if source.shape == shape else source.grid.expand(shape)

    given = [whole(source) for source in sources]
    for source, own in zip(sources, given, strict=True):
        if own is None:
            return source, [None if grid is None else grid.reshape(-1) for grid in given]
    grids = [grid for grid in given if grid is not None]
    # A residual branch tells all entries of its block's input apart, so its table can stay.
    finest = max(sources, key=lambda source: (source.shape == shape, source.count))
    indices: list[Tensor | None] = []
    for source, grid in zip(sources, grids, strict=True):
        if source is finest:
            indices.append(None)
        elif (index := kernels.refine(finest.grid.expand(shape), finest.count, grid)) is not None:
            indices.append(index)
        else:
            break
    if len(indices) == len(sources) and finest.shape == shape:
        return finest, indices
    try:
        ids = number_positions(torch.stack(grids, 1), most)
    except Refusal as refusal:
        return unnumbered(shape, refusal), [grid.reshape(-1) for grid in grids]
    return ids, list(ids.windows.T)
