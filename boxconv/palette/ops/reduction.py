"""Sums, means and maxima: over the channels in the table, over positions by each entry's count."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from .. import kernels, layouts, tables
from ..ids import Fallback, unnumbered
from ..op import Argument, Op, Output, Value
from ..palette import Palette, aligned, spelled_out
from ..workspace import Operands
from .registry import Like, named, rehearse, rule
from .rowwise import Rowwise


class Population(NamedTuple):
    """The entries of a whole batch, or of each sample by itself."""

    palette: Palette
    samples: Tensor | None  # of each entry, if they are told apart

    @staticmethod
    def per_sample(palette: Palette) -> "Population":
        if palette.ids.shape[0] == 1:
            return Population(palette, None)
        numbers = spelled_out(tables.each_entry(palette.ids.shape[0])[:, :, None, None])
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
        return tables.sum_by_id(weighted, self.samples, self.palette.ids.shape[0])

    def spread(self, rows: Tensor) -> Tensor:
        """What `mean` gives, as something that broadcasts with the table."""
        return rows if self.samples is None else tables.take(rows, self.samples)


def _over_positions(name: str, palette: Palette) -> Tensor:
    """(N, C)."""
    ids = palette.ids
    if name in ("mean", "sum") and not palette.learns:
        divisor = 1 if name == "sum" else ids.shape[1] * ids.shape[2]
        return kernels.sum_positions(palette.rows, ids.shape, None, divisor)
    if name not in ("mean", "sum") and palette.learns:
        raise Fallback("there is no rule for its gradient over positions")
    if ids.numbers is None:
        return getattr(palette.table.unflatten(0, (ids.shape[0], -1)), name)(1)
    population = Population.per_sample(palette)
    table, samples = population.palette.table, population.samples
    if name in ("mean", "sum"):
        return getattr(population, name)(table)
    if samples is None:
        return getattr(table, name)(0, keepdim=True)
    result = table.new_empty(ids.shape[0], palette.channels)
    index = samples.long()[:, None].expand_as(table)
    return result.scatter_reduce_(0, index, table, name, include_self=False)


class OverPositions(Op):
    """Its result has one position for each sample, as a gate does."""

    is_local = has_epilogue = False

    def __init__(self, name: str, input: Value) -> None:
        input.require_planes()
        super().__init__(layouts.like((input.shape[0], input.channels, 1, 1), input.dtype), [input])
        self.name = name

    def run(self, inputs: Sequence[Palette], operands: Operands) -> Output:
        return Output.of(unnumbered(self.shape), _over_positions(self.name, inputs[0]))


def _axes(dim: Any) -> set[int]:
    dims = dim if isinstance(dim, list | tuple) else [dim]
    axes = {range(4)[axis] for axis in dims}
    if len(axes) != len(dims) or bool in map(type, dims):
        raise Fallback("it names an axis twice, or by no number")
    return axes


def _over_channels(func: Any, input: Argument, dim: Any, *args: Any, **kwargs: Any) -> Op:
    """`args` and `kwargs` are for the table."""
    if _axes(dim) != {input.channel_axis}:
        raise Fallback("it is not over the channels")
    op = Rowwise(func, (input, *args), kwargs, channel_axis=input.channel_axis)
    if op.dtype != input.dtype:
        raise Fallback("it changes the dtype")
    return op


@rule(named("mean sum amax amin"))
def reduce(func: Any, input: Argument, dim: Any = (0, 1, 2, 3), keepdim: bool = False) -> Op:
    rehearse(func, Like((1, 1, 1, 1), input.dtype), dim, keepdim)
    axes, name = _axes(dim), func.__name__
    if axes == {input.channel_axis} and keepdim:
        return _over_channels(func, input, dim, 1, True)
    if not axes >= {2, 3}:
        raise Fallback("it keeps the rows or the columns")
    if axes == {2, 3} and keepdim:
        return OverPositions(name, input)
    op, size = OverPositions("sum" if name == "mean" else name, input), input.layout.numel()

    def finish(table: Tensor) -> Tensor:
        result = (Tensor.sum if name == "mean" else func)(table[:, :, None, None], dim, keepdim)
        return result / (size // result.numel()) if name == "mean" else result

    op.then = finish
    return op


@rule(named("var std"))
def spread(
    func: Any, input: Argument, dim: Any, *args: Any, keepdim: Any = False, **kwargs: Any
) -> Op:
    if not keepdim:
        raise Fallback("it drops an axis")
    return _over_channels(func, input, dim, 1, *args, keepdim=keepdim, **kwargs)


@rule(named("softmax log_softmax"))
def softmax(func: Any, input: Argument, dim: int, **options: Any) -> Op:
    return _over_channels(func, input, [dim], 1, **options)


@rule([F.glu])
def glu(func: Any, input: Argument, dim: int = -1) -> Op:
    op = _over_channels(func, input, [dim], 1)
    half = layouts.strided(op.layout.shape, input.layout.stride(), op.dtype)
    op.layout = layouts.pointwise(op.layout.shape, op.dtype, [half, half])
    return op


@rule([F.layer_norm, F.rms_norm])
def norm_of_channels(func: Any, input: Argument, normalized_shape: Any, **options: Any) -> Op:
    if len(normalized_shape) != 1:
        raise Fallback("it is not over the channels alone")
    return _over_channels(func, input, 3, normalized_shape, **options)


@rule([F.normalize])
def normalize(func: Any, input: Argument, p: float, dim: int, **options: Any) -> Op:
    op = _over_channels(func, input, dim, p, 1, **options)
    op.layout = layouts.pointwise(input.layout.shape, op.dtype, [input.layout])
    return op
