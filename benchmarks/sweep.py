"""Random layers and inputs of a chosen density, to fit the cost model on and to test it with."""

import math
import random
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

CHANNELS = [
    *[(1, outputs, 1) for outputs in (1, 1, 1, 2, 4, 8, 16, 32)],
    *[(3, outputs, 1) for outputs in (1, 3, 16, 64)],
    *[(6, 16, 1), (8, 8, 1), (16, 1, 1), (16, 32, 1), (32, 64, 1), (36, 64, 1), (64, 64, 1)],
    *[(128, 128, 1), (3, 3, 3), (8, 8, 8), (32, 32, 32), (96, 96, 96), (32, 32, 4), (64, 64, 2)],
    *[(2, 2, 2), (16, 16, 16), (8, 16, 8), (12, 12, 3)],
]


class Shape(NamedTuple):
    input: tuple[int, int, int, int]
    weight: tuple[int, int, int, int]
    stride: int
    dilation: int
    groups: int
    dtype: torch.dtype
    channels_last: bool

    @property
    def layer(self) -> tuple[int, tuple[int, int], int, int]:
        padding = self.weight[2] // 2 * self.dilation, self.weight[3] // 2 * self.dilation
        return self.stride, padding, self.dilation, self.groups

    def make_input(self, density: float) -> Tensor:
        """Random squares with about that many impulses per pixel."""
        signal = self.input[2] == 1
        side = max(1, round(1 / density if signal else density**-0.5))
        y, x = (torch.arange(size) // side for size in self.input[2:])
        coarse = torch.randn(*self.input[:2], int(y[-1]) + 1, int(x[-1]) + 1, dtype=self.dtype)
        return self._laid_out(coarse.index_select(2, y).index_select(3, x))

    def make_weight(self) -> Tensor:
        return self._laid_out(torch.randn(self.weight, dtype=self.dtype))

    def _laid_out(self, x: Tensor) -> Tensor:
        return x.to(memory_format=torch.channels_last) if self.channels_last else x

    def __str__(self) -> str:
        text = "x".join(map(str, self.input)) + " * " + "x".join(map(str, self.weight))
        for name in ("stride", "dilation", "groups"):
            text += f" {name} {getattr(self, name)}" * (getattr(self, name) > 1)
        return text + " float64" * (self.dtype == torch.float64) + " last" * self.channels_last


def random_shapes(seed: int) -> Iterator[Shape]:
    """Without end. Each takes dense convolution from microseconds to tens of milliseconds."""
    pick = random.Random(seed).choice
    while True:
        inputs, outputs, groups = pick(CHANNELS)
        side, k = (
            pick([7, 14, 28, 56, 112, 224, 400, 700]),
            pick([1, 3, 3, 3, 5, 5, 7, 7, 11, 15, 31]),
        )
        stride, dilation = pick([(1, 1)] * 8 + [(2, 1), (2, 1), (1, 2)])
        size, kernel = pick([((side, side), (k, k))] * 11 + [((1, side * side), (1, 3 * k))])
        dtype, batch = pick([torch.float32] * 7 + [torch.float64]), pick([1, 1, 1, 4, 16, 64, 256])
        shape = (batch, inputs, *size), (outputs, inputs // groups, *kernel)
        pixels = batch * side * side
        work = pixels * math.prod(kernel) * inputs // groups * max(outputs, 16) / stride**2
        small_enough = work < (1e8 if dtype == torch.float64 else 2e9)
        if k < side and small_enough and pixels * max(inputs, outputs, 8) < 6e6:
            yield Shape(*shape, stride, dilation, groups, dtype, pick([False, False, True]))
