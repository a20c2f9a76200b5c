"""The polynomial of a box, from summed moments (equation 7 of the paper).

Everything works on batches of boxes, in float64. kernels/cpu/boxlets/quantize/fit.h has the same
arithmetic in the same order, and says why it is arranged so.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Side(NamedTuple):
    length: Tensor
    center: Tensor
    per_pixel: Tensor
    per_spread: Tensor  # 1 / sum((i - center)^2)

    @staticmethod
    def of(length: Tensor) -> "Side":
        n = length.double()
        per_spread = torch.where(n > 1, torch.full_like(n, 12) / (n * (n * n - 1)), 0)
        return Side(n, (n - 1) / 2, 1 / n, per_spread)


def summed_moments(pixels: Tensor) -> Tensor:
    """The sums of f, f^2, f x, f y and f x y over each box that starts at the top left pixel."""
    f = pixels - pixels[..., :1, :1]
    y = torch.arange(f.shape[-2], device=f.device)[:, None]
    x = torch.arange(f.shape[-1], device=f.device)
    along, squares, along_x = torch.stack([f, f * f, f * x]).cumsum(-1)
    return torch.stack([along, squares, along_x, along * y, along_x * y]).cumsum(-2)


class Fit:
    """The least-squares fit of 1 or, at degree 1, of 1, x, y and xy."""

    def __init__(self, moments: Tensor, rows: Tensor, cols: Tensor, degree: int) -> None:
        total, self.squares, sum_x, sum_y, sum_xy = moments
        self.h, self.w, self.degree = (h := Side.of(rows)), (w := Side.of(cols)), degree
        self.mean = total * (h.per_pixel * w.per_pixel)
        self.error = self.squares - total * self.mean
        if degree == 1:
            x, y = sum_x - w.center * total, sum_y - h.center * total
            xy = (sum_xy - w.center * sum_y) - h.center * x
            self.slope_x = x * (h.per_pixel * w.per_spread)
            self.slope_y = y * (h.per_spread * w.per_pixel)
            self.twist = xy * (h.per_spread * w.per_spread)
            self.error = self.error - (x * self.slope_x + y * self.slope_y + xy * self.twist)

    def within(self, threshold: float) -> Tensor:
        return self.error - 1e-14 * self.squares <= threshold

    def surface(self, pixels: Tensor) -> Tensor:
        """The fitted values of the boxes whose `pixels` the moments came from."""
        h, w = self.h, self.w
        level = pixels[..., :1, :1] + self.mean
        exact = (h.length <= self.degree + 1) & (w.length <= self.degree + 1)
        if self.degree == 0:
            return torch.where(exact, pixels, level)
        i0, j0 = h.length // 2, w.length // 2
        di, dj = i0 - h.center, j0 - w.center
        a = level + (self.slope_x * dj + self.slope_y * di + self.twist * (di * dj))
        b, c, d = self.slope_x + self.twist * di, self.slope_y + self.twist * dj, self.twist
        # On this grid the surface and its differences are exact, so inner impulses cancel to 0.
        size = a.abs() + b.abs() * j0 + c.abs() * i0 + d.abs() * (i0 * j0)
        quantum = torch.exp2((size.frexp().exponent - 46).clamp(min=-1000).double())
        a, b, c, d = ((term / quantum).round() * quantum for term in (a, b, c, d))
        y = torch.arange(pixels.shape[-2], device=pixels.device)[:, None] - i0
        x = torch.arange(pixels.shape[-1], device=pixels.device) - j0
        return torch.where(exact, pixels, (a + c * y) + (b + d * y) * x)
