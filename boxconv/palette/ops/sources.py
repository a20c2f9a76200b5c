"""Where a plain tensor becomes a map. A source runs as it is recorded, and copies its pixels."""

import torch
from torch import Tensor

from .. import costs
from ..ids import Fallback, Refusal
from ..kernels import TABLE_TYPES, Shape
from ..op import Argument, Op, Value
from ..palette import Palette, collected, search, spelled_out


def as_planes(x: Tensor, channel_axis: int, beside: Shape) -> Tensor:
    """An operand as (N, C, H, W), without the copies that `expand` made along a map's positions."""
    x = x[(None,) * (4 - x.dim())] if x.dim() < 4 else x
    x = x if channel_axis == 1 else x.movedim(3, 1)
    for axis, size in zip((0, 2, 3), beside, strict=True):
        if x.stride(axis) == 0 and x.shape[axis] == size > 1:
            x = x.narrow(axis, 0, 1)
    return x


class Source(Op):
    is_source = True

    def planes(self, x: Tensor) -> Tensor:
        return x

    def compress(self, x: Tensor, strict: bool = False, may_refuse: bool = False) -> Palette:
        """Of its `planes`. If `strict` it has to be numbered, as it is to be learnt from."""
        raise NotImplementedError


def _check_pixels(x: Tensor) -> None:
    if x.requires_grad and torch.is_grad_enabled():
        raise Fallback("a dense map needs a gradient, which differs between equal pixels")
    if x.dtype not in TABLE_TYPES:
        raise Fallback("it takes batches of float32 or float64 maps")


class InputSource(Source):
    """The plain input of a convolution, which decides whether a search for repeats pays."""

    def __init__(
        self, input: Argument, kernel: Value, work: float, stride: tuple[int, int], by_torch: bool
    ) -> None:
        """`work` is one window's. `by_torch` is whether torch convolves it if nothing repeats."""
        super().__init__(input.layout, (), [input])
        area, weight = stride[0] * stride[1], kernel.layout
        self.search = work / area, max(weight.shape[2:]), stride
        self.multiply_adds = 0 if by_torch else weight.numel() / area  # that would be ours
        self.most_to_learn_from = costs.most_to_learn_from(input.layout.shape, len(weight))

    def compress(self, x: Tensor, strict: bool = False, may_refuse: bool = False) -> Palette:
        _check_pixels(x)
        try:
            return search(x, *self.search, strict, self.most_to_learn_from if strict else 1)
        except Refusal as refusal:
            if strict:
                raise
            sizes = self.multiply_adds, self.channels, self.positions
            if may_refuse and not costs.pays_to_copy(*sizes):
                raise Fallback(f"so light a layer would not repay a copy, and {refusal}") from None
            return collected(x, refusal)


class OperandSource(Source):
    """A plain tensor that is combined with a map, position by position."""

    def __init__(self, operand: Argument, beside: Value) -> None:
        if operand.layout.dim() > 4:
            raise Fallback("an operand has over four axes")
        self._beside = beside.channel_axis, beside.shape
        super().__init__(as_planes(operand.layout, *self._beside), (), [operand])

    def planes(self, x: Tensor) -> Tensor:
        return as_planes(x, *self._beside)

    def compress(self, x: Tensor, strict: bool = False, may_refuse: bool = False) -> Palette:
        if 1 in self.shape[1:]:
            return spelled_out(x.clone())
        _check_pixels(x)
        try:
            return search(x, costs.of_pooling(self.channels, 9), 1, (1, 1))
        except Refusal as refusal:
            return collected(x, refusal)
