"""The ways to compute a convolution's table, and the choice among them. No gradient passes."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from . import costs, kernels, ledger
from .ids import Ids
from .kernels import Operation, Reading, Slide, Stage, Stages

_LONGEST_TILED = 11  # taps. A longer kernel's pieces would not stay in the cache.


class Inputs(NamedTuple):
    """What a kernel over windows reads."""

    table: Tensor
    reading: Reading  # of each of the result's entries
    sliding: Reading  # of each of its positions. For a 1x1 layer they may be in one line.
    ids: Ids  # of the result
    entries: int  # about how many of the table's are read


def shifts_of(bias: Tensor | None) -> bytes:
    return b"" if bias is None else kernels.constants(bias)


def shifting(shifts: bytes) -> Stages:
    return (Stage(Operation.SHIFT, shifts),) if shifts else ()


def by_window(
    table: Tensor, reading: Reading, weight: Tensor, groups: int, stages: Stages
) -> Tensor:
    """Or by entry, in the stretches where the kernel finds that listed windows share enough."""
    output, shared = kernels.multiply(table, reading, weight, groups, stages)
    if ledger.listeners:
        ledger.note_product("by entry" if shared else "by window", reading.outputs, weight)
    return output


def _by_tap(table: Tensor, reading: Reading, weight: Tensor, stages: Stages) -> Tensor:
    outputs, inputs, rows, columns = weight.shape
    per_tap = weight.permute(2, 3, 0, 1).reshape(-1, inputs, 1, 1)
    products = kernels.multiply(table, Reading.each(len(table)), per_tap, 1)[0]
    taps = torch.arange(rows * columns, dtype=torch.int32, device="cpu")
    places = torch.add(taps, reading.listed(), alpha=rows * columns).clamp_(min=-1)
    ledger.note_product("by tap", len(places), weight)
    return kernels.sum_windows(products.view(-1, outputs), Reading.of(places), None, stages)


def convolve(given: Inputs, weight: Tensor, groups: int, shifts: bytes, stages: Stages) -> Tensor:
    table, reading, sliding, ids, _ = given
    outputs, inputs, rows, columns = weight.shape
    stages, taps = (*shifting(shifts), *stages), rows * columns
    if inputs == 1 and outputs == groups > 1:
        ledger.note_product("depthwise", ids.count, weight)
        return kernels.sum_windows(table, reading, weight, stages)
    if groups == 1 and taps > 1:
        entries = table.shape[0]
        fits = entries * taps <= kernels.MOST_POSITIONS
        if fits and costs.by_tap(outputs, inputs, taps, entries, ids.count):
            return _by_tap(table, reading, weight, stages)
        if (tiles := _tiles(given, inputs, outputs)) is not None:
            ledger.note_product("by tile", ids.count, weight)
            return kernels.multiply_tiles(table, sliding, tiles, ids.count, weight, stages)
    if reading.places is not None:  # only listed windows can share the products of their entries
        reading = Reading.of(reading.listed())
    return by_window(table, reading, weight, groups, stages)


class Convolution:
    """`convolve` as the kernel of a waiting table.

    Its weight is on loan: it is the user's own, and so may change as soon as the user's code runs.
    Before that, call `end_loan`, and run the kernel if that fails.
    """

    __slots__ = ("__weakref__", "given", "groups", "shifts", "stages", "weight")

    def __init__(self, given: Inputs, weight: Tensor, groups: int, shifts: bytes) -> None:
        self.given, self.weight, self.groups, self.shifts = given, weight, groups, shifts
        self.stages: list[Stage] = []  # that only whoever alone holds its map may add to

    def __call__(self, stages: Stages) -> Tensor:
        return convolve(self.given, self.weight, self.groups, self.shifts, (*self.stages, *stages))

    def end_loan(self) -> bool:
        """Takes a copy of the weight, if waiting is worth that."""
        if costs.may_wait(self.weight.numel(), self.given.ids.count * self.weight.shape[0]):
            self.weight = self.weight.clone()
            return True
        return False

    def fuses_with_pooling(self) -> bool:
        given, (outputs, inputs, _, _) = self.given, self.weight.shape
        if self.groups > 1 or not costs.fuses_with_pooling(
            self.weight.numel(), given.ids.shape, outputs
        ):
            return False
        return _tiles(given, inputs, outputs) is None

    def pooled(self, between: Stages, pooling: Reading, stages: Stages) -> Tensor:
        """Of an unnumbered result, which goes through the stages `between` first."""
        given, between = self.given, (*shifting(self.shifts), *self.stages, *between)
        ledger.note_product("by window", given.ids.count, self.weight)
        return kernels.multiply_and_pool(
            given.table, given.sliding, self.weight, between, pooling, stages
        )


def _tiles(given: Inputs, inputs: int, outputs: int) -> Tensor | None:
    """If they are the cheaper way."""
    ids, y, x = given.ids, given.sliding.y, given.sliding.x
    products, taps = _tile_products(y) * _tile_products(x), y.taps * x.taps
    if not products:
        return None
    entries = None if ids.numbers is None else given.entries
    rival = costs.by_window(ids.count, entries, inputs, outputs, taps)
    if costs.by_tile(ids.count / 4, ids.positions, inputs, outputs, products) > rival:
        return None
    tiles = kernels.cover(ids.numbers, ids.shape, ids.count, (y.dilation, x.dilation))
    return tiles if costs.by_tile(len(tiles), 0, inputs, outputs, products) < rival else None


@functools.lru_cache(maxsize=1024)
def _tile_products(slide: Slide) -> int:
    """Along one axis, as kernels/cpu/palette/pieces.h cuts it. 0 if tiles do not apply."""
    if slide.taps > _LONGEST_TILED or slide.stride > (2 if slide.dilation == 1 else 1):
        return 0
    lengths = [len(range(phase, slide.taps, slide.stride)) for phase in range(slide.stride)]
    return sum(length + -(-length // 3) for length in lengths)
