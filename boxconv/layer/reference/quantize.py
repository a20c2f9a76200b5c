"""Step 1, quantize: cover each plane with boxes, and replace each box by its polynomial.

A partition takes (batch, channel, row, column) and returns the quantized values, and a map that
has the height and width of each box at its top left pixel, in a last axis of two.
"""

import itertools
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .fit import Fit, summed_moments

# For boxes of 2, 4, 8, ... pixels a side: which stay whole, and their values at every pixel.
Levels = Iterator[tuple[Tensor, Tensor]]


def _lengths(extent: int, size: int, device: torch.device) -> Tensor:
    """The sides of the boxes along an axis; the last is clipped at the border."""
    return (extent - torch.arange(0, extent, size, device=device)).clamp(max=size)


def _enlarge(per_box: Tensor, size: int, like: Tensor) -> Tensor:
    y, x = (torch.arange(n, device=like.device) // size for n in like.shape[2:])
    return per_box.index_select(2, y).index_select(3, x)


def _merge_rows(
    mean: Tensor, error: Tensor, heights: Tensor, widths: Tensor, lossless: bool
) -> tuple[Tensor, Tensor]:
    """Merges each even row of boxes with the next. Nothing cancels on inputs with an offset."""
    odd = len(heights) % 2
    mean, error = F.pad(mean, (0, 0, 0, odd)), F.pad(error, (0, 0, 0, odd))
    upper, lower = F.pad(heights, (0, odd)).view(-1, 2, 1).unbind(1)
    share, spread = lower / (upper + lower), upper * lower / (upper + lower) * widths
    difference = mean[..., 1::2, :] - mean[..., ::2, :]
    # A square could underflow, and a lossless box must not take in a different value.
    growth = difference.abs() * (lower > 0) if lossless else difference * spread * difference
    return mean[..., ::2, :] + difference * share, error[..., ::2, :] + error[..., 1::2, :] + growth


def _constant_levels(x: Tensor, threshold: float, sizes: list[int]) -> Levels:
    """Bottom up, in x's precision. Every backend repeats these operations in this order."""
    mean, error = x, torch.zeros_like(x)
    for size in sizes:
        heights, widths, merged_heights = (
            _lengths(x.shape[dim], side, x.device).to(x.dtype)
            for dim, side in ((2, size // 2), (3, size // 2), (2, size))
        )
        mean, error = _merge_rows(mean, error, heights, widths, threshold == 0)
        mean, error = _merge_rows(mean.mT, error.mT, widths, merged_heights, threshold == 0)
        mean, error = mean.mT, error.mT
        yield error <= threshold, _enlarge(mean, size, x)


def _bilinear_levels(x: Tensor, threshold: float, sizes: list[int]) -> Levels:
    height, width = x.shape[2:]
    for size in sizes:
        h, w = min(size, height), min(size, width)
        # Padding with each box's first pixel adds nothing to its moments.
        boxes = F.pad(x, (0, -width % w, 0, -height % h)).unfold(2, h, h).unfold(3, w, w)
        rows = _lengths(height, size, x.device).view(-1, 1, 1, 1)
        cols = _lengths(width, size, x.device).view(1, -1, 1, 1)
        i, j = torch.arange(h, device=x.device)[:, None], torch.arange(w, device=x.device)
        boxes = torch.where((i < rows) & (j < cols), boxes, boxes[..., :1, :1])
        fit = Fit(summed_moments(boxes)[..., -1:, -1:], rows, cols, degree=1)
        values = fit.surface(boxes).transpose(3, 4).flatten(4).flatten(2, 3)
        yield fit.within(threshold)[..., 0, 0], values[..., :height, :width]


def _recursive_levels(
    x: Tensor, threshold: float, degree: int, max_size: int
) -> Iterator[tuple[int, Tensor, Tensor]]:
    sizes = [2 << n for n in range(max_size.bit_length() - 1) if 1 << n < max(x.shape[2:])]
    levels = (_bilinear_levels if degree else _constant_levels)(x, threshold, sizes)
    for size, (whole, values) in zip(sizes, levels, strict=True):
        yield size, _enlarge(whole, size, x), values


def recursive(x: Tensor, threshold: float, degree: int, max_size: int) -> tuple[Tensor, Tensor]:
    """A quadtree: each pixel takes the largest aligned box around it that stays whole."""
    values, side = x, torch.ones(x.shape, dtype=torch.int16, device=x.device)
    for size, whole, fitted in _recursive_levels(x, threshold, degree, max_size):
        values, side = torch.where(whole, fitted, values), side.masked_fill(whole, size)
    height, width = x.shape[2:]
    y = torch.arange(height, dtype=torch.int32, device=x.device)[:, None]
    col = torch.arange(width, dtype=torch.int32, device=x.device)
    corner = (y | col) & (side - 1) == 0
    sizes = [(side.minimum(room) * corner).short() for room in (height - y, width - col)]
    return values, torch.stack(sizes, -1)


def greedy(x: Tensor, threshold: float, degree: int, max_size: int) -> tuple[Tensor, Tensor]:
    """The largest box from each free top left corner, in reading order; the widest of equals."""
    values, sizes = x.clone(), x.new_zeros((*x.shape, 2), dtype=torch.int16)
    lengths = torch.arange(1, max_size + 1, device=x.device)
    for n, c in itertools.product(range(x.shape[0]), range(x.shape[1])):
        covered = [0] * x.shape[3]  # per column, the first free row
        for top, left in itertools.product(range(x.shape[2]), range(x.shape[3])):
            if covered[left] > top:
                continue
            free = [*(row <= top for row in covered[left : left + max_size]), False].index(False)
            pixels = x[n, c, top : top + max_size, left : left + free].double()
            moments = summed_moments(pixels)
            rows, cols = lengths[: len(pixels), None], lengths[:free]
            fits = Fit(moments, rows, cols, degree).within(threshold).cumprod(0).cumprod(1)
            i, j = divmod(int((rows * cols * fits).argmax()), free)
            fit = Fit(moments[:, i, j], lengths[i], lengths[j], degree)
            box = fit.surface(pixels[: i + 1, : j + 1])
            values[n, c, top : top + i + 1, left : left + j + 1] = box
            sizes[n, c, top, left, 0], sizes[n, c, top, left, 1] = i + 1, j + 1
            covered[left : left + j + 1] = [top + i + 1] * (j + 1)
    return values, sizes


PARTITIONS: dict[str, Callable[[Tensor, float, int, int], tuple[Tensor, Tensor]]] = {
    "recursive": recursive,
    "greedy": greedy,
}


def quantize(
    x: Tensor, threshold: float, degree: int, partition: str, max_size: int
) -> tuple[Tensor, Tensor]:
    """Takes float32 or float64. Surfaces of degree 1 come back as float64."""
    threshold = min(threshold, torch.finfo(x.dtype).max)
    return PARTITIONS[partition](x.double() if degree else x, threshold, degree, max_size)
