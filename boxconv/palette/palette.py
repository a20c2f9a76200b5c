"""A feature map as ids and a table.

Two positions with the same receptive field have the same channels, whatever the weights. So a map
is an id for each position and a table of the distinct channel vectors, and each is computed once.
Entries are merged by how they were computed, never by their values, which keeps gradients exact.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import kernels, tables
from .kernels import MOST_POSITIONS, TABLE_TYPES, Slide

# Past these shares of distinct entries, torch is faster.
MOST_AT_ENTRY = 0.3
MOST_DISTINCT = 0.85
LEAST_POSITIONS = 2048  # below this, Python's overhead is all that is left
MOST_WINDOW_WORDS = 2**28  # a gigabyte
# Deeper layers see wider windows: binary noise has few distinct 3x3 ones, and gains nothing.
PROBED_SIDE = 5


class Dense(Exception):
    """torch has to do this operation. The argument says why, for `report`."""


class Ids:
    """Which entry each position holds. Every entry is held somewhere."""

    def __init__(self, grid: Tensor, count: int) -> None:
        self.grid = grid  # int32, (N, H, W)
        self.count = count
        # Branches that share their ids share the numbering too.
        self._numbered: weakref.WeakValueDictionary[object, Windows] = weakref.WeakValueDictionary()

    def number(self, y: Slide, x: Slide, share: float = MOST_DISTINCT) -> "Windows":
        """The ids of this map's windows."""
        if (found := self._numbered.get((y, x))) is None:
            found = self._numbered[y, x] = number(self.grid[:, None], y, x, share)
        return found

    @functools.cached_property
    def weights(self) -> Tensor:
        """The number of positions that hold each entry, as a float64 column."""
        ones = self.grid.new_ones((), dtype=torch.float64).expand(self.grid[:, None].shape)
        return kernels.sum_by_id(ones, self.grid, self.count)


class Windows(Ids):
    """Ids that were given to the distinct windows of another map."""

    def __init__(self, grid: Tensor, windows: Tensor) -> None:
        super().__init__(grid, len(windows))
        self.windows = windows  # for each id, the other map's ids in reading order


def number(words: Tensor, y: Slide, x: Slide, share: float) -> Windows:
    positions = len(words) * y.outputs * x.outputs
    if not 0 < positions <= MOST_POSITIONS:
        raise Dense("the map is empty, or too large for 32-bit ids")
    limit = max(int(share * positions), 1)
    room = MOST_WINDOW_WORDS // (words.shape[1] * y.taps * x.taps)
    found = kernels.number(words, y, x, min(limit, room))
    if found is None and room < limit:
        raise Dense("the distinct windows would take over a gigabyte")
    if found is None:
        raise Dense(f"over {share:.0%} of the windows are distinct")
    return Windows(*found)


def _number_positions(words: Tensor, share: float) -> tuple[Ids, Tensor]:
    ids = number(words, Slide(words.shape[2]), Slide(words.shape[3]), share)
    return ids, ids.windows


class Palette(NamedTuple):
    ids: Ids
    table: Tensor  # (entries, channels)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        samples, height, width = self.ids.grid.shape
        return samples, self.table.shape[1], height, width

    @property
    def requires_grad(self) -> bool:
        return self.table.requires_grad

    def with_table(self, table: Tensor) -> "Palette":
        return Palette(self.ids, table)

    def with_grid(self, grid: Tensor, complete: bool) -> "Palette":
        """Entries that the new grid has lost must not reach a mean, a maximum or a gradient."""
        if not 0 < grid.numel() <= MOST_POSITIONS:
            raise Dense("the map is empty, or too large for 32-bit ids")
        if complete:
            return Palette(Ids(grid.contiguous(), len(self.table)), self.table)
        ids, kept = _number_positions(grid[:, None], 1)
        return Palette(ids, tables.take(self.table, kept[:, 0]))

    def moved(self, move: Callable[[Tensor], Tensor], complete: bool) -> "Palette":
        """`move` copies pixels about in an (N, 1, H, W) tensor."""
        return self.with_grid(move(self.ids.grid[:, None])[:, 0], complete)

    def expand_into(self, output: Tensor) -> None:
        """Fills an (N, C, H, W) tensor. No gradient passes."""
        table, last = self.table.detach(), output.is_contiguous(memory_format=torch.channels_last)
        if table.dtype in TABLE_TYPES and (last or output.is_contiguous()):
            kernels.expand(table, self.ids.grid, output)
        else:
            output.copy_(table[self.ids.grid].movedim(-1, 1))


def compress(x: Tensor, side: int = 1, stride: tuple[int, int] = (1, 1)) -> Palette:
    """Of a plain (N, C, H, W) tensor, for windows of about that side."""
    if x.requires_grad and torch.is_grad_enabled():
        raise Dense("a dense map needs a gradient, which differs between equal pixels")
    if x.dim() != 4 or x.dtype not in TABLE_TYPES or not x.numel():
        raise Dense("it takes batches of float32 or float64 maps")
    if x.numel() < LEAST_POSITIONS * x.shape[1]:
        raise Dense("the map is too small to gain")
    if x.numel() > MOST_POSITIONS * x.shape[1]:
        raise Dense("the map is too large for 32-bit ids")
    words = kernels.words_of(x)
    if kernels.probe(words, min(max(side, PROBED_SIDE), 2 * PROBED_SIDE), stride) > MOST_AT_ENTRY:
        raise Dense("a sample of the windows shows too few repeats")
    ids, pixels = _number_positions(words, MOST_DISTINCT)
    return Palette(ids, pixels.view(x.dtype))


def spelled_out(x: Tensor) -> Palette:
    """With an entry for each position of a small (N, C, H, W) tensor, so gradients are its own."""
    table = x.movedim(1, -1).flatten(0, 2)
    return Palette(Ids(tables.each_entry(len(table)).view_as(x[:, 0]), len(table)), table)


def align(palettes: Sequence[Palette], share: float = MOST_DISTINCT) -> tuple[Ids, list[Tensor]]:
    """Common ids, and each palette's table for them. Their grids broadcast."""
    sources = list(dict.fromkeys(palette.ids for palette in palettes))
    if len(sources) == 1:
        return sources[0], [palette.table for palette in palettes]
    grids = torch.broadcast_tensors(*(source.grid for source in sources))
    ids, tuples = _number_positions(torch.stack(grids, 1), share)
    for column, source in enumerate(sources):
        if source.count == ids.count and source.grid.shape == ids.grid.shape:
            # It already tells all tuples apart, as a residual branch does, so its table can stay.
            ids, tuples = source, torch.empty_like(tuples).index_put_((tuples[:, column],), tuples)
            break
    return ids, [
        table if own is ids else tables.take(table, tuples[:, sources.index(own)])
        for own, table in palettes
    ]
