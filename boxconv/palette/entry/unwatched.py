"""Nodes run long after they were recorded, under whatever the user's code has turned on since."""

import contextlib
from collections.abc import Iterator

import torch

from ... import internals


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    """A map was made outside `torch.func`, so it is computed and expanded outside too."""
    if internals.are_transforms_active():
        with internals.without_transforms():
            yield
    else:
        yield


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """No subclass, dispatch mode, transform or autocast sees what torch does inside."""
    is_casting = torch.is_autocast_enabled("cpu")
    with (
        internals.without_subclasses(),
        internals.without_dispatch_modes(),
        untransformed(),
        torch.autocast("cpu", enabled=False) if is_casting else contextlib.nullcontext(),
    ):
        yield
