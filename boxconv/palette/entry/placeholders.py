"""Placeholders: tensors that have a shape, strides and a place in autograd, but no memory.

Each carries a dispatch key of ours, so that no operator can reach it unseen, even from C++.
Assigning its `.data` gives it memory and drops the key. It is then an ordinary tensor, and still
the same object, with its history, hooks and views.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import internals

_libraries: list[torch.library.Library] = []  # a registration ends with its library


class _Memoryless(Tensor):
    """torch makes a tensor without memory only of a class that has this method."""

    @classmethod
    def __torch_dispatch__(cls, *_: Any) -> Any:
        raise NotImplementedError


@functools.cache
def _keys() -> Any:
    return internals.dispatch_key_set(internals.parse_dispatch_key(internals.SPARE_DISPATCH_KEY))


def intercept(handler: Callable[..., Any]) -> None:
    """Has `handler(operator, *args, **kwargs)` take each operator that meets a placeholder."""
    if not _libraries:
        library = torch.library.Library("_", "IMPL")
        library.fallback(handler, internals.SPARE_DISPATCH_KEY)
        _libraries.append(library)


def unintercepted() -> Any:
    """A context for operators that read no values, such as views."""
    return internals.without_dispatch_keys(_keys())


@functools.lru_cache(maxsize=4096)
def _pattern(layout: Tensor, inference: bool) -> Tensor:
    with internals.without_subclasses(), internals.without_dispatch_modes(), unintercepted():
        source = internals.make_without_memory(
            _Memoryless,
            layout.shape,
            layout.stride(),
            dtype=layout.dtype,
            device="cpu",
            _extra_dispatch_keys=_keys(),
        )
        internals.forbid_data_pointer(source)
        pattern = torch.empty(0, dtype=layout.dtype, device="cpu")
        pattern.data = source
    return pattern


def like(layout: Tensor, inference: bool) -> Tensor:
    """`inference` is whether inference mode is on."""
    return _pattern(layout, inference).data
