"""Room for tables. A pass reuses its large blocks, as fresh pages cost more than a thin layer."""

import threading
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LARGE = 8 << 20  # bytes. The allocator itself keeps smaller blocks at hand.
_ALIGNMENT = 64
NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64, torch.int32: np.int32}


class _Blocks(threading.local):
    def __init__(self) -> None:
        self.lent: list[tuple[Any, weakref.ref[Any]]] = []  # each with the array that a table holds


_blocks = _Blocks()


def new_table(entries: int, channels: int, dtype: torch.dtype) -> Tensor:
    size = entries * channels * dtype.itemsize
    if size < _LARGE:
        return torch.empty(entries, channels, dtype=dtype, device="cpu")
    free = [
        block for block, user in _blocks.lent if user() is None and size < len(block) < 2.1 * size
    ]
    block = min(free, key=len, default=None)
    if block is None or len(block) < size + _ALIGNMENT:
        del free, block
        release_free_blocks()
        block = np.empty(size + _ALIGNMENT, np.uint8)
    array = np.ndarray(
        (entries, channels), NUMPY_TYPES[dtype], block, -block.ctypes.data % _ALIGNMENT
    )
    _blocks.lent = [pair for pair in _blocks.lent if pair[0] is not block]
    _blocks.lent.append((block, weakref.ref(array)))
    return torch.from_numpy(array)


def release_free_blocks() -> None:
    _blocks.lent = [pair for pair in _blocks.lent if pair[1]() is not None]


def forget_all_blocks() -> None:
    """Each is then freed with its table."""
    _blocks.lent = []
