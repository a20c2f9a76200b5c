"""Where a call of an accelerated module opens a pass, and a convolution layer makes a map.

`accelerate` only leaves a mark on a module: plain data that does not point back at it. So copies
and clones need no care, and nothing keeps a dropped model alive. `nn.Module.__call__` asks every
module for a compiled form of its call, and that is where we answer for those with a mark. Forward
hooks could not end a pass after Ctrl-C, and TorchScript would try to compile them.
"""

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.overrides import TorchFunctionMode

from ... import core, internals
from .. import costs
from ..memory.frames import Memory
from ..ops import rule_for
from ..workspace import Workspace
from . import fallback, passes, self_check
from .calls import Call
from .recording import CONVOLUTION_LAYERS, Recorder
from .routing import RecordingPass
from .tensor import is_compressed, is_image, make_all_plain, make_plain, tensors_in

MARK = "_boxconv_acceleration"  # the attribute, which pickles name

_calling_threads: set[int] = set()  # that are in an outermost call of any accelerated model
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_calling_threads.clear)


class Acceleration:
    """The mark, which a model's parts share. A pickle or a deep copy holds only its settings."""

    def __init__(self, memory: Memory | None, model_bytes: int = 0) -> None:
        self.memory, self.workspace = memory, Workspace(model_bytes)
        # For each module that was called from outside: its input's size, and what it did with that.
        self.latest: weakref.WeakKeyDictionary[nn.Module, tuple[int, costs.Workload]]
        self.latest = weakref.WeakKeyDictionary()
        internals.answer_module_calls(_MODULE_CALL)

    def __reduce__(self) -> tuple[Any, ...]:
        return Acceleration, (self.memory, self.workspace.model_bytes)

    def is_too_light(self, module: nn.Module, size: int) -> bool:
        """Whether recording a call on so many values would take longer than it could save."""
        # A checkpoint repeats its call, which then has to take the same way.
        if self.memory or not size or module not in self.latest or internals.saving_hooks(True):
            return False
        known_size, workload = self.latest[module]
        threads, callers = torch.get_num_threads(), len(_calling_threads)
        return not costs.pays_to_record(workload, size / known_size, threads, callers)


def convolves(module: nn.Module) -> bool:
    """Whether its own code does: a layer's, or that of a graph of operators, as after an export."""
    if isinstance(module, torch.fx.GraphModule):
        return not any(map(convolves, module.children()))
    return isinstance(module, CONVOLUTION_LAYERS)


class _ModuleCall:
    """Stands in for `nn.Module`'s attribute that holds a compiled call, which is mostly None."""

    def __set__(self, module: nn.Module, compiled: Any) -> None:
        vars(module)[internals.COMPILED_CALL] = compiled

    def __delete__(self, module: nn.Module) -> None:
        del vars(module)[internals.COMPILED_CALL]

    def __get__(self, module: Any, kind: Any = None) -> Callable[..., Any] | None:
        if module is None:
            return None
        compiled, own = module.__dict__.get(internals.COMPILED_CALL), module.__dict__.get(MARK)
        if is_dynamo_compiling() or internals.compiler_callback() is not None:
            return compiled
        current = passes.current()
        if current is not None and current.dense:
            return compiled
        if (compiled or internals.is_wrapper(module)) and not internals.is_forced_eager():
            return _compiled_call(module, compiled, current)
        if current is None or current.is_in_checkpoint():
            return compiled if own is None else partial(_open_pass, module, own)
        if own is None:  # as a layer is that was set after `accelerate`
            is_exact = current.memory is None or not current.memory.tolerance
            own = current.acceleration if is_exact and convolves(module) else None
        if own is None or (own is current.acceleration and not convolves(module)):
            return compiled
        return partial(_call_in_pass, current, module, own)


_MODULE_CALL = _ModuleCall()


def _compiled_call(module: nn.Module, compiled: Any, current: Any) -> Any:
    """Compiled code takes plain tensors. Only our own backend then records anything."""
    own = vars(module).get(MARK) or vars(internals.uncompiled(module)).get(MARK)
    if own is None and current is None:
        return compiled

    def call(*args: Any, **kwargs: Any) -> Any:
        make_all_plain(args, kwargs)
        result = passes.densely(compiled or partial(internals.call_module, module), *args, **kwargs)
        if own is not None and not module.training:
            passes.warn_of_dense(own.workspace, passes.UNDER_COMPILE)
        return result

    return call


def _open_pass(module: nn.Module, own: Acceleration, /, *args: Any, **kwargs: Any) -> Any:
    """The caller gets plain tensors."""
    tensors, thread = tensors_in(args, kwargs), threading.get_ident()
    if (
        torch.compiler.is_compiling()
        or not may_record(own.workspace, tensors)
        or (torch.is_grad_enabled() and internals.has_old_backward_hooks(module.modules()))
    ):
        return passes.densely(internals.call_module, module, *args, **kwargs)
    for tensor in tensors:
        make_plain(tensor)
    size = sum([x.numel() for x in tensors])
    try:
        _calling_threads.add(thread)
        if own.is_too_light(module, size):
            return passes.densely(internals.call_module, module, *args, **kwargs)
        current = RecordingPass(module, own, tensors, Recorder(own.workspace, module, tensors))
        result = current.run(lambda: _call_in_pass(current, module, own, *args, **kwargs))
    finally:
        _calling_threads.discard(thread)
    if size and current.recorder.workload.multiply_adds:
        own.latest[module] = size, current.recorder.workload
    return result


def may_record(workspace: Workspace, tensors: Sequence[Tensor]) -> bool:
    if core.load_error:
        core.warn_once(core.load_error)
        return False
    if not internals.usable(internals.ACCELERATE, self_check.prepare):
        return False
    if reason := fallback.obstacle():
        if reason is fallback.AUTOCAST:
            passes.warn_of_dense(workspace, "under autocast")
        return False
    if not internals.usable(internals.ACCELERATE, self_check.passes_work):
        return False
    if devices := [x.device.type for x in tensors if not (x.is_cpu or x.is_meta)]:
        passes.warn_of_dense(workspace, f"on {devices[0]}")
    return True


def _call_in_pass(
    current: Any, module: nn.Module, own: Acceleration, /, *args: Any, **kwargs: Any
) -> Any:
    outer = current.acceleration
    try:
        current.acceleration = own
        if not convolves(module) or (len(args) == 1 and is_compressed(args[0]) and not kwargs):
            return internals.call_module(module, *args, **kwargs)
        mode = _SeeingConvolutions(current)
        # No `with`: Ctrl-C can come between a context manager in Python and its block.
        try:
            internals.push_function_mode(mode)
            return internals.call_module(module, *args, **kwargs)
        finally:
            internals.pop_function_mode()
    finally:
        current.acceleration = outer


class _SeeingConvolutions(TorchFunctionMode):
    """A plain tensor never asks us, so this hands a layer's convolution of one to the pass."""

    def __init__(self, current: RecordingPass) -> None:
        self.current = current

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if is_dynamo_compiling():
            return func(*args, **kwargs)
        rule = rule_for(func)
        if rule and rule.enters and args and isinstance(args[0], Tensor) and is_image(args[0]):
            return self.current.call(func, args, kwargs)
        return Call(func, args, kwargs).completed().run()
