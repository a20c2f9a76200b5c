"""Sums and norms over a map's positions, which weigh each entry by the number that hold it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import tables
from .ids import Fallback
from .palette import Palette, aligned, spelled_out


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


def by_group(means: Tensor, groups: int) -> Tensor:
    if groups == means.shape[1]:
        return means
    grouped = means.unflatten(1, (groups, -1))
    return grouped.mean(2, keepdim=True).expand_as(grouped).flatten(1)


def standardized(op: Any, palette: Palette, operands: Any) -> Palette:
    """The result of a `Standardization` op, by differentiable operations on the table."""
    if palette.ids.numbers is None:
        raise Fallback("torch is faster at the statistics of an unnumbered map")
    each = Population(palette, None) if op.groups is None else Population.per_sample(palette)
    (ids, table), (*running, weight, bias) = each.palette, operands.tensors
    mean = by_group(each.mean(table), op.groups or op.channels)
    centred = table - each.spread(mean)
    variance = by_group(each.mean(centred * centred), op.groups or op.channels)
    scale = (variance + op.eps).rsqrt()
    scale = each.spread(scale if weight is None else scale * weight)
    update_running(op, running, mean, variance)
    return Palette(ids, centred * scale if bias is None else torch.addcmul(bias, centred, scale))


def update_running(op: Any, running: list[Tensor | None], mean: Tensor, variance: Tensor) -> None:
    for statistic, seen in zip(running, (mean, variance * (op.size / (op.size - 1))), strict=True):
        if statistic is not None:
            # As in torch, the version stays: an earlier step may have saved this for autograd.
            statistic.data.mul_(1 - op.momentum).add_(seen.detach().mean(0), alpha=op.momentum)
