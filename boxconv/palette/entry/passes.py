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
from torch import Tensor, nn

from ... import internals
from ..graph import Node
from ..memory.frames import Checkout, Memory
from ..workspace import Workspace
from . import fallback, gradients, lineage, routing, subclasses
from .recording import Recorder
from .tensor import PLAIN_TYPES, LazyTensor, State, is_compressed, is_image, make_plain


def current() -> "Pass | None":
    found: Pass | None = thread.latest
    while found is not None and not found.is_open:
        found = found.outer
    return found


def densely(call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Accelerated models inside run as plain ones."""
    return Pass().run(lambda: call(*args, **kwargs))


class Pass:
    def __init__(self, module: nn.Module | None = None, workspace: Workspace | None = None) -> None:
        """Without a workspace it is *dense*: it records nothing, and nor does any pass inside."""
        self.module, self.dense = module, workspace is None
        self.recorder: Any = workspace and Recorder(workspace)
        self.memory: Memory | None = None  # of the module that is running
        self.outer: Pass | None = None
        self.body: Any = (_ for _ in ())
        self.exposed = gradients.Exposed()
        self.since_convolution = 0  # operations that torch has done
        self.input_learns = False  # whether an argument of the call needs a gradient
        self._checkouts: dict[Memory, Checkout] = {}
        self._model_learns: bool | None = None
        self._tensors: list[weakref.ref[Tensor]] = []
        self._room = 1024
        self._saving_hooks = None if self.dense else internals.saving_hooks(True)

    call = routing.route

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
            self.finish_frame()
        except KeyboardInterrupt:  # which may strike between a `no_grad` of ours and its end
            torch.set_grad_enabled(grad_was_enabled)
            raise
        finally:
            thread.latest = self.outer or _Thread.latest
            # A graph that autograd keeps may hold the pass.
            self.module = self.memory = None
            self._checkouts.clear()
        if not self.dense:
            self.recorder.workspace.end_call()
            self.recorder = None
        return outcome[0]

    def finish_frame(self) -> None:
        """Makes every living tensor plain, and gives the memories their frames back."""
        for reference in self._tensors:  # the outputs, and what the model or a hook has kept
            if (tensor := reference()) is not None:
                make_plain(tensor)
                self.exposed.outlived_the_pass |= tensor in self.exposed
        self._tensors.clear()
        if not self.dense:
            self.recorder.flush()
            self.recorder.unseen = None
        for checkout in self._checkouts.values():
            checkout.close()

    @property
    def has_frames(self) -> bool:
        return any(checkout.frames for checkout in self._checkouts.values())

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
        if len(self._tensors) > self._room:  # a method may hold a whole training loop
            self._tensors = [reference for reference in self._tensors if reference() is not None]
            self._room = 2 * len(self._tensors) + 1024
        self._tensors.append(weakref.ref(tensor))
        state = tensor._boxconv = State(self, kind, node, layout, is_inference)  # type: ignore[attr-defined]
        tensor.__class__ = LazyTensor
        return state

    def alias(self, value: Any) -> Any:
        """In place of a caller's tensor, one whose convolution this pass will see."""
        if type(value) is LazyTensor or self.dense or not isinstance(value, Tensor):
            return value
        if not is_image(value):
            return value
        if reason := fallback.obstacle():
            if reason is fallback.AUTOCAST:
                self.warn_of_dense("under autocast")
            return value
        plain = type(value) in PLAIN_TYPES
        if not plain and not subclasses.only_carries_metadata(value):
            return value
        alias = Tensor.as_subclass(value, Tensor)
        vars(alias).update(vars(value))
        state = self.adopt(alias, None if plain else subclasses.kind_of_results(value))
        state.original = value
        if self.tolerance and not isinstance(value, nn.Parameter):
            state.lineage = lineage.INPUT
        return alias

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
        if memory is None or self.module is None or (torch.is_grad_enabled() and self._learns()):
            return None
        return self._checkouts.get(memory) or self._checkouts.setdefault(memory, Checkout(memory))

    def _learns(self) -> bool:
        if self._model_learns is None and self.module is not None:
            self._model_learns = any(x.requires_grad for x in self.module.parameters())
        return self._model_learns or self.input_learns

    @property
    def tolerance(self) -> float:
        checkout = self.checkout()
        return checkout.tolerance if checkout else 0.0

    def warn_of_dense(self, where: str) -> None:
        if self.recorder is not None:
            warn_of_dense(self.recorder.workspace, where)


def warn_of_dense(workspace: Workspace, where: str) -> None:
    """Once for each model and cause."""
    if where not in workspace.warnings:
        workspace.warnings.add(where)
        message = f"boxconv: an accelerated model runs dense {where}, and so is no faster"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class _Thread(threading.local):
    latest = Pass()  # the last that began. It may have ended.


thread = _Thread()
