"""Nodes run long after they were recorded, under whatever the user's code has turned on since."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch

from ... import internals


def untransformed() -> contextlib.AbstractContextManager[None]:
    """A map was made outside `torch.func`, so it is computed and expanded outside too."""
    is_transformed = internals.are_transforms_active()
    return internals.without_transforms() if is_transformed else contextlib.nullcontext()


def run_unwatched(work: Callable[..., Any], *args: Any) -> Any:
    """No subclass, dispatch mode, transform or autocast sees what torch does in `work`.

    This is no context manager, as Ctrl-C can leave one that is written in Python half entered.
    torch's guards in it would then end late, and bring back the dispatch keys of that moment.
    """
    is_casting = torch.is_autocast_enabled("cpu")
    with (
        internals.without_subclasses(),
        internals.without_dispatch_modes(),
        untransformed(),
        torch.autocast("cpu", enabled=False) if is_casting else contextlib.nullcontext(),
    ):
        return work(*args)
