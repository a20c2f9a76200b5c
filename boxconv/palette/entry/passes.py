"""A pass: one outermost call of an accelerated model, in which torch functions are recorded.

A pass is open while its body, a generator, runs. Python itself keeps track of that, so nothing has
to be undone, whatever ends it.
"""

import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ... import internals
from ..graph import Node
from ..memory.frames import Checkout, Memory
from ..workspace import Workspace
from . import gradients
from .recording import Given
from .tensor import LazyTensor, State, is_compressed, make_plain

UNDER_COMPILE = "under torch.compile with another backend than boxconv"


def current() -> "Pass | None":
    found: Pass | None = thread.latest
    while found is not None and not found.is_open:
        found = found.outer
    return found


def densely(call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Accelerated models inside run as plain ones."""
    return Pass().run(lambda: call(*args, **kwargs))


class Pass:
    def __init__(
        self, module: Any = None, acceleration: Any = None, inputs: Given = (), recorder: Any = None
    ) -> None:
        """Without an `Acceleration` it is *dense*: it records nothing, nor does any pass inside."""
        self.module, self.dense = module, acceleration is None
        self.acceleration = acceleration  # of the module that is running
        self.recorder = recorder
        self.outer: Pass | None = None
        self.body: Any = (_ for _ in ())
        self.exposed = gradients.Exposed()
        # Whether an argument or a parameter needs a gradient. None until someone asks.
        self._learns: bool | None = any([x.requires_grad for x in inputs]) or None
        self._checkouts: dict[Memory, Checkout] = {}
        self._tensors: list[weakref.ref[Tensor]] = []
        self._room = 1024
        self._saving_hooks = None if self.dense else internals.saving_hooks(True)

    @property
    def memory(self) -> Memory | None:
        return self.acceleration and self.acceleration.memory

    @property
    def is_open(self) -> bool:
        return self.body.gi_running

    def run(self, call: Callable[[], Any]) -> Any:
        outcome: list[Any] = []

        def body() -> Iterator[None]:
            try:
                outcome.extend((call(), None))
            except StopIteration as stop:  # which a generator would turn into another error
                outcome.extend((None, stop))
            yield

        grad_was_enabled, self.outer, self.body = torch.is_grad_enabled(), current(), body()
        try:
            thread.latest = self
            next(self.body)
            self.body.close()
            if outcome[1] is not None:
                raise outcome.pop()
            if not self.dense:
                self._finish()
        except KeyboardInterrupt:  # which may strike between a `no_grad` of ours and its end
            torch.set_grad_enabled(grad_was_enabled)
            raise
        finally:
            thread.latest = self.outer or _Thread.latest
            self.module = None  # a map that outlives an error holds the pass
            self._checkouts.clear()
            if not self.dense:
                self.recorder.end()
        return outcome[0]

    def _finish(self) -> None:
        """Makes every living tensor plain, and gives the memories their frames back."""
        with self.recorder.lock:  # another thread may be in the middle of recording
            for reference in self._tensors:  # the outputs, and what the model or a hook has kept
                if (tensor := reference()) is not None:
                    make_plain(tensor)
                    self.exposed.outlived_the_pass |= tensor in self.exposed
            self._tensors.clear()
            self.recorder.flush()
            for checkout in self._checkouts.values():
                checkout.close()

    def is_in_checkpoint(self) -> bool:
        """What runs there is repeated after this pass, and must then save the same tensors."""
        learning = not self.dense and torch.is_grad_enabled()
        return learning and internals.saving_hooks(True) != self._saving_hooks

    def adopt(
        self,
        tensor: Tensor,
        kind: Tensor | None,
        node: Node | None = None,
        layout: Tensor | None = None,
        is_inference: bool = False,
    ) -> State:
        """From now on, this pass sees every torch function that the tensor meets.

        The other arguments are its `State`'s.
        """
        if len(self._tensors) > self._room:  # a call may loop for long
            self._tensors = [reference for reference in self._tensors if reference() is not None]
            self._room = 2 * len(self._tensors) + 1024
        self._tensors.append(weakref.ref(tensor))
        state = tensor._boxconv = State(self, kind, node, layout, is_inference)  # type: ignore[attr-defined]
        if node is not None:
            node.holder = weakref.ref(state)
        tensor.__class__ = LazyTensor
        return state

    def pixels_of(self, tensor: Any) -> Tensor | None:
        """A copy of a map's, which stays a map. None for any other tensor."""
        if not is_compressed(tensor):
            return None
        state = tensor._boxconv
        state.owner.recorder.flush()
        return state.node.palette.expanded(state.layout, state.node.op.channel_axis)

    def checkout(self) -> Checkout | None:
        """Of the running module's memory. A call that needs gradients runs as it would without."""
        memory = self.memory
        if memory is None or self.module is None:
            return None
        if torch.is_grad_enabled() and self._needs_gradients():
            self.warn_of_gradients("does not use its memory")
            return None
        return self._checkouts.get(memory) or self._checkouts.setdefault(memory, Checkout(memory))

    def _needs_gradients(self) -> bool:
        if self._learns is None and self.module is not None:
            self._learns = any(x.requires_grad for x in self.module.parameters())
        return bool(self._learns)

    def warn_of_gradients(self, loss: str) -> None:
        """In eval mode, they are mostly on by oversight."""
        if self.module is not None and not self.module.training:
            advice = "call it under torch.inference_mode() if you need no gradients"
            _warn_once(self.recorder.workspace, "gradients", f"{loss} with gradients on; {advice}")


def warn_of_dense(workspace: Workspace, where: str) -> None:
    _warn_once(workspace, where, f"runs dense {where}, and so is no faster")


def _warn_once(workspace: Workspace, cause: str, message: str) -> None:
    """For each model and cause."""
    if cause not in workspace.warnings:
        workspace.warnings.add(cause)
        warnings.warn(f"boxconv: this model {message}", RuntimeWarning, stacklevel=3)


class _Thread(threading.local):
    latest = Pass()  # the last that began. It may have ended.


thread = _Thread()
