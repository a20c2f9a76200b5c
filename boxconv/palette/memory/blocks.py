"""The rows of a table that lasts. They grow in place, as a copy would cost as much as a frame."""

import contextlib
import mmap
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..pool import NUMPY_TYPES

_HUGE_PAGE = 2 << 20
_ASKS_FOR_HUGE_PAGES = hasattr(mmap, "MADV_HUGEPAGE") and not os.environ.get(
    "BOXCONV_NO_HUGE_PAGES"
)


def _zeros(size: int) -> mmap.mmap:
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    if _ASKS_FOR_HUGE_PAGES:
        with contextlib.suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


class Block:
    """New rows hold zeros, or what they held before a cut."""

    def __init__(self, channels: int, dtype: torch.dtype) -> None:
        self._channels, self._dtype = channels, dtype
        self._row_size, self._pages = channels * dtype.itemsize, _zeros(mmap.PAGESIZE)

    def __deepcopy__(self, memo: Any) -> "Block":
        copy = Block(self._channels, self._dtype)
        copy._pages = self._copied(self.size)
        return copy

    @property
    def size(self) -> int:
        return len(self._pages)

    def size_for(self, rows: int) -> int:
        """Linux keeps a block of whole huge pages aligned to them when it moves."""
        size = rows * self._row_size
        page = _HUGE_PAGE if size > 4 * _HUGE_PAGE else mmap.PAGESIZE
        return (size // page + 1) * page

    def size_with(self, rows: int) -> int:
        """Once it has at least that many."""
        size = len(self._pages)
        return size if rows * self._row_size < size else self.size_for(rows)

    def first(self, rows: int) -> Tensor:
        """If the block moves later, the tensor keeps the old pages."""
        if rows * self._row_size >= len(self._pages):
            self.resize(rows + rows // 32)
        values = np.frombuffer(self._pages, NUMPY_TYPES[self._dtype], rows * self._channels)
        return torch.from_numpy(values.reshape(rows, self._channels))

    def resize(self, rows: int) -> None:
        try:
            self._pages.resize(self.size_for(rows))
        except (BufferError, OSError, SystemError):  # a tensor holds it, or this is not Linux
            self._pages = self._copied(self.size_for(rows))

    def _copied(self, size: int) -> mmap.mmap:
        pages, common = _zeros(size), min(size, self.size)
        pages[:common] = memoryview(self._pages)[:common]
        return pages
