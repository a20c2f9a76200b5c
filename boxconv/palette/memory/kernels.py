"""Launches the core's kernels for a memory. *Places* are positions, listed in rising order."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import core
from .. import kernels
from ..kernels import Rows, Shape

# A kept map's table, grid, shape, statistics and tolerance.
KeptMap = tuple[Tensor, Tensor | None, Shape, Tensor | None, float]


def new_statistics(shape: Shape, channels: int) -> Tensor:
    """From which the core keeps each region's spread current. `measure` fills them."""
    columns = 2 * channels + core.library.palette.STATISTICS
    return torch.zeros(
        core.library.palette.count_regions(shape), columns, dtype=torch.float64, device="cpu"
    )


def measure(map: KeptMap) -> None:
    threads = kernels.threads_for(map[0].numel())
    core.library.palette.measure(core.isa, threads, map)


def update(
    map: KeptMap, rows: Rows, places: Tensor | None, free_row: int, tolerates: bool
) -> tuple[Tensor, Tensor | None]:
    """Gives the places that it replaced, and those whose limit has fallen with the spread."""
    threads, launch = kernels.threads_for(rows[0].numel()), core.library.palette.update
    replaced, stale = launch(core.isa, threads, map, rows, places, free_row, tolerates)
    return torch.from_numpy(replaced), None if stale is None else torch.from_numpy(stale)


def refresh(x: Tensor, kept: Tensor, box: int, statistics: Tensor | None) -> Tensor:
    """Copies the boxes of pixels that have changed, and gives their places."""
    threads, tensors = kernels.threads_for(x.numel()), (core.share(x), core.share(kept))
    return torch.from_numpy(
        core.library.palette.refresh(core.isa, threads, *tensors, box, statistics)
    )


def reached(changes: Sequence[tuple[Tensor, Shape, Tensor | None]], shape: Shape) -> Tensor:
    """The places that read a change. Each input has its places, its shape and its reach."""
    return torch.from_numpy(core.library.palette.reached(changes, shape))
