"""Convolution: number the distinct windows of ids, and compute each once."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F

from ...layer.backends.geometry import Geometry, Unsupported, bias_refusal, resolve
from .. import costs, layouts
from ..ids import Fallback
from ..kernels import TABLE_TYPES, Slide
from ..op import Argument, Op, Value
from ..palette import Palette, Search
from .registry import rule
from .rowwise import Rowwise
from .sliding import Sliding
from .sources import InputSource


def check_operands(input: Argument, weight: Any, bias: Any) -> None:
    for operand in (weight,) if bias is None else (weight, bias):
        if not isinstance(operand, Argument) or operand.dtype is not input.dtype:
            raise Fallback("the weight and the bias must be plain tensors of the input's dtype")
    if input.layout.dim() != 4 or weight.layout.dim() != 4 or input.dtype not in TABLE_TYPES:
        raise Fallback("it takes batches of float32 or float64 maps")
    input.require_planes()


@rule([torch.conv2d], enters=True)
def conv2d(
    func: Any,
    input: Argument,
    weight: Argument,
    bias: Argument | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> "Convolution":
    check_operands(input, weight, bias)
    if bias is not None and (reason := bias_refusal(bias.layout, weight.layout)):
        raise Fallback(reason)
    shapes = input.layout.shape, weight.layout.shape
    try:
        geometry = resolve(2, *shapes, stride, padding, dilation, groups)
    except Unsupported as reason:
        raise Fallback(reason.args[0]) from None
    return Convolution(input, weight, bias, geometry)


def _share_of_real_taps(slide: Slide, size: int) -> float:
    """Along one axis. The others lie in the padding."""
    firsts = (tap * slide.dilation - slide.pad for tap in range(slide.taps))
    spans = (
        (max(-(first // slide.stride), 0), (size - 1 - first) // slide.stride) for first in firsts
    )
    real = sum(max(min(last + 1, slide.outputs) - first, 0) for first, last in spans)
    return real / (slide.taps * slide.outputs)


class Convolution(Sliding):
    def __init__(
        self, input: Argument, weight: Argument, bias: Argument | None, g: Geometry
    ) -> None:
        outputs, inputs, rows, columns = kernel = weight.layout.shape
        shape = g.output_shape(input.layout.shape, kernel)
        y = Slide(shape[2], rows, g.stride_y, g.dilation_y, g.top)
        x = Slide(shape[3], columns, g.stride_x, g.dilation_x, g.left)
        work = costs.of_product(inputs, outputs, rows * columns)
        real = _share_of_real_taps(y, input.shape[1]) * _share_of_real_taps(x, input.shape[2])
        by_torch = costs.by_torch(inputs, outputs, g.groups, real)
        self.search = Search(work / (y.stride * x.stride), max(rows, columns), g.stride)
        source = input if input.is_map else InputSource(input, weight, self.search, by_torch, g)
        layout = layouts.like(shape, input.dtype, input.layout, weight.layout)
        super().__init__(layout, source, y, x, work, (weight, bias))
        self.groups = g.groups
        self.takes_parts = self.can_pool = g.groups == 1
        # The arguments of `torch.conv2d`, if that is to compute a result in which nothing repeats.
        is_even = (g.top, g.left) == g[-2:]
        self.by_torch = (g.stride, g[-2:], g.dilation, g.groups) if by_torch and is_even else None

    def parts_save_work(self, parts: Sequence[Palette], entries: int) -> bool:
        """A skip connection has far fewer entries than what it is joined with, so take it alone."""
        values = sum([(entries - part.ids.count) * part.channels for part in parts])
        saved = values * self.channels * self.y.taps * self.x.taps
        positions = parts[0].ids.positions
        return values > 0 and costs.by_parts(saved, len(parts), positions, entries * self.channels)


@rule([F.linear])
def linear(func: Any, input: Value, weight: Any, bias: Any = None) -> Op:
    if input.channel_axis != 3 or weight.layout.dim() != 2:
        raise Fallback("it does not act on the channels")
    return Rowwise(func, (input, weight, bias), channel_axis=3)
