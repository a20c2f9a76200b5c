"""A feature map as ids and a table of its distinct channel vectors, each computed once."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import costs, kernels, tables
from .ids import Fallback, Ids, Refusal, align, number_positions, unnumbered
from .kernels import TABLE_TYPES, Reading, Rows, Shape
from .products import Inputs


class Palette:
    """It unpacks as `ids, table`. Only a memory ever changes a table, and only its own."""

    __slots__ = ("ids", "parts", "table")

    def __init__(self, ids: Ids, table: Tensor, parts: Sequence["Palette"] = ()) -> None:
        self.ids, self.table = ids, table  # (entries, channels)
        self.parts = parts  # in training: what it was concatenated from

    def __iter__(self) -> Iterator[Any]:
        return iter((self.ids, self.table))

    @property
    def channels(self) -> int:
        return self.table.shape[1]

    @property
    def learns(self) -> bool:
        """Whether what is made from it now needs a gradient."""
        return self.table.requires_grad and torch.is_grad_enabled()

    @property
    def rows(self) -> Rows:
        """One for each position."""
        return self.table, self.ids.numbers

    def rows_at(self, shape: Shape, places: Tensor) -> Rows:
        """One for each of those positions, in a map of that shape with which this broadcasts."""
        ids = self.ids
        if ids.positions == 1 and ids.numbers is None:
            return self.table, None
        if ids.shape == shape:
            grid = ids.numbers
            return self.table, places if grid is None else grid.view(-1).index_select(0, places)
        sources = kernels.broadcast_sources(ids.shape, shape)
        return self.table, kernels.move_ids(ids.for_moving, (1, 1), sources, shape, places)

    def with_table(self, table: Tensor) -> "Palette":
        return Palette(self.ids, table)

    def trimmed(self) -> "Palette":
        """Without the entries that no position holds, which must not reach a mean or a maximum."""
        ids, table = self
        if ids.is_complete:
            return self
        if ids.reason and not table.requires_grad and table.dtype in TABLE_TYPES:
            dense = unnumbered(ids.shape, Refusal(ids.reason, ids.least_share))
            return Palette(dense, kernels.join([self.rows], ids.positions))
        held = number_positions(ids.grid[:, None], 1)
        return Palette(held, tables.take(table, held.windows[:, 0]))

    def windows(self, op: Any, places: Tensor | None = None, strict: bool = False) -> Inputs:
        """What a `Sliding` op reads, or only some of its `places`.

        Its windows are numbered where that pays. If `strict` they have to be.
        """
        own, table = self.ids, self.table
        if places is not None:
            reading = Reading(own.numbers, own.shape, op.y, op.x, places)
            return Inputs(table, reading, reading, None, own.count)
        if own.numbers is None and (op.is_pointwise or not strict):
            ids = own if own.shape == op.shape else own.unnumbered_at(op.shape)
            return Inputs(table, op.reading, op.reading, ids, own.count)
        if op.is_pointwise:
            return Inputs(table, Reading.each(own.count), Reading.each(own.count), own, own.count)
        sliding, most = Reading(own.numbers, own.shape, op.y, op.x), op.most_distinct or 1
        try:
            found = own.number(op.y, op.x, op.work, op.channels + self.channels, strict, most)
        except Refusal as refusal:
            if strict:
                raise
            return Inputs(table, sliding, sliding, unnumbered(op.shape, refusal), own.count)
        return Inputs(table, Reading.of(found.windows), sliding, found, own.count)

    def pixels(self) -> Tensor:
        """As a channels_last (N, C, H, W) tensor, which must not be written to."""
        table, grid = self.rows
        if grid is not None:
            table = kernels.join([(table, grid)], self.ids.positions)
        return table.contiguous().view(*self.ids.shape, -1).permute(0, 3, 1, 2)

    def expanded(self, layout: Tensor, channel_axis: int) -> Tensor:
        """Fresh pixels in that layout, without a history."""
        shape, strides = layout.shape, layout.stride()
        pixels = torch.empty_strided(shape, strides, dtype=layout.dtype, device="cpu")
        output, (table, grid) = pixels.movedim(channel_axis, 1), self.rows
        table, last = table.detach(), output.is_contiguous(memory_format=torch.channels_last)
        if grid is None and (last or table.dtype not in TABLE_TYPES):
            output.copy_(table.unflatten(0, self.ids.shape).movedim(-1, 1))
        elif table.dtype in TABLE_TYPES and (last or output.is_contiguous()):
            kernels.expand(table, grid, output)
        else:
            output.copy_(table[self.ids.grid].movedim(-1, 1))
        return pixels


class Search(NamedTuple):
    """For repeats in a dense map, on behalf of the layer that reads it."""

    work: float  # of that layer, for one of the map's positions
    side: int  # of its windows
    stride: tuple[int, int]

    def refusal(self, x: Tensor, strict: bool = False, most: float = 1) -> Refusal | None:
        """Why numbering (N, C, H, W) pixels would not pay, by a sample of their windows.

        `most` limits the share of those that may be distinct.
        """
        positions = x.numel() // x.shape[1]
        if not costs.pays_to_search(self.work, x.shape[1], positions):
            least = costs.least_positions(self.work, x.shape[1])
            cause = (
                f"{positions} positions are too few; the limit is {least}"
                if least
                else f"{x.shape[1]} channels are too many, for so light a layer"
            )
            return Refusal(f"to repay a search, {cause}", 0)
        words, reasons, share = kernels.words_of(x), [], 0.0
        for least_side in costs.PROBED_SIDES:
            limit = min(costs.most_at_entry(self.work, x.shape[1], least_side, strict), most)
            probed = max(min(self.side, 10), least_side)
            if share <= limit:  # or else smaller windows differ too much already
                share = kernels.probe(words, probed, self.stride, least_side < 10)
            if share <= limit:
                return None
            sample = f"a sample of the {probed}x{probed} windows"
            reasons.append(f"{share:.0%} of {sample} are distinct; the limit is {limit:.0%}")
        return Refusal(reasons[0], share)

    def run(self, x: Tensor, strict: bool = False, most: float = 1) -> Palette:
        """The numbered pixels, unless it raises a `Refusal`."""
        if refusal := self.refusal(x, strict, most):
            raise Refusal(refusal.args[0], refusal.share)
        ids = number_positions(kernels.words_of(x), costs.MOST_DISTINCT)
        return Palette(ids, ids.windows.view(x.dtype))

    def run_again(self, palette: Palette) -> Palette:
        """An unnumbered map may have repeats that were not worth finding for a lighter layer."""
        ids = palette.ids
        if ids.numbers is not None or ids.positions < costs.LEAST_POSITIONS:
            return palette
        if ids.least_share >= costs.most_at_entry(
            self.work, palette.channels, max(costs.PROBED_SIDES)
        ):
            return palette
        try:
            return self.run(palette.pixels())
        except Refusal as refusal:
            ids.least_share = max(ids.least_share, refusal.share)
            return palette


def collected(x: Tensor, refusal: Refusal) -> Palette:
    """An unnumbered copy of (N, C, H, W) pixels."""
    samples, _, height, width = x.shape
    return Palette(unnumbered((samples, height, width), refusal), kernels.collect(x.detach()))


def spelled_out(x: Tensor) -> Palette:
    """With an entry for each position of a small (N, C, H, W) tensor, so gradients are its own."""
    samples, _, height, width = x.shape
    return Palette(unnumbered((samples, height, width)), x.movedim(1, -1).flatten(0, 2))


def aligned(palettes: Sequence[Palette], most: float | None = None) -> tuple[Ids, list[Tensor]]:
    """Common ids, and each palette's table for them."""
    ids, indices = align([palette.ids for palette in palettes], most)
    if ids.numbers is None and ids.reason and any(palette.learns for palette in palettes):
        raise Fallback(ids.reason)
    return ids, [
        palette.table if index is None else tables.take(palette.table, index)
        for palette, index in zip(palettes, indices, strict=True)
    ]
