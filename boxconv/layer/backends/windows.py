"""The layers that the core's method `windows` takes, and its tiles.

There each output sums the impulses of its own window. docs/algorithm.md describes it.
"""

import math
from collections.abc import Sequence

from .geometry import Geometry
from .samples import MOST_TAPS
from .tiles import Subgrids, ceil_div

LONGEST_KERNEL = 16  # of a side: kLongestWindow in the core
# A tile's pixels, impulses and sums should stay in the second-level cache.
MOST_PIXELS, MOST_VALUES = 2**10, 2**16


def takes(weight: Sequence[int], g: Geometry) -> bool:
    return max(*weight[2:], *g.stride) <= LONGEST_KERNEL and math.prod(weight[1:]) <= MOST_TAPS


def _even_piece(length: int, longest: int) -> int:
    return ceil_div(length, ceil_div(length, max(longest, 1)))


def tile(grids: Subgrids, inputs: int) -> tuple[int, int]:
    """The whole map if it is small, and otherwise near a square."""
    area = min(MOST_PIXELS, max(MOST_VALUES // inputs, 256)) // (grids.step_y * grids.step_x)
    rows = _even_piece(grids.rows, max(math.isqrt(area), area // grids.cols))
    return rows, _even_piece(grids.cols, area // rows)
