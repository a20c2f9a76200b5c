"""Transposed convolution: a convolution to each of the stride's phases, whose ids interleave."""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from .. import costs, kernels, layouts, tables
from ..ids import Dense
from ..kernels import Slide, Stages
from ..maps import Map
from ..memory.visits import Visit
from ..palette import Palette
from ..products import Inputs
from .convolution import checked_layout, given, learns_in, source_of
from .movement import spread_out
from .registry import pair, rehearse, rule

Pair = tuple[int, int]


@rule([torch.conv_transpose2d], enters=True)
def conv_transpose2d(
    func: Any,
    input: Map | Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
    *,
    visit: Visit | None = None,
) -> Map:
    layout = checked_layout(input, weight, bias)
    size = rehearse(func, layout, weight, bias, stride, padding, output_padding, groups, dilation)
    steps, pads, gaps = pair(stride), pair(padding), pair(dilation)
    if any(more >= step for more, step in zip(pair(output_padding), steps, strict=True)):
        raise Dense("the output padding is not less than the stride")
    if min(gaps) < 1:  # which torch overlooks in an empty batch
        raise Dense("the dilation is not positive")
    slides, skipped = [], []
    for axis, step, before, gap in zip((2, 3), steps, pads, gaps, strict=True):
        reach = (weight.shape[axis] - 1) * gap // step
        first = min(before // step, reach)  # of the blocks of outputs
        slides.append(
            Slide(-(-(before + size[axis - 1]) // step) - first, reach + 1, pad=reach - first)
        )
        skipped.append(before - first * step)
    work = costs.of_product(len(weight) // groups, size[0], weight.shape[2:].numel())
    layer = slides[0], slides[1], size[0] * steps[0] * steps[1], work
    operands, learns = (weight, bias, int(groups), steps, gaps), learns_in(input, weight, bias)
    palette: Palette | None = None
    if visit is not None and not learns:
        palette = visit.convolve(given(input), weight, *layer, _blocks, *operands)
    if palette is None:
        inputs = source_of(input, weight, work, (1, 1), learns).inputs(*layer, learns)
        palette = Palette(inputs.ids, _blocks(inputs, *operands, ()))
    palette, (top, left) = spread_out(palette, steps), skipped
    if palette.shape[2:] != size[1:]:
        palette = palette.moved(
            lambda grid: grid[..., top : top + size[1], left : left + size[2]], complete=False
        )
    return Map(palette, layouts.like(palette.shape, palette.dtype, layout, weight))


def _taps_of_phases(taps: int, stride: int, dilation: int) -> list[dict[int, int]]:
    """For each phase along one axis: {place in the window: tap}."""
    last = (taps - 1) * dilation // stride
    return [
        {
            last - t * dilation // stride: t
            for t in reversed(range(taps))
            if t * dilation % stride == phase
        }
        for phase in range(stride)
    ]


@functools.lru_cache(maxsize=256)
def _alike(kernel: Pair, steps: Pair, gaps: Pair) -> dict[tuple[int, ...], dict[int, list[int]]]:
    """{places in the window: {phase that reads those: its taps}}."""
    width = (kernel[1] - 1) * gaps[1] // steps[1] + 1
    alike: dict[tuple[int, ...], dict[int, list[int]]] = {}
    for phase, (rows, cols) in enumerate(
        itertools.product(*map(_taps_of_phases, kernel, steps, gaps))
    ):
        places = tuple(i * width + j for i in rows for j in cols)
        taps = [i * kernel[1] + j for i in rows.values() for j in cols.values()]
        alike.setdefault(places, {})[phase] = taps
    return alike


def _blocks(
    inputs: Inputs,
    weight: Tensor,
    bias: Tensor | None,
    groups: int,
    steps: Pair,
    gaps: Pair,
    stages: Stages,
) -> Tensor:
    """A row for each window, with its phases' channels side by side."""
    windows = inputs.reading.listed()
    phases: dict[int, Tensor] = {}
    alike = _alike((weight.shape[2], weight.shape[3]), steps, gaps)
    for places, members in alike.items():  # each is one convolution, with more outputs
        taps = torch.tensor(list(members.values()), dtype=torch.int64, device="cpu")
        own = windows if len(places) == windows.shape[1] else windows[:, list(places)]
        rows = _convolve_phases(inputs.table, own, weight, bias, groups, taps)
        phases |= {phase: rows[:, i] for i, phase in enumerate(members)} if len(alike) > 1 else {}
    table = (
        torch.stack([phases[phase] for phase in sorted(phases)], 1) if phases else rows
    ).flatten(1)
    return kernels.join([(table, None)], len(table), stages) if stages else table


def _convolve_phases(
    table: Tensor, windows: Tensor, weight: Tensor, bias: Tensor | None, groups: int, taps: Tensor
) -> Tensor:
    """As (windows, phases, outputs). `taps` is (phases, places in the window)."""
    count, outputs = len(taps), weight.shape[1] * groups
    if not taps.numel():
        start = table.new_zeros(outputs) if bias is None else bias
        return start.expand(len(windows), count, outputs)
    own = weight.flatten(2)[:, :, taps].unflatten(0, (groups, -1)).permute(0, 3, 2, 1, 4)
    if bias is not None:
        bias = bias.reshape(groups, 1, -1).expand(-1, count, -1).flatten()
    rows = tables.convolve(table, windows, own.flatten(0, 2), bias, groups)
    return rows.view(len(rows), groups, count, -1).transpose(1, 2).flatten(2)
