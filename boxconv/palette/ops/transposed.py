"""Transposed convolution: a convolution to each of the stride's phases, whose ids interleave."""

from collections.abc import Sequence
from typing import Any

import torch

from .. import costs, layouts
from ..ids import Fallback
from ..kernels import Slide
from ..op import Argument, Op
from ..palette import Search
from ..phases import Pair, window_dilation
from .convolution import check_operands
from .movement import Move, line
from .registry import empty_batch, pair, rehearse, rule
from .sliding import Sliding
from .sources import InputSource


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
        reach, apart = (taps - 1) * gap // step, window_dilation(step, gap)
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
        self.layer, self.outputs = layer, outputs
        self.search = Search(work, max(kernel[2:]), (1, 1))
        source = input if input.is_map else InputSource(input, weight, self.search, by_torch)
        shape = input.shape[0], outputs * steps[0] * steps[1], y.outputs, x.outputs
        super().__init__(layouts.like(shape, input.dtype), source, y, x, work, (weight, bias))
