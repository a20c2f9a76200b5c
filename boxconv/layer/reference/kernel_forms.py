"""Kernels with structure: separable ones (section 4 of the paper), and impulses (equation 4)."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Factors(NamedTuple):
    """weight[o, i, y, x] = column[o, i, y] * row[o, i, x]"""

    column: Tensor
    row: Tensor

    def joined(self) -> Tensor:
        return torch.cat([self.column, self.row], -1)[:, :, None]


def differentiate(x: Tensor, order: int) -> Tensor:
    """The mixed difference of the last two axes, `order` times. Outside counts as zero."""
    return F.pad(x, (order,) * 4).diff(order, dim=-1).diff(order, dim=-2)


def _close(approximation: Tensor, exact: Tensor, tolerance: float) -> bool:
    """For every output channel; a tenth of the convolution's tolerance is spent here."""
    if torch.equal(exact, exact.round()):
        tolerance = 0  # integers must give exact integers
    error, exact = (approximation - exact).abs_().flatten(1), exact.flatten(1)
    total = exact.abs().sum(1, keepdim=True)
    # One tap of a non-negative kernel can be a whole output. Any drift dwarfs the second term.
    each_tap = (error <= 10 * tolerance * exact + 1e-25 * total) | (exact < 0).any(1, keepdim=True)
    return bool((error.sum(1, keepdim=True) <= 0.1 * tolerance * total).all() and each_tap.all())


def factorize(weight: Tensor, tolerance: float) -> Factors | None:
    """The factors, if every kernel has rank 1. An integer kernel gets integer factors."""
    weight = weight.double()
    rows, cols = weight.shape[2:]
    heaviest = weight.abs().sum(3).argmax(2)[..., None, None]
    row = weight.gather(2, heaviest.expand(-1, -1, 1, cols))
    if torch.equal(row, row.round()) and 0 < row.abs().max() < 2**53:
        divisors = [math.gcd(*values) or 1 for values in row.long().flatten(0, 2).tolist()]
        row = row / row.new_tensor(divisors).view_as(heaviest)
    pivot = row.abs().argmax(3, keepdim=True)
    column = weight.gather(3, pivot.expand(-1, -1, rows, 1)) / row.gather(3, pivot)
    column = column.nan_to_num_(0.0)  # of a kernel of zeros
    return (
        Factors(column[..., 0], row[:, :, 0]) if _close(column * row, weight, tolerance) else None
    )


def _bends(factor: Tensor, tolerance: float) -> Tensor | None:
    """The second difference of a factor that is a polyline but for rounding."""
    line = F.pad(factor, (2, 2))
    noise = 0.1 * tolerance * line.abs().amax(-1, keepdim=True)
    knots = F.pad(line[..., 1:-1].diff(2).abs() > noise, (2, 2), value=True)
    if (knots.sum(-1) > 6 + line.shape[-1] // 8).any():
        return None  # a curve, which is better left as factors
    index = torch.arange(line.shape[-1], device=line.device)
    start = (index * knots).cummax(-1).values[..., :-1]
    end = torch.where(knots, index, len(index)).flip(-1).cummin(-1).values.flip(-1)[..., 1:]
    slopes = (line.gather(-1, end) - line.gather(-1, start)) / (end - start)
    polyline = line.gather(-1, start) + slopes * (index[:-1] - start)
    close = _close(polyline.flatten(0, 1), line[..., :-1].flatten(0, 1), tolerance)
    return slopes.diff() if close else None


def tent_impulses(factors: Factors, tolerance: float) -> Tensor | None:
    """The impulses of order 2 of a product of two polylines, free of its rounding noise."""
    column, row = _bends(factors.column, tolerance), _bends(factors.row, tolerance)
    return None if column is None or row is None else column[..., None] * row[..., None, :]
