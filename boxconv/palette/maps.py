"""What the rules take and give in place of a tensor."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import pool
from .ids import Dense
from .kernels import TABLE_TYPES
from .palette import Palette


class Map(NamedTuple):
    """A feature map's values, and how torch would have laid them out. It never changes."""

    palette: Palette
    layout: Tensor  # a meta tensor
    channel_axis: int = 1  # 3 after a permutation to (N, H, W, C)
    parts: tuple[Palette, ...] = ()  # what it was joined from, along the channels

    @property
    def planes(self) -> Palette:
        """The palette, for a rule that needs floating-point (N, C, H, W)."""
        if self.channel_axis != 1 or self.palette.dtype not in TABLE_TYPES:
            raise Dense("it takes (N, C, H, W) maps of float32 or float64")
        return self.palette

    def expanded(self) -> Tensor:
        """Fresh pixels, without a history."""
        layout, _ = self.layout, self.palette.rows
        pool.release_free_blocks()
        pixels = torch.empty_strided(
            layout.shape, layout.stride(), dtype=layout.dtype, device="cpu"
        )
        self.palette.expand_into(pixels.movedim(self.channel_axis, 1))
        return pixels
