"""Records a model's call, to time it again outside the code that made it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from ..palette.acceleration import accelerated, memory_of
from .nested import cloned
from .timing import time_once


class RecordedCall:
    """A call's arguments, with the modules' modes and those of autograd and autocast."""

    def __init__(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.model, self.arguments = model, cloned((args, kwargs))
        self.modes = {module: module.training for module in model.modules()}
        self.grad, self.inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        accelerator = torch.accelerator.current_accelerator()
        kinds = ["cpu", *([accelerator.type] if accelerator else [])]
        self.autocast = {
            kind: torch.get_autocast_dtype(kind)
            for kind in kinds
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        }

    def seconds(self, device: torch.device) -> float:
        with contextlib.ExitStack() as stack:
            for module, training in self.modes.items():
                stack.callback(setattr, module, "training", module.training)
                module.training = training
                if memory_of(module):  # which would know the whole input from the last replay
                    stack.enter_context(accelerated(module))
            stack.enter_context(torch.inference_mode(self.inference))
            stack.enter_context(torch.set_grad_enabled(self.grad))
            for kind, dtype in self.autocast.items():
                stack.enter_context(torch.autocast(kind, dtype))
            args, kwargs = cloned(self.arguments)
            return time_once(lambda: self.model(*args, **kwargs), device)


@contextlib.contextmanager
def recording(model: nn.Module) -> Iterator[list[RecordedCall]]:
    """Yields a list that gets the first call of `model` itself, if there is one."""
    calls: list[RecordedCall] = []

    def record(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not calls:
            calls.append(RecordedCall(model, args, kwargs))

    with contextlib.ExitStack() as hooks:
        if not isinstance(model, torch.jit.ScriptModule):  # which takes no hooks
            # Ahead of the model's own hooks, since a replay runs those again.
            hook = model.register_forward_pre_hook(record, prepend=True, with_kwargs=True)
            hooks.enter_context(hook)
        yield calls
