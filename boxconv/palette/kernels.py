"""Launches the core's palette kernels. A table is (entries, channels), and id -1 is padding."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import core
from ..core import share

TABLE_TYPES = (torch.float32, torch.float64)
MOST_POSITIONS = 2**31 - 1  # ids have 32 bits


class Slide(NamedTuple):
    """A window's way along one axis."""

    outputs: int
    taps: int = 1
    stride: int = 1
    dilation: int = 1
    pad: int = 0  # before the first input; whatever lies past the last is padding too


def _threads(work: int) -> int:
    """Waking threads costs more than a very small job."""
    return torch.get_num_threads() if work > 32768 else 1


def _rows(tensor: Tensor | None) -> object:
    return None if tensor is None else share(tensor.contiguous())


def words_of(x: Tensor) -> Tensor:
    """The bits of a 4-d float tensor as int32, so that NaN equals itself and -0 is not 0."""
    if x.itemsize == 4:
        return x.resolve_neg().view(torch.int32)
    return x.resolve_neg().unsqueeze(-1).view(torch.int32).movedim(-1, 2).flatten(1, 2)


def probe(words: Tensor, side: int, stride: tuple[int, int], patterns: bool = True) -> float:
    """About the share of distinct square windows. `patterns` counts repeats that lie apart."""
    return core.library.palette.probe(core.isa, share(words), side, stride, patterns)


def number(words: Tensor, y: Slide, x: Slide, limit: int) -> tuple[Tensor, Tensor] | None:
    """An id for each window, and each id's words. None if more than `limit` are distinct."""
    ids = words.new_empty((len(words), y.outputs, x.outputs))
    threads = _threads(ids.numel() * (words.shape[1] + y.taps))
    flat = share(ids.view(-1, x.outputs))
    keys = core.library.palette.number(core.isa, threads, share(words), flat, y[1:], x[1:], limit)
    return None if keys is None else (ids, torch.from_numpy(keys))


def multiply(
    table: Tensor, windows: Tensor, weight: Tensor, bias: Tensor | None, groups: int
) -> tuple[Tensor, int]:
    """`weight` is (outputs, inputs of a group, taps). Also counts the products made by entry."""
    output = table.new_empty((len(windows), len(weight)))
    taps_last = not weight.mT.is_contiguous()
    shared_products = core.library.palette.multiply(
        core.isa,
        _threads(len(windows) * weight.numel() // 16 + weight.numel()),
        _rows(table),
        _rows(windows),
        _rows((weight if taps_last else weight.mT).flatten(1)),
        taps_last,
        None if bias is None else _rows(bias[None]),
        groups,
        share(output),
    )
    return output, shared_products


def multiply_gradient(
    table: Tensor,
    windows: Tensor,
    weight: Tensor,
    groups: int,
    upstream: Tensor,
    wanted: tuple[bool, bool],
) -> tuple[Tensor | None, Tensor | None]:
    """Of the table and of the weight."""
    to_table = table.new_empty(table.shape) if wanted[0] else None
    to_weight = torch.empty_like(weight) if wanted[1] else None
    core.library.palette.multiply_gradient(
        core.isa,
        _threads(len(windows) * weight.numel() // 16 + weight.numel()),
        _rows(table),
        _rows(windows),
        share(weight),
        groups,
        _rows(upstream),
        share(to_table),
        share(to_weight),
    )
    return to_table, to_weight


def sum_windows(table: Tensor, windows: Tensor, weights: Tensor | None = None) -> Tensor:
    """`weights` is (taps, channels)."""
    output = table.new_empty((len(windows), table.shape[1]))
    threads = _threads(output.numel() * windows.shape[1])
    operands = _rows(table), _rows(windows), _rows(weights), share(output)
    core.library.palette.sum_windows(core.isa, threads, *operands)
    return output


def max_windows(table: Tensor, windows: Tensor, winners: Tensor | None = None) -> Tensor:
    """`winners` gets the entry that each maximum came from."""
    output = table.new_empty((len(windows), table.shape[1]))
    threads = _threads(output.numel() * windows.shape[1])
    operands = _rows(table), _rows(windows), share(output), share(winners)
    core.library.palette.max_windows(core.isa, threads, *operands)
    return output


def expand(table: Tensor, ids: Tensor, output: Tensor) -> None:
    """Fills an (N, C, H, W) output that is contiguous or channels_last."""
    pixels = share(output.view(*output.shape[:2], 1, -1))
    threads = _threads(output.numel())
    core.library.palette.expand(core.isa, threads, _rows(table), _rows(ids.flatten(1)), pixels)


def sum_by_id(values: Tensor, ids: Tensor, entries: int) -> Tensor:
    """Of (N, C, H, W) values with (N, H, W) ids, or of rows with an id each."""
    if values.dim() == 4 and values.stride(1) == 1:
        values = values.movedim(1, -1).flatten(0, 2)
    pixels = values.T[None] if values.dim() == 2 else values.flatten(2)
    output = values.new_empty((entries, values.shape[1]))
    operands = share(pixels.unsqueeze(2)), _rows(ids.reshape(len(pixels), -1)), share(output)
    core.library.palette.sum_by_id(core.isa, _threads(values.numel()), *operands)
    return output
