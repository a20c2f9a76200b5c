"""A feature map as ids and a table of its distinct channel vectors, each computed once."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from . import costs, kernels, tables
from .ids import Dense, Ids, Refusal, Windows, align, number_positions, unnumbered
from .kernels import MOST_POSITIONS, TABLE_TYPES, Operation, Reading, Rows, Slide, Stage
from .maxima import maxima, maxima_of_waiting
from .products import Convolution, Inputs
from .waiting import Joining, Waiting


class Palette:
    """Its values never change. It unpacks as `ids, table`."""

    __slots__ = ("__weakref__", "_table", "channels", "dtype", "ids", "requires_grad")

    def __init__(self, ids: Ids, table: Tensor) -> None:
        self.ids = ids
        self._table: Tensor | Waiting = table  # (entries, channels)
        self.channels, self.dtype = table.shape[1], table.dtype
        self.requires_grad = table.requires_grad

    @staticmethod
    def waiting(ids: Ids, channels: int, dtype: torch.dtype, value: Any) -> "Palette":
        """Whose table is computed when it is first read, as `Waiting` tells. No gradient passes."""
        self = object.__new__(Palette)
        self.ids, self.channels, self.dtype, self.requires_grad = ids, channels, dtype, False
        self._table = Waiting(value, self)
        return self

    @property
    def table(self) -> Tensor:
        table = self._table
        return table.table() if isinstance(table, Waiting) else table

    def __iter__(self) -> Iterator[Any]:
        return iter((self.ids, self.table))

    @property
    def is_waiting(self) -> bool:
        return isinstance(self._table, Waiting) and not isinstance(self._table.value, Tensor)

    @property
    def learns(self) -> bool:
        """Whether what is made from it now needs a gradient."""
        return self.requires_grad and torch.is_grad_enabled()

    @property
    def shape(self) -> tuple[int, int, int, int]:
        samples, height, width = self.ids.shape
        return samples, self.channels, height, width

    @property
    def rows(self) -> Rows:
        """One for each position."""
        return self.table, self.ids.numbers

    def with_table(self, table: Tensor) -> "Palette":
        return Palette(self.ids, table)

    def detached(self) -> "Palette":
        return self.with_table(self.table.detach()) if self.requires_grad else self

    def then(self, stage: Stage) -> "Palette":
        before = self._table
        if not isinstance(before, Waiting) or before.depth >= costs.LONGEST_WAIT:
            before = Waiting(self.table)
        return Palette.waiting(self.ids, self.channels, self.dtype, (before, stage))

    def combined(self, operation: Operation, other: "Palette") -> "Palette":
        """The sum or the product with a map of the same channels."""
        ids, (own, others) = align([self.ids, other.ids])
        if others is None and (own is not None or (other.is_waiting and not self.is_waiting)):
            self, other, own, others = other, self, others, own
        stage = Stage(operation, b"", (other.table, others))
        return (self if own is None else joined(ids, [(self.table, own)])).then(stage)

    def beside(self, others: Sequence["Palette"]) -> "Palette":
        """Their channels side by side. They have one dtype, and no gradient passes."""
        parts = self, *others
        ids, indices = align([part.ids for part in parts])
        return joined(ids, [(part.table, i) for part, i in zip(parts, indices, strict=True)])

    def mapped(self, func: Any, *args: Any, **kwargs: Any) -> "Palette":
        """For a function that takes each row of the table by itself."""
        return self.with_table(func(self.table, *args, **kwargs))

    def slid(
        self, y: Slide, x: Slide, channels: int, work: float, kernel: Any, *operands: Any
    ) -> "Palette":
        """A row for each window, from `kernel(inputs, *operands, stages)`. No gradient passes."""
        inputs = self.inputs(y, x, channels, work)
        table = functools.partial(kernel, inputs, *operands)
        return Palette.waiting(inputs.ids, channels, self.dtype, table)

    def max_pooled(self, y: Slide, x: Slide, work: float) -> "Palette":
        """No gradient passes."""
        before: Any = self._table
        own = self.ids
        follows_a_product = type(before) is Waiting and type(before.kernel()) is Convolution
        if not follows_a_product or own.numbers is not None:
            return self.slid(y, x, self.channels, work, maxima)
        before.followers += 1
        kernel = functools.partial(maxima_of_waiting, before, Reading(None, own.shape, y, x))
        ids = own.unnumbered_at((own.shape[0], y.outputs, x.outputs))
        return Palette.waiting(ids, self.channels, self.dtype, kernel)

    def inputs(
        self, y: Slide, x: Slide, channels: int, work: float, strict: bool = False, most: float = 1
    ) -> Inputs:
        """For a layer with that many output channels. The rest is as for `Ids.slide`."""
        own = self.ids
        ids, reading = own.slide(y, x, work, channels + self.channels, strict, most)
        sliding = Reading(own.numbers, own.shape, y, x) if isinstance(ids, Windows) else reading
        return Inputs(self.table, reading, sliding, ids, own.count)

    def with_grid(self, grid: Tensor, complete: bool) -> "Palette":
        """Entries that the new grid has lost must not reach a mean, a maximum or a gradient."""
        ids = Ids.of(grid.contiguous(), self.ids.count)
        ids.least_share = self.ids.least_share
        if complete:
            return Palette(ids, self.table)
        if self.requires_grad or self.dtype not in TABLE_TYPES:
            return _trimmed(self.table, ids.grid)
        if self.ids.count == self.ids.positions:
            ids = unnumbered(ids.shape, Refusal("nothing repeats in its input", ids.least_share))
            return joined(ids, [(self.table, grid.contiguous())])
        return Untrimmed(self.table, ids.grid)

    def moved(self, move: Callable[[Tensor], Tensor], complete: bool) -> "Palette":
        """`move` copies pixels about in an (N, 1, H, W) tensor."""
        return self.with_grid(move(self.ids.grid[:, None])[:, 0], complete)

    def pixels(self) -> Tensor:
        """As a channels_last (N, C, H, W) tensor, which must not be written to."""
        (table, grid), (samples, _, height, width) = self.rows, self.shape
        if grid is not None:
            table = kernels.join([(table, grid)], grid.numel())
        return table.contiguous().view(samples, height, width, -1).permute(0, 3, 1, 2)

    def expand_into(self, output: Tensor) -> None:
        """Fills an (N, C, H, W) tensor. No gradient passes."""
        (table, grid), last = self.rows, output.is_contiguous(memory_format=torch.channels_last)
        table = table.detach()
        if grid is None and (last or table.dtype not in TABLE_TYPES):
            output.copy_(table.unflatten(0, self.ids.shape).movedim(-1, 1))
            return
        grid = self.ids.grid if grid is None else grid
        if table.dtype in TABLE_TYPES and (last or output.is_contiguous()):
            kernels.expand(table, grid, output)
        else:
            output.copy_(table[grid].movedim(-1, 1))


def _trimmed(table: Tensor, grid: Tensor) -> Palette:
    ids = number_positions(grid[:, None], 1)
    return Palette(ids, tables.take(table, ids.windows[:, 0]))


class Untrimmed(Palette):
    """Its grid lacks some of its table's entries. They go once a rule asks for `ids` or `table`.

    A model's last crop so costs nothing. No gradient passes.
    """

    __slots__ = ("_rows", "_source", "_trimmed")

    def __init__(self, table: Tensor, grid: Tensor, source: object = None) -> None:
        """`source` is whatever keeps the table's rows valid."""
        self.channels, self.dtype, self.requires_grad = table.shape[1], table.dtype, False
        self._rows, self._source, self._table = (table, grid), source, table
        self._trimmed: Palette | None = None

    @property
    def trimmed(self) -> Palette:
        if self._trimmed is None:
            self._trimmed = _trimmed(*self._rows)
        return self._trimmed

    ids = property(lambda self: self.trimmed.ids)
    table = property(lambda self: self.trimmed.table)
    rows = property(lambda self: self._rows)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        samples, height, width = self._rows[1].shape
        return samples, self.channels, height, width

    def moved(self, move: Callable[[Tensor], Tensor], complete: bool) -> Palette:
        table, grid = self._rows
        if not (grid := move(grid[:, None])[:, 0].contiguous()).numel():
            raise Dense("the map is empty, or too large for 32-bit ids")
        return Untrimmed(table, grid, self._source)

    def mapped(self, func: Any, *args: Any, **kwargs: Any) -> Palette:
        table, grid = self._rows
        if self._trimmed is None and len(table) <= grid.numel():
            table = func(table, *args, **kwargs)
            if table.dtype in TABLE_TYPES and not table.requires_grad:
                return Untrimmed(table, grid, self._source)
        return self.trimmed.mapped(func, *args, **kwargs)


def joined(ids: Ids, parts: Sequence[Rows]) -> Palette:
    """The parts' rows side by side. They have one dtype, and no gradient passes."""
    channels = sum([table.shape[1] for table, _ in parts])
    return Palette.waiting(
        ids, channels, parts[0][0].dtype, Joining(kernels.join, parts, ids.count)
    )


def search(
    x: Tensor, work: float, side: int, stride: tuple[int, int], strict: bool = False
) -> Palette:
    """Numbers (N, C, H, W) pixels, if that pays for windows of about that side."""
    positions = x.numel() // x.shape[1]
    if not costs.pays_to_search(work, x.shape[1], positions):
        least = costs.least_positions(work, x.shape[1])
        cause = (
            f"{positions} positions are too few; the limit is {least}"
            if least
            else f"{x.shape[1]} channels are too many, for so light a layer"
        )
        raise Refusal(f"to repay a search, {cause}", 0)
    words, reasons = kernels.words_of(x), []
    for least_side in costs.PROBED_SIDES:
        limit = costs.most_at_entry(work, x.shape[1], least_side, strict)
        probed = max(min(side, 10), least_side)
        share = kernels.probe(words, probed, stride, least_side < 10)
        if share <= limit:
            break
        sample = f"a sample of the {probed}x{probed} windows"
        reasons.append(f"{share:.0%} of {sample} are distinct; the limit is {limit:.0%}")
    else:
        raise Refusal(reasons[0], share)
    ids = number_positions(words, costs.MOST_DISTINCT)
    return Palette(ids, ids.windows.view(x.dtype))


def compress(
    x: Tensor, work: float, strict: bool, side: int = 1, stride: tuple[int, int] = (1, 1)
) -> Palette:
    """A copy of a plain (N, C, H, W) tensor. If `strict`, it has to be numbered."""
    if x.requires_grad and torch.is_grad_enabled():
        raise Dense("a dense map needs a gradient, which differs between equal pixels")
    if x.dim() != 4 or x.dtype not in TABLE_TYPES or not x.numel():
        raise Dense("it takes batches of float32 or float64 maps")
    if x.numel() > MOST_POSITIONS * x.shape[1]:
        raise Dense("the map is too large for 32-bit ids")
    try:
        return search(x, work, side, stride, strict)
    except Refusal as refusal:
        if strict:
            raise
        samples, _, height, width = x.shape
        return Palette(unnumbered((samples, height, width), refusal), kernels.collect(x.detach()))


def numbered_again(palette: Palette, work: float, side: int, stride: tuple[int, int]) -> Palette:
    """An unnumbered map may have repeats that were not worth finding for a lighter layer."""
    ids = palette.ids
    if ids.numbers is not None or palette.learns:
        return palette
    if ids.least_share >= costs.most_at_entry(work, palette.channels, max(costs.PROBED_SIDES)):
        return palette
    try:
        return search(palette.pixels(), work, side, stride)
    except Refusal as refusal:
        ids.least_share = max(ids.least_share, refusal.share)
        return palette


def spelled_out(x: Tensor) -> Palette:
    """With an entry for each position of a small (N, C, H, W) tensor, so gradients are its own."""
    samples, _, height, width = x.shape
    return Palette(unnumbered((samples, height, width)), x.movedim(1, -1).flatten(0, 2))


def aligned(palettes: Sequence[Palette], most: float | None = None) -> tuple[Ids, list[Tensor]]:
    """Common ids, and each palette's table for them."""
    ids, indices = align([palette.ids for palette in palettes], most)
    if ids.reason and any(palette.learns for palette in palettes):
        raise Dense(ids.reason)
    return ids, [
        palette.table if index is None else tables.take(palette.table, index)
        for palette, index in zip(palettes, indices, strict=True)
    ]
