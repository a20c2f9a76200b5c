"""A map whose table lasts. Each step computes only the rows that its table lacks.

A rule that knows nothing of this asks for `ids` and `table`, and gets those of this frame alone.
The next convolution then finds its result's entries by their contents.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...core import share
from ...layer.dispatch.modes import needs_gradient
from .. import costs, kernels, ledger
from ..ids import Dense
from ..kernels import TABLE_TYPES, Operation, Reading, Rows, Slide, Stage, Stages
from ..palette import Palette
from ..products import Inputs
from ..waiting import Waiting
from .kept import Keeping, Recipe
from .lasting_ids import LastingIds, Missing, align, number_positions
from .store import Memory

Kernel = Callable[[Missing, Stages], Any]  # whose last stage puts the rows into their table


class _Filling(Waiting):
    """Its table has a row for each of the numbering's. Those of its map are valid."""

    __slots__ = ("channels", "dtype", "ids", "others", "recipe", "work")
    ids: LastingIds
    recipe: Recipe
    channels: int
    dtype: torch.dtype
    work: float
    others: Any  # what its stage reads, whose rows have to stay

    def _shares(self, before: Any) -> bool:
        # If only the last stages change from call to call, what comes before them is worth keeping.
        return super()._shares(before) or (self.recipe.is_new and not before.recipe.is_new)

    def _copying(self, table: Tensor) -> Any:
        return functools.partial(_copy_rows, table)

    def _run(self, kernel: Any, stages: Stages, first: Any) -> Tensor:
        ids, frame, entries = self.ids, self.ids.frame, self.ids.numbering.entries
        with ids.memory.lock:
            self.recipe.work = first.work
            stored = ids.memory.table_of(self.recipe, self.channels, self.dtype)
            table, held = stored.values.first(entries.rows), stored.held.first(entries.rows)
            boxes = frame.boxes if stored.frame == frame.before else None
            missing = None if stored.frame == frame.serial else ids.missing(held, boxes)
            if first.step is not None:
                ledger.note_new(ids.shape, missing and missing.ids.grid)
            if missing is not None:
                own = [kernels.for_rows(stage, missing.places) for stage in stages]
                kernel(missing, [*own, kernels.placing(table, missing.rows)])
                entries.mark_filled(share(missing.rows), share(held))
            stored.frame = frame.serial
        return table


def _copy_rows(table: Tensor, missing: Missing, stages: Stages) -> None:
    kernels.join([(table, missing.rows)], missing.ids.count, stages)


class Lasting(Palette):
    __slots__ = ("_present", "recipe")
    ids: LastingIds
    _table: _Filling

    def __init__(
        self, ids: LastingIds, recipe: Recipe, channels: int, dtype: torch.dtype, value: Any
    ) -> None:
        self.ids, self.recipe, self.channels, self.dtype = ids, recipe, channels, dtype
        table = self._table = _Filling(value, self)
        self.requires_grad = False
        self._present: Tensor | None = None
        table.ids, table.recipe, table.channels, table.dtype = ids, recipe, channels, dtype
        table.work = costs.of_pooling(channels, 1)

    def _made(self, ids: LastingIds, channels: int, kernel: Kernel, *key: Hashable) -> "Lasting":
        """`key` has all that the values depend on, besides this map and the entry."""
        recipe = ids.memory.recipe(ids.numbering, self.recipe.serial, *key)
        return Lasting(ids, recipe, channels, self.dtype, kernel)

    @property
    def stored(self) -> Tensor:
        return self._table.table()

    @property
    def table(self) -> Tensor:
        if self._present is None:
            self._present = kernels.join([(self.stored, self.ids.present.rows)], self.ids.count)
        return self._present

    @property
    def rows(self) -> Rows:
        return self.stored, self.ids.rows

    @property
    def is_waiting(self) -> bool:
        return True

    def then(self, stage: Stage, *key: Hashable, others: Any = None) -> Palette:
        if stage.other is not None and others is None:
            return self.with_table(self.table).then(stage)
        ids, before = self.ids, self._table
        if before.depth >= costs.LONGEST_WAIT:
            before.table()
        recipe = ids.memory.recipe(ids.numbering, self.recipe.serial, *stage[:2], *key)
        result = Lasting(ids, recipe, self.channels, self.dtype, (before, stage))
        result._table.others = others
        return result

    def _can_meet(self, other: Palette) -> bool:
        if not isinstance(other, Lasting):
            return False
        alike = other.ids.shape == self.ids.shape and other.dtype == self.dtype
        return alike and other.ids.memory is self.ids.memory

    def combined(self, operation: Operation, other: Any) -> Palette:
        if not self._can_meet(other):
            return self.with_table(self.table).combined(operation, other)
        ids = align([self.ids, other.ids])
        if ids is not self.ids:
            self, other = (other, self) if ids is other.ids else (_joined(ids, [self]), other)
        stage = Stage(operation, b"", other.rows)
        return self.then(
            stage, other.recipe.serial, ids.determines[other.ids.token], others=other.ids
        )

    def beside(self, others: Sequence[Any]) -> Palette:
        if not all(map(self._can_meet, others)):
            return super().beside(others)
        return _joined(align([self.ids, *(other.ids for other in others)]), [self, *others])

    def moved(self, move: Callable[[Tensor], Tensor], complete: bool) -> "Lasting":
        return Lasting(self.ids.moved(move), self.recipe, self.channels, self.dtype, self.stored)

    def remembered(
        self, y: Slide, x: Slide, channels: int, work: float, kernel: Any, *operands: Any
    ) -> "Lasting":
        """As `slid`, but raises `Dense` if the result cannot last."""
        source, table = self.ids, self.stored
        ids = source.windows(y, x, channels + self.channels)
        own, key = ids.memory.frozen(operands)

        def fill(missing: Missing, stages: Stages) -> None:
            sliding = Reading(source.rows, source.shape, y, x)
            windows = sliding._replace(places=missing.places)
            entries = int(source.rough_count * min(2 * missing.ids.count / ids.rough_count, 1)) + 1
            kernel(Inputs(table, windows, sliding, missing.ids, entries), *own, stages)

        result = self._made(ids, channels, fill, kernel, *key)
        result._table.work = work
        return result

    def slid(
        self, y: Slide, x: Slide, channels: int, work: float, kernel: Any, *operands: Any
    ) -> Palette:
        try:
            return self.remembered(y, x, channels, work, kernel, *operands)
        except Dense:
            return super().slid(y, x, channels, work, kernel, *operands)

    def mapped(self, func: Any, *args: Any, **kwargs: Any) -> Palette:
        sample = func(
            torch.zeros(1, self.channels, dtype=self.dtype, device="cpu"), *args, **kwargs
        )
        if (
            sample.dtype != self.dtype
            or needs_gradient(sample)
            or len(sample) != 1
            or not sample.numel()
        ):
            return super().mapped(func, *args, **kwargs)
        try:
            (own, named), key = self.ids.memory.frozen((args, tuple(kwargs.items())))
        except Dense:
            return super().mapped(func, *args, **kwargs)
        table = self.stored

        def fill(missing: Missing, stages: Stages) -> None:
            rows = func(table.index_select(0, missing.rows), *own, **dict(named))
            kernels.join([(rows, None)], len(rows), stages)

        result = self._made(self.ids, sample.shape[1], fill, func, *key)
        result._table.table()  # now, as autocast may be on when it is read
        return result

    def derived(self, words: Tensor, name: str, channels: int, kernel: Kernel) -> "Lasting":
        """A map of another size. `words` has names of this one, and all that decides a value."""
        ids = number_positions(self.ids.memory, words, (name, self.ids.numbering.serial))
        result = self._made(ids, channels, kernel, name)
        result._table.others = self.ids
        return result


def _joined(ids: LastingIds, parts: Sequence[Lasting]) -> Lasting:
    sources = [(part.stored, part.ids) for part in parts]

    def fill(missing: Missing, stages: Stages) -> None:
        rows = [(table, own.rows.view(-1)[missing.places]) for table, own in sources]
        kernels.join(rows, missing.ids.count, stages)

    key = tuple((part.recipe.serial, ids.determines[part.ids.token]) for part in parts)
    return parts[0]._made(ids, sum(part.channels for part in parts), fill, "joined", key)


def by_contents(memory: Memory, source: Palette | Tensor) -> Lasting:
    """Of an ordinary map, or of (N, C, H, W) pixels."""
    dtype, channels = source.dtype, source.shape[1]
    if dtype not in TABLE_TYPES:
        raise Dense("it takes batches of float32 or float64 maps")
    if isinstance(source, Tensor):
        keeps = Keeping.A_COPY if channels <= costs.FEW_CHANNELS else Keeping.NOTHING
        ids = number_positions(memory, kernels.words_of(source.detach()), "contents", keeps)
    else:
        keys = source.table.detach().contiguous().view(torch.int32)
        with memory.lock:
            numbering = memory.numbering(keys.shape[1], "contents")
            known, rows = numbering.entries.last_name, numbering.find_or_add(keys)
            grid = rows if source.ids.numbers is None else rows[source.ids.numbers]
            ids = LastingIds(
                memory, numbering, numbering.frame_of(grid.view(source.ids.shape)), known
            )

    def fill(missing: Missing, stages: Stages) -> None:
        entries = ids.numbering.entries
        keys = missing.rows.new_empty((missing.ids.count, entries.key_size))
        entries.keys_at(share(missing.rows), share(keys))
        kernels.join([(keys.view(dtype), None)], len(keys), stages)

    return Lasting(ids, memory.recipe(ids.numbering, dtype), channels, dtype, fill)
