"""Launches the core's kernels for a memory. *Places* are positions, listed in rising order."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ... import core
from .. import kernels
from ..kernels import Rows, Shape, shared_rows

# A kept map's table, grid, shape, statistics and tolerance.
KeptMap = tuple[Tensor, Tensor | None, Shape, Tensor | None, float]


def _shared(map: KeptMap) -> tuple[Any, ...]:
    table, grid, shape, statistics, tolerance = map
    return to_dlpack(table), shared_rows(grid), shape, shared_rows(statistics), tolerance


def new_statistics(samples: int, channels: int) -> Tensor:
    """From which the core keeps each sample's spread current. `measure` fills them."""
    columns = 2 * channels + core.library.palette.STATISTICS
    return torch.zeros(samples, columns, dtype=torch.float64, device="cpu")


def measure(map: KeptMap) -> None:
    threads = kernels.threads_for(map[0].numel())
    core.library.palette.measure(core.isa, threads, _shared(map))


def update(
    map: KeptMap, rows: Rows, places: Tensor | None, free_row: int, tolerates: bool
) -> tuple[Tensor, bool]:
    """Gives the places that it replaced, and whether the spread has fallen below a limit's."""
    threads, given = (
        kernels.threads_for(rows[0].numel()),
        (shared_rows(rows[0]), shared_rows(rows[1])),
    )
    replaced, has_fallen = core.library.palette.update(
        core.isa, threads, _shared(map), given, shared_rows(places), free_row, tolerates
    )
    return torch.from_numpy(replaced.ravel()), has_fallen


def refresh(x: Tensor, kept: Tensor, box: int, statistics: Tensor | None) -> Tensor:
    """Copies the boxes of pixels that have changed, and gives their places."""
    threads, tensors = kernels.threads_for(x.numel()), (core.share(x), to_dlpack(kept))
    places = core.library.palette.refresh(core.isa, threads, *tensors, box, shared_rows(statistics))
    return torch.from_numpy(places.ravel())


def reached(changes: Sequence[tuple[Tensor, Shape, Tensor | None]], shape: Shape) -> Tensor:
    """The places that read a change. Each input has its places, its shape and its reach."""
    given = [(to_dlpack(places), own, shared_rows(reach)) for places, own, reach in changes]
    return torch.from_numpy(core.library.palette.reached(given, shape).ravel())
