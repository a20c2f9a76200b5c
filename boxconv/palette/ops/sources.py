"""Where a plain tensor becomes a map. A source runs as it is recorded, and copies its pixels."""

import math
from typing import Any

from torch import Tensor

from ...layer.backends.call import Call
from ...layer.choice.planning import costs_of_call
from .. import costs
from ..ids import Fallback
from ..kernels import TABLE_TYPES, Shape
from ..op import Argument, Op, Value
from ..palette import Search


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
    search: Search | None  # None if it is so small that each position gets an entry
    pays_to_copy = True  # even if nothing repeats
    # In training a layer's input has to be numbered, with at most that share of distinct windows.
    most_to_learn_from: float | None = None

    def planes(self, x: Tensor) -> Tensor:
        return x


class InputSource(Source):
    """The plain input of a convolution."""

    def __init__(
        self, input: Argument, kernel: Value, search: Search, by_torch: bool, geometry: Any = None
    ) -> None:
        """`by_torch` is whether torch convolves it if nothing repeats.

        A transposed convolution has no `geometry`.
        """
        super().__init__(input.layout, (), [input])
        weight, self.search, self.most_to_learn_from = kernel.layout, search, 1
        multiply_adds = 0 if by_torch else weight.numel() / math.prod(search.stride)  # of ours
        self.pays_to_copy = costs.pays_to_copy(multiply_adds, self.channels, self.positions)
        if geometry:
            call = Call(input.layout, weight, None, geometry, 0.0, 1, 0, input.dtype)
            if plain_sum := costs_of_call(call).winning_samples:
                # A first layer is light beside the next, which is taken to be as wide as it.
                later = len(weight) ** 2 * weight.shape[2:].numel()
                shapes = call.output_shape, weight.shape
                self.most_to_learn_from = costs.most_against_layer(plain_sum.cost, *shapes, later)


class OperandSource(Source):
    """A plain tensor that is combined with a map, position by position."""

    def __init__(self, operand: Argument, beside: Value) -> None:
        if operand.layout.dim() > 4:
            raise Fallback("an operand has over four axes")
        self._beside = beside.channel_axis, beside.shape
        super().__init__(as_planes(operand.layout, *self._beside), (), [operand])
        is_small = 1 in self.shape[1:]
        if not is_small and self.dtype not in TABLE_TYPES:
            raise Fallback("it takes batches of float32 or float64 maps")
        self.search = None if is_small else Search(costs.of_pooling(self.channels, 9), 1, (1, 1))

    def planes(self, x: Tensor) -> Tensor:
        return as_planes(x, *self._beside)
