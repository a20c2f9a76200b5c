"""Transposed convolution: a convolution to each of the stride's phases, whose ids interleave."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import costs, kernels, layouts, products, tables
from ..epilogue import Stages
from ..ids import Fallback
from ..kernels import Reading, Slide
from ..op import Argument, Op, Output, learns
from ..palette import Palette, numbered_again
from ..products import Inputs, Weight
from ..workspace import Operands
from .convolution import check_operands
from .movement import Move, line
from .registry import empty_batch, pair, rehearse, rule
from .sliding import Sliding
from .sources import InputSource

Pair = tuple[int, int]


@rule([torch.conv_transpose2d], enters=True)
def conv_transpose2d(
    func: Any,
    input: Argument,
    weight: Argument,
    bias: Argument | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Op:
    check_operands(input, weight, bias)
    layer = stride, padding, output_padding, groups, dilation
    _, channels, *sides = rehearse(func, empty_batch(input), weight, bias, *layer).shape
    steps, gaps, kernel = pair(stride), pair(dilation), weight.layout.shape[2:]
    if any(more >= step for more, step in zip(pair(output_padding), steps, strict=True)):
        raise Fallback("the output padding is not less than the stride")
    if min(gaps) < 1:  # which torch overlooks in an empty batch
        raise Fallback("the dilation is not positive")
    if any(step > taps + 8 for step, taps in zip(steps, kernel, strict=True)):
        raise Fallback("its stride leaves most outputs without a tap")
    slides, sources = [], [line(input.shape[0])]
    for taps, side, step, before, gap in zip(
        kernel, sides, steps, pair(padding), gaps, strict=True
    ):
        reach, apart = (taps - 1) * gap // step, _window_dilation(step, gap)
        if reach // apart >= 2 * taps:
            raise Fallback("its windows would be mostly gaps")
        first = min(before // step, reach)  # of the blocks of outputs
        blocks = -(-(before + side) // step) - first
        slides.append(Slide(blocks, reach // apart + 1, 1, apart, reach - first))
        sources.append(line(side) + (before - first * step))
    phases = Phases(input, weight, bias, slides, channels, (int(groups), steps, gaps))
    layout = layouts.like(
        (input.shape[0], channels, *sides), input.dtype, input.layout, weight.layout
    )
    return Move(phases, layout, sources, steps)


def _window_dilation(stride: int, dilation: int) -> int:
    return 1 if dilation % stride else dilation // stride


def _taps_of_phases(taps: int, stride: int, dilation: int) -> list[dict[int, int]]:
    """For each phase along one axis: {place in the window: tap}."""
    last, apart = (taps - 1) * dilation // stride, _window_dilation(stride, dilation)
    return [
        {
            (last - t * dilation // stride) // apart: t
            for t in reversed(range(taps))
            if t * dilation % stride == phase
        }
        for phase in range(stride)
    ]


class _Alike(NamedTuple):
    """Phases that read the same places of a window. They are one convolution, with more outputs."""

    places: tuple[int, ...]
    phases: list[int]
    weight: Weight | None  # if they read any


def _alike(
    weight: Tensor, bias: Tensor | None, groups: int, steps: Pair, gaps: Pair
) -> list[_Alike]:
    down, across = map(_taps_of_phases, weight.shape[2:], steps, gaps)
    width = 1 + max(max(own, default=0) for own in across)
    found: dict[tuple[tuple[int, ...], int], dict[int, list[int]]] = {}
    for phase, (rows, cols) in enumerate(itertools.product(down, across)):
        places = tuple(i * width + j for i in rows for j in cols)
        taps = [i * weight.shape[3] + j for i in rows.values() for j in cols.values()]
        found.setdefault((places, len(rows) if places else 0), {})[phase] = taps
    alike = []
    for (places, height), members in found.items():
        own = None
        if places:
            index = torch.tensor(list(members.values()), dtype=torch.int64, device="cpu")
            kernel = (
                weight.flatten(2)[:, :, index].unflatten(0, (groups, -1)).permute(0, 3, 2, 1, 4)
            )
            shifts = None
            if bias is not None:
                shifts = bias.reshape(groups, 1, -1).expand(-1, len(members), -1).flatten()
            own = Weight(kernel.flatten(0, 2).unflatten(2, (height, -1)), shifts, groups)
        alike.append(_Alike(places, list(members), own))
    return alike


class Phases(Sliding):
    """A row for each window of the input, with the channels of all its phases side by side."""

    def __init__(
        self,
        input: Argument,
        weight: Argument,
        bias: Argument | None,
        slides: Sequence[Slide],
        outputs: int,
        layer: tuple[int, Pair, Pair],
    ) -> None:
        (y, x), (groups, steps, _), kernel = slides, layer, weight.layout.shape
        work = costs.of_product(kernel[0] // groups, outputs, kernel[2:].numel())
        by_torch = costs.by_torch(kernel[0] // groups, outputs, groups, 1)
        source = input if input.is_map else InputSource(input, weight, work, (1, 1), by_torch)
        shape = input.shape[0], outputs * steps[0] * steps[1], y.outputs, x.outputs
        super().__init__(layouts.like(shape, input.dtype), source, y, x, work, (weight, bias))
        self.layer, self.outputs, self._search = layer, outputs, (work, max(kernel[2:]), (1, 1))

    def run(self, inputs: Sequence[Palette], operands: Operands) -> Output:
        if not learns(inputs, operands):
            inputs = [numbered_again(inputs[0], *self._search)]
        return super().run(inputs, operands)

    def rows(self, windows: Inputs, operands: Operands, stages: Stages) -> Tensor:
        def convolve(weight: Weight, listed: Tensor | None) -> Tensor:
            if listed is None:
                return products.convolve(windows, weight, ())
            return products.by_window(windows.table, Reading.of(listed), weight, weight.shift)

        table = self._side_by_side(windows, operands, convolve)
        return kernels.join([(table, None)], len(table), stages) if stages else table

    def rows_that_learn(self, windows: Inputs, operands: Operands) -> Tensor:
        def convolve(weight: Weight, listed: Tensor | None) -> Tensor:
            own = windows.reading.listed() if listed is None else listed
            flat = weight.tensor.flatten(2)
            return tables.convolve(windows.table, own, flat, weight.bias, weight.groups)

        return self._side_by_side(windows, operands, convolve)

    def _side_by_side(self, windows: Inputs, operands: Operands, convolve: Any) -> Tensor:
        """`convolve` takes a weight, and its windows if those are only parts of the whole ones."""
        count, bias, alike = (
            windows.reading.outputs,
            operands.tensors[1],
            operands.form(_alike, *self.layer),
        )
        by_phase: dict[int, Tensor] = {}
        for places, phases, weight in alike:
            if weight is None:
                start = windows.table.new_zeros(self.outputs) if bias is None else bias
                rows = start.expand(count, len(phases), self.outputs)
            else:
                is_whole = len(places) == self.y.taps * self.x.taps
                rows = convolve(
                    weight, None if is_whole else windows.reading.listed()[:, list(places)]
                )
                rows = rows.view(count, weight.groups, len(phases), -1).transpose(1, 2).flatten(2)
            if len(alike) == 1:
                return rows.flatten(1).contiguous()
            by_phase |= dict(zip(phases, rows.unbind(1), strict=True))
        return torch.cat([by_phase[phase] for phase in sorted(by_phase)], 1)
