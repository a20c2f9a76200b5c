"""The ways to compute a convolution's table, and the choice among them. No gradient passes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import core
from . import costs, kernels, profiling
from .caching import cached
from .epilogue import Operation, Stage, Stages
from .kernels import Reading, Slide

_LONGEST_TILED = 11  # taps. A longer kernel's pieces would not stay in the cache.


class Inputs(NamedTuple):
    """What a kernel over windows reads."""

    table: Tensor
    reading: Reading  # of each of the result's entries
    # The `Reading` of each of its positions, which for a 1x1 layer may be in one line. None if its
    # windows have gaps.
    sliding: Any
    ids: Any  # of the result, unless only some of its places are wanted
    entries: int  # about how many of the table's are read


class Weight:
    """A convolution's weight and bias. Each packed form is made when it is first needed."""

    def __init__(self, weight: Tensor, bias: Tensor | None, groups: int = 1) -> None:
        self.tensor, self.bias, self.groups = weight, bias, groups
        self.outputs, self.inputs, self.rows, self.columns = weight.shape
        self.taps = self.rows * self.columns
        self.is_depthwise = self.inputs == 1 and self.outputs == groups > 1
        self._packed: dict[tuple[str, tuple[int, int] | None], Tensor] = {}

    def packed(self, stride: tuple[int, int] | None = None) -> Tensor:
        """With a `stride`, it is packed for Winograd's tiles."""
        found = self._packed.get((core.isa, stride))
        if found is None:
            if stride is None:
                found = kernels.pack(self.tensor, self.groups)
            else:
                rows, columns = map(_tile_products, (self.rows, self.columns), stride)
                found = kernels.pack_for_tiles(self.tensor, stride, rows * columns)
            self._packed[core.isa, stride] = found
        return found

    @cached
    def shift(self) -> Stages:
        return () if self.bias is None else (Stage(Operation.SHIFT, kernels.constants(self.bias)),)

    @cached
    def channels_last(self) -> Tensor:
        return self.tensor.contiguous(memory_format=torch.channels_last)

    @cached
    def depthwise(self) -> Tensor:
        return self.tensor.flatten(1).T.contiguous()

    @cached
    def per_tap(self) -> "Weight":
        """Of the 1x1 layer that has an output for each tap of each of this one's outputs."""
        return Weight(self.tensor.permute(2, 3, 0, 1).reshape(-1, self.inputs, 1, 1), None)

    @cached
    def is_masked(self) -> bool:
        """Whether zero taps keep some pixels from some outputs, as in a causal layer.

        Winograd's tiles mix a kernel's taps, so the rounding of those pixels would leak through.
        """
        if self.tensor.all():
            return False
        is_zero = self.tensor.flatten(2) == 0
        masked = (is_zero & ~is_zero.all(2, keepdim=True)).float()
        return bool(masked.mean(0).max() > 0.25 or masked.mean(1).max() > 0.25)


def _split(weight: Tensor, bias: Tensor | None, widths: Sequence[int]) -> list[Weight]:
    parts = weight.split(list(widths), 1)
    return [Weight(part, None if i else bias) for i, part in enumerate(parts)]


def by_parts(
    parts: Sequence[Any], operands: Any, convolve: Callable[..., Any], add: Callable[..., Any]
) -> Any:
    """Convolves each of the palettes that a map is joined from by its own part of the weight.

    Adds the results to the largest, which so takes the others while it is in the cache.
    """
    weights = operands.form(_split, tuple([part.channels for part in parts]))
    terms = map(convolve, parts, weights)
    return functools.reduce(add, sorted(terms, key=lambda x: -x.ids.count if x.ids else 0))


def by_window(table: Tensor, reading: Reading, weight: Weight, stages: Stages) -> Tensor:
    """Or by entry, in the stretches where the kernel finds that listed windows share enough."""
    packed = weight.packed(), weight.outputs, weight.groups
    output, shared = kernels.multiply(table, reading, *packed, stages)
    if profiling.listeners:
        profiling.note_product(
            "by entry" if shared else "by window", reading.outputs, weight.tensor
        )
    return output


def _by_tap(table: Tensor, reading: Reading, weight: Weight, stages: Stages) -> Tensor:
    packed = weight.per_tap.packed(), weight.per_tap.outputs, 1
    products = kernels.multiply(table, Reading.each(len(table)), *packed)[0]
    taps = torch.arange(weight.taps, dtype=torch.int32, device="cpu")
    places = torch.add(taps, reading.listed(), alpha=weight.taps).clamp_(min=-1)
    profiling.note_product("by tap", len(places), weight.tensor)
    return kernels.sum_windows(products.view(-1, weight.outputs), Reading.of(places), None, stages)


def _by_tile(given: Inputs, tiles: Tensor, weight: Weight, stages: Stages) -> Tensor:
    table, count, (grid, shape, y, x, _) = given.table, given.reading.outputs, given.sliding
    profiling.note_product("by tile", count, weight.tensor)
    reading, packed = Reading(grid, shape, y, x), weight.packed((y.stride, x.stride))
    size = count, weight.outputs
    output, redo = kernels.multiply_tiles(table, reading, tiles, packed, size, stages)
    if redo is not None:  # they are not finite, and only their own window can say how
        rows, places = redo.T
        own = [kernels.for_rows(stage, rows) for stage in stages]
        own += [] if kernels.is_placed(stages) else [kernels.placing(output, rows)]
        kernels.multiply(table, reading._replace(places=places), weight.packed(), size[1], 1, own)
    return output


def convolve(given: Inputs, weight: Weight, stages: Stages) -> Tensor:
    table, reading, stages = given.table, given.reading, (*weight.shift, *stages)
    if weight.is_depthwise:
        profiling.note_product("depthwise", reading.outputs, weight.tensor)
        return kernels.sum_windows(table, reading, weight.depthwise, stages)
    if weight.groups == 1 and weight.taps > 1:
        sizes = weight.outputs, weight.inputs, weight.taps, table.shape[0], reading.outputs
        if table.shape[0] * weight.taps <= kernels.MOST_POSITIONS and costs.by_tap(*sizes):
            return _by_tap(table, reading, weight, stages)
        if given.sliding and (tiles := _tiles(given, weight)) is not None:
            return _by_tile(given, tiles, weight, stages)
    return by_window(table, reading, weight, stages)


def can_pool(given: Inputs, weight: Weight) -> bool:
    """Whether `convolve_and_pool` is the faster way."""
    ids = given.ids
    if ids is None or ids.numbers is not None or weight.groups > 1:
        return False
    fuses = costs.fuses_with_pooling(weight.tensor.numel(), ids.shape, weight.outputs)
    return fuses and _tiles(given, weight) is None


def convolve_and_pool(
    given: Inputs, weight: Weight, between: Stages, pooling: Reading, stages: Stages
) -> Tensor:
    """Max pooling of a result that is never stored. That goes through the stages `between`."""
    profiling.note_product("by window", given.reading.outputs, weight.tensor)
    product = given.table, given.sliding, weight.packed(), weight.outputs
    return kernels.multiply_and_pool(*product, (*weight.shift, *between), pooling, stages)


def _tiles(given: Inputs, weight: Weight) -> Tensor | None:
    """Winograd's tiles of 2x2 outputs, if they are the cheaper way."""
    ids, (_, (samples, _, _), y, x, places) = given.ids, given.sliding
    if weight.taps == 1 or not (_fits_tiles(y) and _fits_tiles(x)):
        return None
    count, sizes = given.reading.outputs, (weight.inputs, weight.outputs)
    products = _tile_products(y.taps, y.stride) * _tile_products(x.taps, x.stride)
    entries = None if ids is None or ids.numbers is None else given.entries
    rival = costs.by_window(count, entries, *sizes, weight.taps)
    positions = count if ids is None else ids.positions
    if costs.by_tile(count / 4, positions, *sizes, products) > rival or weight.is_masked:
        return None
    shape, dilation = (samples, y.outputs, x.outputs), (y.dilation, x.dilation)
    if places is not None:
        tiles = kernels.cover_places(places, shape, dilation)
    elif ids is not None and ids.numbers is not None:
        tiles = kernels.cover(ids.numbers, shape, count, dilation)
    else:
        tiles = kernels.cover(None, shape, count, dilation)
    return tiles if costs.by_tile(tiles.shape[0], 0, *sizes, products) < rival else None


def work_without_repeats(samples: int, y: Slide, x: Slide, inputs: int, outputs: int) -> float:
    """Of a layer with one group, by the cheaper way."""
    windows, taps = samples * y.outputs * x.outputs, y.taps * x.taps
    work = costs.by_window(windows, None, inputs, outputs, taps)
    if taps == 1 or not (_fits_tiles(y) and _fits_tiles(x)):
        return work
    products = _tile_products(y.taps, y.stride) * _tile_products(x.taps, x.stride)
    return min(work, costs.by_tile(windows / 4, windows, inputs, outputs, products))


def _fits_tiles(slide: Slide) -> bool:
    return slide.taps <= _LONGEST_TILED and slide.stride <= (2 if slide.dilation == 1 else 1)


@functools.cache
def _tile_products(taps: int, stride: int) -> int:
    """Along one axis, as kernels/cpu/palette/pieces.h cuts it."""
    lengths = [len(range(phase, taps, stride)) for phase in range(stride)]
    return sum(length + -(-length // 3) for length in lengths)
