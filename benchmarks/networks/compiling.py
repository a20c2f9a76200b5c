"""Models under our backend of `torch.compile`, such that no row can time uncompiled code."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from boxconv.palette import acceleration, profiling
from boxconv.tools.timing import time_once

from .standings import COMPILED, left_out

MOST_VARIANTS = 64  # of one function in one row. Each tolerance, shape and backend may take one.


def compiled(model: nn.Module, dynamic: bool | None = False, **options: Any) -> Any:
    """A copy, with an empty memory."""
    acceleration.undo(model := copy.deepcopy(model))
    return torch.compile(model, backend="boxconv", dynamic=dynamic, options=options)


@functools.cache
@torch.no_grad()
def _import_compiler() -> None:
    """Dynamo imports much of itself as it first traces, which is no part of a row's warm-up."""
    compiled(nn.Conv2d(1, 1, 1))(torch.ones(1, 1, 1, 1))


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """For one row. Dynamo shares code within a class, and gives up after a few variants of it."""
    _import_compiler()
    torch.compiler.reset()
    with torch._dynamo.config.patch(
        recompile_limit=MOST_VARIANTS, fail_on_recompile_limit_hit=True, suppress_errors=False
    ):
        yield


def warm_up(model: nn.Module, run: Callable[[Any], object], notes: list[str]) -> float | None:
    """Times `run(model)` of a compiled model. If our backend does not run it, a note says so."""
    records: list[profiling.Record] = []
    try:
        seconds = time_once(functools.partial(run, model), torch.device("cpu"))
        with profiling.listening(records.append):
            run(model)
    except Exception as error:  # Dynamo raises many kinds on a user's model
        notes.append(left_out(COMPILED, error))
        return None
    if not records:
        notes.append(f"{COMPILED} is left out: the backend ran none of it")
        return None
    return seconds
