"""Runs a model through our backend of `torch.compile`, apart from the user's own compiling."""

import contextlib
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from .. import internals
from ..palette import acceleration
from ..palette.compiled import owners
from ..palette.entry.module_calls import MARK
from ..palette.memory.frames import Memory

BACKEND = "boxconv"
CAN_ISOLATE = "isolate_recompiles" in inspect.signature(torch.compile).parameters


def is_compiled(model: nn.Module) -> bool:
    """As a whole, and with our backend."""
    return internals.compilation_of(model)[1] == BACKEND


def memories(model: nn.Module) -> dict[nn.Module, Memory]:
    """Those that the backend's options give to the model or its parts."""
    found = {}
    for module in model.modules():
        context, backend, options = internals.compilation_of(module)
        if backend == BACKEND and options.get("memory"):
            inner = internals.uncompiled(module)
            kept = owners.memories.get(context, {}).get(inner)
            found[inner] = kept or Memory(options["memory"], options.get("tolerance", 0))
    return found


@contextlib.contextmanager
def rehearsing(model: nn.Module, from_options: dict[nn.Module, Memory]) -> Iterator[None]:
    """Accelerated for a while, with a copy of all that it remembers, by either way in."""
    with acceleration.accelerated(model, rehearsing=True):
        for module, memory in from_options.items():
            vars(acceleration.accelerate(module))[MARK].memory = memory.rehearsal()
        yield


def _call(model: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    return model(*args, **kwargs)


@contextlib.contextmanager
def compiled(model: nn.Module) -> Iterator[Callable[..., Any]]:
    """Gives the model's call, compiled. It has the memory that `accelerate` last gave the model.

    Dynamo keeps a few variants on each code object, so this compiles a copy of `_call`'s. After a
    graph break it goes on in the model's own code, where older torch cannot keep variants apart.
    """
    apart: dict[str, Any] = {"isolate_recompiles" if CAN_ISOLATE else "fullgraph": True}
    function = types.FunctionType(_call.__code__.replace(), globals())
    method = types.MethodType(function, internals.uncompiled(model))
    own = torch.compile(method, backend=BACKEND, **apart)

    def call(*args: Any, **kwargs: Any) -> Any:
        with torch.compiler.set_stance("default"):  # the tools run all else uncompiled
            return own(*args, **kwargs)

    with internals.without_compiled_calls(model), internals.without_seen_sizes():
        yield call
