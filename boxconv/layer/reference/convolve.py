"""Steps 2 to 4: differentiate, scatter, integrate.

Differentiating the input and integrating the output leaves a convolution as it was (equation 1 of
the paper). In between, an input made of boxes is only a few impulses at their corners.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .kernel_forms import Factors, differentiate, factorize, tent_impulses


class Layer(NamedTuple):
    stride: tuple[int, int]
    dilation: tuple[int, int]
    reach: tuple[int, int]  # the dilated kernel's height and width
    groups: int


class Result(NamedTuple):
    output: Tensor
    direct_tiles: int


def scatter(impulses: Tensor, kernel: Tensor, groups: int) -> Tensor:
    """Adds the kernel once per impulse: a full convolution whose work follows the impulses."""
    tiles, _, rows, cols = impulses.shape
    tile, channel, y, x = impulses.nonzero(as_tuple=True)
    values = impulses[tile, channel, y, x, None]
    rows, cols = rows + kernel.shape[2] - 1, cols + kernel.shape[3] - 1
    per_channel = kernel.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
    cells = ((tile * groups + channel // kernel.shape[1]) * rows + y) * cols + x
    sums = impulses.new_zeros(tiles * groups * rows * cols, len(kernel) // groups)
    for i, j in (kernel != 0).any(0).any(0).nonzero().tolist():
        sums.index_add_(0, cells + (i * cols + j), values * per_channel[channel, :, i, j])
    return sums.view(tiles, groups, rows, cols, -1).movedim(-1, 2).flatten(1, 2)


def scatter_separable(impulses: Tensor, factors: Factors, groups: int) -> Tensor:
    """Two passes: along the rows for each pair of channels, then down the columns."""
    outputs, inputs, _ = factors.row.shape
    row = factors.row.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 2)
    lines = scatter(impulses, row[:, None, None, :], groups * inputs)
    lines = lines.unflatten(1, (groups, inputs, -1)).transpose(2, 3).flatten(1, 3)
    return scatter(lines, factors.column[..., None], outputs)


def integrate(sums: Tensor, order: int) -> Tensor:
    for _ in range(order):
        sums = sums.cumsum(-2).cumsum(-1)
    return sums


class Kernel(NamedTuple):
    """The flipped, dilated weight in its cheapest form, and how often it was differentiated."""

    form: Tensor | Factors
    order: int

    @staticmethod
    def of(weight: Tensor, layer: Layer, tolerance: float) -> "Kernel":
        kernel = weight.new_zeros(*weight.shape[:2], *layer.reach)
        kernel[..., :: layer.dilation[0], :: layer.dilation[1]] = weight.flip(2, 3)
        forms = [Kernel(differentiate(kernel, order), order) for order in (0, 1, 2)]
        if factors := factorize(kernel, tolerance):
            forms.append(Kernel(factors, 0))
            if (tent := tent_impulses(factors, tolerance)) is not None:
                forms.append(Kernel(tent, 2))
        return min(forms, key=lambda kernel: kernel.taps() * (1 + kernel.order))

    def taps(self) -> int:
        parts = self.form if isinstance(self.form, Factors) else [self.form]
        return sum(int(part.count_nonzero()) for part in parts)

    def sums(self) -> Tensor:
        """Of the absolute values, per output channel."""
        if isinstance(self.form, Factors):
            return (self.form.column.abs().sum(2) * self.form.row.abs().sum(2)).sum(1)
        return self.form.abs().sum((1, 2, 3))


def convolve_windows(
    windows: Tensor, kernel: Kernel, groups: int, degree: int
) -> tuple[Tensor, Tensor]:
    """The full convolution of each window, and per channel a bound on its rounding error.

    docs/algorithm.md derives the bound.
    """
    impulses = differentiate(windows, degree + 1)
    if isinstance(kernel.form, Factors):
        sums = scatter_separable(impulses, kernel.form, groups)
    else:
        sums = scatter(impulses, kernel.form, groups)
    order, (rows, cols) = degree + 1 + kernel.order, windows.shape[2:]
    roundings, paths = kernel.taps() + order * (rows + cols + 16), (rows * cols) ** (order - 1)
    mass = impulses.abs().sum((2, 3)).amax(1, keepdim=True)
    return integrate(sums, order), 1.2 * 2**-53 * roundings * paths * mass * kernel.sums()


def _affordable_drift(windows: Tensor, weight: Tensor, tolerance: float) -> Tensor:
    """Per window and channel, the most that keeps all three parts of the contract."""

    def smallest(values: Tensor) -> Tensor:
        return values.abs().where(values != 0, torch.inf).amin(1)

    pixels, taps = windows.flatten(1), weight.flatten(1)
    sums = taps.abs().sum(1)
    non_negative = (pixels >= 0).all(1, keepdim=True) & (taps >= 0).all(1)
    least = smallest(pixels)[:, None] * torch.where(non_negative, smallest(taps), sums)
    largest = pixels.abs().amax(1, keepdim=True) * sums
    # Below a half, so that a whole number is never taken for drift.
    return torch.minimum(0.3 * tolerance * largest, 25 * tolerance * least).clamp(max=0.49)


def _convolve_directly(window: Tensor, weight: Tensor, layer: Layer) -> Tensor:
    """A kernel row at a time, as torch unfolds a float64 input for all the taps it is given."""
    height, gap = window.shape[1] - layer.reach[0] + 1, layer.dilation[0]
    arguments = None, layer.stride, 0, layer.dilation, layer.groups
    rows = enumerate(weight.split(1, 2))
    return torch.stack(
        [F.conv2d(window[:, i * gap : i * gap + height], row, *arguments) for i, row in rows]
    ).sum(0)


def convolve(x: Tensor, weight: Tensor, layer: Layer, degree: int, tolerance: float) -> Result:
    """Convolves a quantized, padded input, in float64.

    Cumulative sums gather rounding errors and NaNs, so they restart in every tile. A tile that
    could drift too far all the same, or holds a NaN or Inf, is computed directly.
    """
    weight = weight.double()
    (step_y, step_x), (reach_y, reach_x) = layer.stride, layer.reach
    kernel = Kernel.of(weight, layer, tolerance)
    side = (128, 32, 16, 16)[degree + kernel.order] if tolerance > 1e-9 else 16
    height, width = (x.shape[2] - reach_y) // step_y + 1, (x.shape[3] - reach_x) // step_x + 1
    rows, cols = min(height, max(1, side // step_y)), min(width, max(1, side // step_x))
    x = F.pad(x, (0, -width % cols * step_x, 0, -height % rows * step_y))
    span_y, span_x = (rows - 1) * step_y + reach_y, (cols - 1) * step_x + reach_x
    tiled = x.unfold(2, span_y, rows * step_y).unfold(3, span_x, cols * step_x).movedim(1, 3)

    tiles, direct_tiles = [], 0
    at_once = max(1, 2**21 // (span_y * span_x * max(x.shape[1], len(weight))))
    for windows in tiled.flatten(0, 2).split(at_once):
        windows = windows.double()
        full, drift = convolve_windows(windows, kernel, layer.groups, degree)
        y = full[..., reach_y - 1 : span_y : step_y, reach_x - 1 : span_x : step_x]
        y = y.where(y.abs() > drift[..., None, None], 0)  # so that zero stays zero
        for i in (~(drift <= _affordable_drift(windows, weight, tolerance)).all(1)).nonzero()[:, 0]:
            y[i] = _convolve_directly(windows[i], weight, layer)
            direct_tiles += 1
        tiles.append(y)
    y = torch.cat(tiles).unflatten(0, tiled.shape[:3]).permute(0, 3, 1, 4, 2, 5)
    return Result(y.flatten(4).flatten(2, 3)[..., :height, :width], direct_tiles)
