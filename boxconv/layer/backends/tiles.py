"""How a layer is cut into tiles for the compiled core."""

import math
from collections.abc import Sequence

from .geometry import Geometry

TILES = {
    "pixels": (128, 1280),
    "separable": (256, 512),
    "sparse": (256, 256),
    "heckbert": (256, 512),
    "channels": (96, 1024),
    "weight_gradient": (64, 256),
}


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def _piece(length: int, pieces: int) -> int:
    return min(length, ceil_div(length, 16 * pieces) * 16)


class Subgrids:
    """Stride and dilation are reduced to subgrids, as in kernels/cpu/shared/problem.h."""

    def __init__(self, input: Sequence[int], weight: Sequence[int], g: Geometry) -> None:
        batch, outputs, height, width = g.output_shape(input, weight)
        common_y, common_x = math.gcd(g.stride_y, g.dilation_y), math.gcd(g.stride_x, g.dilation_x)
        gap_y, gap_x = g.dilation_y // common_y, g.dilation_x // common_x
        step_y, step_x = g.stride_y // common_y, g.stride_x // common_x
        self.step_y, self.step_x = step_y, step_x
        self.rows, self.cols = ceil_div(height, gap_y), ceil_div(width, gap_x)
        self.taps_y = ceil_div(weight[2], step_y)
        self.taps_x = ceil_div(weight[3], step_x)
        self.unstrided = step_y == step_x == 1
        self.planes = weight[1] * min(step_y, weight[2]) * min(step_x, weight[3])
        self.grids = batch * g.groups * min(gap_y, height) * min(gap_x, width)
        self.group_outputs = outputs // g.groups

    def tile(self, method: str) -> tuple[int, int]:
        """Near the method's size, but two or more kernels long, so that the margins stay small."""
        rows, cols = TILES[method]
        if self.rows < 8:
            cols *= 8
        across = ceil_div(self.cols, max(cols, 4 * self.taps_x))
        down = ceil_div(self.rows, max(rows, 2 * self.taps_y))
        if self.grids * across * down >= 14 and self.taps_y > 7:
            down = ceil_div(down, 2)  # there are plenty, so spend less on margins
        down = max(down, ceil_div(self.rows * self.taps_x, 2**24))  # offsets of taps have 31 bits
        if self.grids * across * down in (1, 3, 5) and self.rows >= 64:
            down += 1  # an even number, for threads to share
        return _piece(self.rows, down), _piece(self.cols, across)
