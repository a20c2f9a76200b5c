"""Sums, means and maxima: over the channels in the table, over positions by each entry's count."""

from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from .. import kernels, layouts, tables
from ..ids import Dense
from ..maps import Map
from ..palette import Palette, aligned, spelled_out
from .pointwise import same_positions, shape_of
from .registry import named, rule


class Population(NamedTuple):
    """The entries of a whole batch, or of each sample by itself."""

    palette: Palette
    samples: Tensor | None  # of each entry, if they are told apart

    @staticmethod
    def per_sample(palette: Palette) -> "Population":
        if palette.shape[0] == 1:
            return Population(palette, None)
        numbers = spelled_out(tables.each_entry(palette.shape[0])[:, :, None, None])
        ids, (table, samples) = aligned([palette, numbers], most=1)
        return Population(Palette(ids, table), samples[:, 0])

    @property
    def size(self) -> int:
        ids = self.palette.ids
        return ids.positions // (1 if self.samples is None else ids.shape[0])

    def mean(self, rows: Tensor) -> Tensor:
        return self.sum(rows) / self.size

    def sum(self, rows: Tensor) -> Tensor:
        """Over the positions, of a row for each entry. Whole counts keep exact sums exact."""
        weighted = rows * self.palette.ids.weights.to(rows.dtype)
        if self.samples is None:
            return weighted.sum(0, keepdim=True)
        return tables.sum_by_id(weighted, self.samples, self.palette.shape[0])

    def spread(self, rows: Tensor) -> Tensor:
        """What `mean` gives, as something that broadcasts with the table."""
        return rows if self.samples is None else tables.take(rows, self.samples)


def over_positions(name: str, palette: Palette) -> Tensor:
    """(N, C)."""
    ids = palette.ids
    if name in ("mean", "sum") and not palette.learns:
        divisor = 1 if name == "sum" else ids.shape[1] * ids.shape[2]
        return kernels.sum_positions(palette.rows, ids.shape, None, divisor)
    if name not in ("mean", "sum") and palette.learns:
        raise Dense("there is no rule for its gradient over positions")
    if ids.numbers is None:
        return getattr(palette.table.unflatten(0, (ids.shape[0], -1)), name)(1)
    population = Population.per_sample(palette)
    table, samples = population.palette.table, population.samples
    if name in ("mean", "sum"):
        return getattr(population, name)(table)
    if samples is None:
        return getattr(table, name)(0, keepdim=True)
    result = table.new_empty(palette.shape[:2])
    index = samples.long()[:, None].expand_as(table)
    return result.scatter_reduce_(0, index, table, name, include_self=False)


def _over_channels(input: Map, table: Tensor) -> Map:
    palette, axis = input.palette.with_table(table), input.channel_axis
    if table.dtype != input.layout.dtype:
        raise Dense("it changes the dtype")
    return Map(palette, layouts.like(shape_of(palette, axis), table.dtype), axis)


def _axes(dim: Any) -> set[int]:
    dims = dim if isinstance(dim, list | tuple) else [dim]
    axes = {range(4)[axis] for axis in dims}
    if len(axes) != len(dims):
        raise Dense("it names an axis twice")
    return axes


@rule(named("mean sum amax amin"))
def reduce(func: Any, input: Map, dim: Any = (0, 1, 2, 3), keepdim: bool = False) -> Map | Tensor:
    axes, name = _axes(dim), func.__name__
    if axes == {input.channel_axis} and keepdim:
        return _over_channels(input, func(input.palette.table, 1, True))
    if not axes >= {2, 3}:
        raise Dense("it keeps the rows or the columns")
    if name != "mean":
        return func(over_positions(name, input.planes)[:, :, None, None], dim, keepdim)
    sums = over_positions("sum", input.planes)[:, :, None, None].sum(dim, keepdim)
    return sums / (input.layout.numel() // sums.numel())


@rule(named("var std"))
def spread(
    func: Any, input: Map, dim: Any, *args: Any, keepdim: bool = False, **kwargs: Any
) -> Map:
    if _axes(dim) != {input.channel_axis} or not keepdim or isinstance(dim, bool):
        raise Dense("it is not over the channels")
    return _over_channels(input, func(input.palette.table, 1, *args, keepdim=True, **kwargs))


@rule(named("softmax log_softmax"))
def softmax(func: Any, input: Map, dim: int, **options: Any) -> Map:
    if _axes(dim) != {input.channel_axis}:
        raise Dense("it is not over the channels")
    return _over_channels(input, func(input.palette.table, 1, **options))


@rule([F.glu])
def glu(func: Any, input: Map, dim: int = -1) -> Map:
    if _axes(dim) != {input.channel_axis}:
        raise Dense("it is not over the channels")
    palette = input.palette.with_table(func(input.palette.table, 1))
    shape = shape_of(palette, input.channel_axis)
    half = layouts.strided(shape, input.layout.stride(), input.layout.dtype)
    return Map(palette, layouts.pointwise(shape, half.dtype, [half, half]), input.channel_axis)


@rule([F.rms_norm])
def rms_norm(func: Any, input: Map, normalized_shape: Any, **options: Any) -> Map:
    if input.channel_axis != 3 or len(normalized_shape) != 1:
        raise Dense("it is not over the channels alone")
    return _over_channels(input, func(input.palette.table, normalized_shape, **options))


@rule([F.normalize])
def normalize(func: Any, input: Map, p: float, dim: int, **options: Any) -> Map:
    if _axes(dim) != {input.channel_axis}:
        raise Dense("it is not over the channels")
    return same_positions(input, func(input.palette.table, p, 1, **options))
