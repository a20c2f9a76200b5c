"""Convolution: number the distinct windows of ids, and compute each once."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import Geometry, Unsupported, bias_refusal, resolve
from .. import costs, kernels, layouts, products, profiling, tables
from ..epilogue import Operation, Stage
from ..ids import Fallback, align
from ..kernels import TABLE_TYPES, Slide
from ..op import Argument, Op, Output, Value, learns
from ..palette import Palette, aligned, numbered_again
from ..products import Weight, split_weight
from ..workspace import Operands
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
    most_distinct: float | None = None  # if set, the windows have to be numbered, and so few

    def __init__(
        self, input: Argument, weight: Argument, bias: Argument | None, g: Geometry
    ) -> None:
        outputs, inputs, rows, columns = kernel = weight.layout.shape
        shape = g.output_shape(input.layout.shape, kernel)
        y = Slide(shape[2], rows, g.stride_y, g.dilation_y, g.top)
        x = Slide(shape[3], columns, g.stride_x, g.dilation_x, g.left)
        work = costs.of_product(inputs, outputs, rows * columns)
        real = _share_of_real_taps(y, input.shape[1]) * _share_of_real_taps(x, input.shape[2])
        self._by_torch = costs.by_torch(inputs, outputs, g.groups, real)
        source = (
            input if input.is_map else InputSource(input, weight, work, g.stride, self._by_torch)
        )
        layout = layouts.like(shape, input.dtype, input.layout, weight.layout)
        super().__init__(layout, source, y, x, work, (weight, bias))
        self.geometry, self.groups = g, g.groups
        self.takes_parts = self.can_pool = g.groups == 1
        self._search = work / (y.stride * x.stride), max(rows, columns), g.stride

    def run(self, inputs: Sequence[Palette], operands: Operands) -> Output:
        if learns(inputs, operands):
            return Output.of(*self._learn(inputs[0], *operands.tensors))
        source = inputs[0]
        if len(inputs) > 1:
            ids, indices = align([part.ids for part in inputs])
            if self._parts_save_work(inputs, ids.count):
                return self._by_parts(inputs, operands)
            parts = [(part.table, index) for part, index in zip(inputs, indices, strict=True)]
            source = Palette(ids, kernels.join(parts, ids.count))
        source = numbered_again(source, *self._search)
        return self._convolve(source, operands.form(Weight, self.groups))

    def _convolve(self, source: Palette, weight: Weight) -> Output:
        most = self.most_distinct
        windows = source.windows(
            self.y, self.x, self.channels, self.work, most is not None, most or 1
        )
        ids: Any = windows.ids
        g = self.geometry
        if ids.numbers is None and self._by_torch and (g.top, g.left) == g[-2:]:
            profiling.note_product("by torch", ids.count, weight.tensor)
            layer = g.stride, (g.top, g.left), g.dilation, g.groups
            pixels = torch.conv2d(source.pixels(), weight.channels_last, weight.bias, *layer)
            return Output.of(ids, pixels.movedim(1, 3).flatten(0, 2).contiguous())
        return Output(ids, partial(products.convolve, windows, weight))

    def _parts_save_work(self, parts: Sequence[Palette], entries: int) -> bool:
        """A skip connection has far fewer entries than what it is joined with, so take it alone."""
        values = sum([(entries - part.ids.count) * part.channels for part in parts])
        saved = values * self.channels * self.y.taps * self.x.taps
        positions = parts[0].ids.positions
        return values > 0 and costs.by_parts(saved, len(parts), positions, entries * self.channels)

    def _by_parts(self, parts: Sequence[Palette], operands: Operands) -> Output:
        weights = operands.form(split_weight, tuple([part.channels for part in parts]))
        terms = sorted(map(self._convolve, parts, weights), key=lambda term: term.ids.count)
        total = terms.pop()  # the largest, which so takes the others while it is in the cache
        for term in terms:
            total.combine(Operation.ADD, term.palette(), self.shape)
        return total

    def run_at(self, inputs: Sequence[Palette], operands: Operands, places: Tensor) -> Output:
        if len(inputs) == 1:
            weight = operands.form(Weight, self.groups)
            windows = inputs[0].windows_at(self.y, self.x, places)
            return Output(None, partial(products.convolve, windows, weight), places)
        stages: list[Stage] = []
        weights = operands.form(split_weight, tuple([part.channels for part in inputs]))
        for part, weight in zip(inputs, weights, strict=True):
            fill = partial(products.convolve, part.windows_at(self.y, self.x, places), weight)
            if weight is not weights[-1]:
                stages = [Stage(Operation.ADD, b"", (fill(stages), None))]
        output = Output(None, fill, places)
        output.stages += stages
        return output

    def _learn(self, source: Palette, weight: Tensor, bias: Tensor | None) -> Palette:
        if source.ids.numbers is None:
            raise Fallback("its input is unnumbered, and it needs a gradient")
        parts = source.parts
        if parts and self.takes_parts and self._parts_save_work(parts, source.ids.count):
            weights = weight.split([part.channels for part in parts], 1)
            biases = [bias] + [None] * (len(parts) - 1)
            ids, terms = aligned(list(map(self._learn_whole, parts, weights, biases)))
            return Palette(ids, functools.reduce(Tensor.add_, terms))
        return self._learn_whole(source, weight, bias)

    def _learn_whole(self, source: Palette, weight: Tensor, bias: Tensor | None) -> Palette:
        windows = source.windows(
            self.y, self.x, self.channels, self.work, True, self.most_distinct or 1
        )
        operands = windows.reading.listed(), weight.flatten(2), bias, self.groups, windows
        assert windows.ids is not None
        return Palette(windows.ids, tables.convolve(windows.table, *operands))


@rule([F.linear])
def linear(func: Any, input: Value, weight: Any, bias: Any = None) -> Op:
    if input.channel_axis != 3 or weight.layout.dim() != 2:
        raise Fallback("it does not act on the channels")
    return Rowwise(func, (input, weight, bias), channel_axis=3)
