"""One step's kept result, and what changed in it when it was last touched."""

import itertools

import torch
from torch import Tensor

from .. import costs
from .. import kernels as palette_kernels
from ..ids import Ids, Refusal, unnumbered
from ..kernels import TABLE_TYPES, Rows
from ..output import Output
from ..palette import Palette
from ..workspace import new_table, room_of
from . import kernels

_stamps = itertools.count(1)
_OVERHEAD = 1024  # bytes, roughly, of the Python objects around a kept table


class Kept:
    """`serial` names it for good. `version` names its values, which differ from those of the
    version `previous` only at the places `changed`, or anywhere if that is None.
    """

    palette: Palette
    _room: Tensor | None  # a longer table that begins with the palette's, for new entries

    def __init__(self, palette: Palette, tolerance: float) -> None:
        """With a `tolerance`, it keeps its spread current."""
        self.serial = next(_stamps)
        self.tolerance = tolerance if palette.table.dtype in TABLE_TYPES else 0.0
        self.version = self.previous = self.nbytes = 0
        self.inputs_seen: list[int] = []  # the versions that it was computed from
        self.changed: Tensor | None = None
        self.statistics: Tensor | None = None
        self.replace(palette, None, 0)

    def replace(self, palette: Palette, changed: Tensor | None, since: int) -> None:
        """With a table that nothing else has. `since` is its version before this call."""
        ids, table = palette
        # Other ids hold on to their windows.
        own = Ids(ids.shape, ids.count, ids.numbers, ids.is_complete)
        own.reason, own.least_share = ids.reason, ids.least_share
        self.palette = Palette(own, table.contiguous())
        self._room = None if ids.numbers is None else room_of(self.palette.table)
        self.entries = min(ids.count, ids.positions)  # that computing all of it takes
        if self.tolerance:
            self.statistics = kernels.new_statistics(ids.shape, table.shape[1])
            kernels.measure((*self.palette.rows, ids.shape, self.statistics, self.tolerance))
        self._advance(changed, since)
        self._count_bytes()

    def release(self) -> None:
        """Before `replace`, so that the new table can take the old one's room."""
        del self.palette
        self._room = None

    def update(
        self, rows: Rows, places: Tensor | None, since: int, tolerates: bool = True
    ) -> Tensor | None:
        """Overwrites the vectors that are too far from those `rows`. `since` is as for `replace`.

        Gives the *stale* places, if any: there the spread has fallen, so a vector may be too far.
        """
        free_row = 0
        if self._room is not None:
            free_row = self._grow(self.palette.ids.positions if places is None else places.numel())
        ids, table = self.palette.ids, self.palette.table
        kept = table, ids.numbers, ids.shape, self.statistics, self.tolerance
        replaced, stale = kernels.update(kept, rows, places, free_row, tolerates)
        if replaced.numel():
            self._advance(replaced, since)
        return stale

    def overwrite(self, output: Output, places: Tensor) -> None:
        """Has the output's kernel write to those places, untested. For a map without ids."""
        output.stages.append(palette_kernels.placing(self.palette.table, places))
        output.table()
        self._advance(places, self.version)

    def _grow(self, count: int) -> int:
        """Adds so many entries to the table, if the map keeps its ids. Gives the first."""
        self._make_room(count)
        ids = self.palette.ids
        if self._room is not None:
            grid = ids.grid.clone()  # ids never change, as maps share them
            grown = Ids(ids.shape, ids.count + count, grid, is_complete=False)
            self.palette = Palette(grown, self._room[: grown.count])
        self._count_bytes()
        return ids.count

    def _make_room(self, count: int) -> None:
        """For so many more entries, unless the map is then better off without ids."""
        if self._room is not None and self.palette.ids.count + count <= self._room.shape[0]:
            return
        positions = self.palette.ids.positions
        if count < costs.MOST_KEPT_DISTINCT * positions:
            self.palette = self.palette.trimmed()
        ids, table = self.palette
        if ids.numbers is None or ids.count + count >= costs.MOST_KEPT_DISTINCT * positions:
            dense = unnumbered(ids.shape, Refusal("its memory has replaced many entries", 0))
            self.palette = Palette(dense, palette_kernels.join([self.palette.rows], positions))
            self._room, self.entries = None, positions
        else:
            room = ids.count + max(ids.count // 2, 4 * count)
            self._room = new_table(min(room, positions), table.shape[1], table.dtype)
            self._room[: ids.count] = table

    def _advance(self, changed: Tensor | None, since: int) -> None:
        if self.version != since and changed is not None:  # one call may update it several times
            shape, earlier = self.palette.ids.shape, self.changed
            both = [(x, shape, None) for x in (earlier, changed) if x is not None]
            changed = None if earlier is None else kernels.reached(both, shape)
        self.previous, self.version, self.changed = since, next(_stamps), changed

    def _count_bytes(self) -> None:
        ids, table = self.palette
        lists = 2 * ids.positions * torch.int32.itemsize  # the grid, and the changed places
        statistics = 0 if self.statistics is None else self.statistics.nbytes
        self.nbytes = (table if self._room is None else self._room).nbytes + lists
        self.nbytes += statistics + _OVERHEAD
