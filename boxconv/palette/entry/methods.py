"""What `accelerate` sets on a module in place of its methods. Its class stays as it is."""

import functools
import inspect
import sys
from collections.abc import Callable
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from ... import core, internals
from ..memory.frames import Memory
from ..workspace import Workspace
from . import fallback, passes, self_check
from .census import Census
from .passes import Pass, thread
from .tensor import LazyTensor, make_all_plain, tensors_in

_OF_MODULE_CALLS = vars(sys.modules[nn.Module.__module__])  # the globals of `nn.Module.__call__`
_NOT_HANDED_ON = (
    "module",
    "name",
    "replaced",
    "convolves",
    "memory",
    "workspace",
    "__deepcopy__",
    "__setstate__",
)


class Method:
    """An instance attribute that hides a method, calls it, and looks like it to `inspect`."""

    def __init__(self, module: nn.Module, name: str, replaced: Any = None) -> None:
        self.module, self.name = module, name
        self.replaced = replaced  # what the instance itself had under that name

    def hidden(self, module: nn.Module) -> Callable[..., Any]:
        """Looked up at each call, as fx and others replace a class's methods."""
        if self.replaced is not None:
            return self.replaced
        return functools.partial(getattr(type(module), self.name), module)

    @property
    def __wrapped__(self) -> Any:
        if self.replaced is not None:
            return self.replaced
        return MethodType(getattr(type(self.module), self.name), self.module)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return MethodType if isinstance(self.__wrapped__, MethodType) else type(self)

    def __getattr__(self, name: str) -> Any:
        if name in _NOT_HANDED_ON:
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.module, self.name, self.replaced)


def _to_trace(entrance: Any) -> Callable[..., Any]:
    """The method that an entrance hides, for `torch.compile`.

    torch 2.10's believes `Method.__class__`, and so sees only a bound method's attributes.
    """
    if type(entrance) is MethodType:
        return functools.partial(entrance.__func__.__wrapped__, entrance.__self__)  # type: ignore[attr-defined]
    return entrance.hidden(entrance.module)


def _unbound(entrance: "Entrance", function: Any) -> Any:
    """An entrance's `__func__`. Libraries bind that to the module again, and it still has to enter.

    It is a real function, as `inspect`, TorchScript and `torch.compile` take nothing else.
    """

    @functools.wraps(function)
    def enter(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        if not is_dynamo_compiling() and module is entrance.module:
            return entrance(*args, **kwargs)
        return function(module, *args, **kwargs)

    vars(enter).update(__signature__=inspect.signature(function), _boxconv=entrance)
    return enter


def ours(value: Any) -> Method | None:
    """The attribute as `accelerate` set it, if it did, and even if it has been bound again."""
    if type(value) is MethodType and (entrance := getattr(value.__func__, "_boxconv", None)):
        return entrance if entrance.unbound is value.__func__ else None  # `wraps` copies the mark
    return value if isinstance(value, Method) else None


class Entrance(Method):
    """Opens a pass, unless one is open. The outermost caller so gets plain tensors."""

    _census = Census()
    unbound: Any = None

    def __init__(
        self,
        module: nn.Module,
        name: str,
        replaced: Any = None,
        convolves: bool = False,
        memory: Memory | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        super().__init__(module, name, replaced)
        self.convolves = convolves  # by itself, so that the pass has to see its plain arguments
        self.memory, self.workspace = memory, workspace or Workspace()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.module, self.name, self.replaced, self.convolves, self.memory)

    @property
    def __func__(self) -> Any:
        function = self.__wrapped__.__func__
        if self.unbound is None or self.unbound.__wrapped__ is not function:
            self.unbound = _unbound(self, function)
        return self.unbound

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if is_dynamo_compiling():
            return _to_trace(self)(*args, **kwargs)
        module, outer = self._called_module(sys._getframe(1)), thread.latest
        is_inside = (
            outer.body.gi_running and outer.memory is self.memory and module is not outer.module
        )
        if (
            is_inside
            and not (torch.is_grad_enabled() and outer.is_in_checkpoint())
            and (
                not self.convolves
                or (len(args) == 1 and type(args[0]) is LazyTensor and not kwargs)
            )
        ):
            return self.hidden(module)(*args, **kwargs)
        if torch.compiler.is_compiling():
            return self.hidden(module)(*args, **kwargs)
        current = passes.current()
        if current is not None and (current.dense or not current.is_in_checkpoint()):
            if module is current.module and self.name == "forward" and current.has_frames:
                current.finish_frame()  # one of the model's methods loops over frames
            return self._within(current, module, args, kwargs)
        if not self._may_open_a_pass(module, tensors := tensors_in(args, kwargs)):
            return passes.densely(self.hidden(module), *args, **kwargs)
        if module is self.module and not self._census.is_current():
            from ..acceleration import take_in_new_parts  # which imports this module

            take_in_new_parts(module, self.memory, self.workspace)
            self._census = Census(module)
        make_all_plain(args, kwargs)
        own = Pass(module, self.workspace)
        own.input_learns = any([x.requires_grad for x in tensors])
        return own.run(lambda: self._within(own, module, args, kwargs))

    def _called_module(self, caller: Any) -> nn.Module:
        """A clone of the original's `__dict__`, as `DataParallel` makes, holds this too."""
        if caller.f_globals is _OF_MODULE_CALLS:
            called = caller.f_locals.get("self", self.module)
            if called is not self.module and vars(called).get(self.name) is self:
                return _take_over(called, self.module)
        return self.module

    def _within(self, current: Pass, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        outer = current.memory
        try:
            current.memory = self.memory
            # With a tolerance, the pass has to see all that happens to the input.
            if not current.dense and (
                self.convolves or (outer is not self.memory and current.tolerance)
            ):
                # A tensor that is given twice stays one tensor.
                aliases = {id(x): current.alias(x) for x in (*args, *kwargs.values())}
                args = [aliases[id(x)] for x in args]
                kwargs = {name: aliases[id(x)] for name, x in kwargs.items()}
            return self.hidden(module)(*args, **kwargs)
        finally:
            current.memory = outer

    def _may_open_a_pass(self, module: nn.Module, tensors: list[Tensor]) -> bool:
        if core.load_error:
            core.warn_once(core.load_error)
            return False
        if not internals.usable(internals.ACCELERATE, self_check.prepare):
            return False
        if reason := fallback.obstacle():
            if reason is fallback.AUTOCAST:
                passes.warn_of_dense(self.workspace, "under autocast")
            return False
        if not internals.usable(internals.ACCELERATE, self_check.passes_work):
            return False
        if devices := [x.device.type for x in tensors if not (x.is_cpu or x.is_meta)]:
            passes.warn_of_dense(self.workspace, f"on {devices[0]}")
        return not (torch.is_grad_enabled() and internals.has_old_backward_hooks(module.modules()))


class Exit(Method):
    """For compiled code, which takes plain tensors."""

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return self.hidden(self.module)(*args, **kwargs)
        make_all_plain(args, kwargs)
        return passes.densely(self.hidden(self.module), *args, **kwargs)


def _take_over(clone: nn.Module, original: nn.Module) -> nn.Module:
    for name, value in list(vars(clone).items()):
        if isinstance(value, Method) and value.module is original:
            kind, (_, *arguments) = value.__reduce__()
            more = [value.workspace] if isinstance(value, Entrance) else []
            vars(clone)[name] = kind(clone, *arguments, *more)
    return clone
