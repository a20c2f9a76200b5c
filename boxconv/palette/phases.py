"""A transposed convolution's table: an ordinary convolution for each phase of its stride."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .kernels import Reading
from .products import Inputs, Weight
from .workspace import Operands

Pair = tuple[int, int]


def window_dilation(stride: int, dilation: int) -> int:
    return 1 if dilation % stride else dilation // stride


def _taps_of_phases(taps: int, stride: int, dilation: int) -> list[dict[int, int]]:
    """For each phase along one axis: {place in the window: tap}."""
    last, apart = (taps - 1) * dilation // stride, window_dilation(stride, dilation)
    return [
        {
            (last - t * dilation // stride) // apart: t
            for t in reversed(range(taps))
            if t * dilation % stride == phase
        }
        for phase in range(stride)
    ]


class _Alike(NamedTuple):
    """Phases that read the same places of a window. They are one convolution, with more outputs."""

    places: tuple[int, ...]
    phases: list[int]
    weight: Weight | None  # if they read any


def _alike(
    weight: Tensor, bias: Tensor | None, groups: int, steps: Pair, gaps: Pair
) -> list[_Alike]:
    down, across = map(_taps_of_phases, weight.shape[2:], steps, gaps)
    width = 1 + max(max(own, default=0) for own in across)
    found: dict[tuple[tuple[int, ...], int], dict[int, list[int]]] = {}
    for phase, (rows, cols) in enumerate(itertools.product(down, across)):
        places = tuple(i * width + j for i in rows for j in cols)
        taps = [i * weight.shape[3] + j for i in rows.values() for j in cols.values()]
        found.setdefault((places, len(rows) if places else 0), {})[phase] = taps
    alike = []
    for (places, height), members in found.items():
        own = None
        if places:
            index = torch.tensor(list(members.values()), dtype=torch.int64, device="cpu")
            kernel = (
                weight.flatten(2)[:, :, index].unflatten(0, (groups, -1)).permute(0, 3, 2, 1, 4)
            )
            shifts = None
            if bias is not None:
                shifts = bias.reshape(groups, 1, -1).expand(-1, len(members), -1).flatten()
            own = Weight(kernel.flatten(0, 2).unflatten(2, (height, -1)), shifts, groups)
        alike.append(_Alike(places, list(members), own))
    return alike


def side_by_side(
    op: Any, windows: Inputs, operands: Operands, convolve: Callable[[Inputs, Weight], Tensor]
) -> Tensor:
    """The table of a `Phases` op."""
    count, bias, by_phase = windows.reading.outputs, operands.tensors[1], dict[int, Tensor]()
    for places, phases, weight in (alike := operands.form(_alike, *op.layer)):
        if weight is None:
            start = windows.table.new_zeros(op.outputs) if bias is None else bias
            rows = start.expand(count, len(phases), op.outputs)
        else:
            own = windows
            if len(places) < op.y.taps * op.x.taps:
                part = Reading.of(windows.reading.listed()[:, list(places)])
                own = windows._replace(reading=part, sliding=None)
            rows = convolve(own, weight).view(count, weight.groups, len(phases), -1)
            rows = rows.transpose(1, 2).flatten(2)
        if len(alike) == 1:
            return rows.flatten(1).contiguous()
        by_phase |= dict(zip(phases, rows.unbind(1), strict=True))
    return torch.cat([by_phase[phase] for phase in sorted(by_phase)], 1)
