"""What `accelerate` sets on a module in place of its methods. Its class stays as it is."""

import functools
import sys
from collections.abc import Callable
from sys import getrefcount
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from ... import core, internals
from ..memory.store import Memory
from . import passes, self_check, sequences
from .balance import input_worth_a_look
from .census import Census
from .passes import Pass, thread
from .tensor import make_all_plain

_MODULE_SOURCE = nn.Module.__init__.__code__.co_filename
_NOT_HANDED_ON = "module", "name", "replaced", "convolves", "memory", "__deepcopy__", "__setstate__"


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


class Entrance(Method):
    """Opens a pass, unless one is open. The outermost caller so gets plain tensors."""

    _census = Census()
    unshared_references = 0  # during a call, if only its own module holds it

    def __init__(
        self,
        module: nn.Module,
        name: str,
        replaced: Any = None,
        convolves: bool = False,
        memory: Memory | None = None,
    ) -> None:
        super().__init__(module, name, replaced)
        self.convolves = convolves  # by itself, so that the pass has to see its plain arguments
        self.memory = memory
        # For a pass that has given up, in which every look-up counts.
        self.worth_a_look = convolves and input_worth_a_look(module)
        self._brief = module, name, replaced is None, self.worth_a_look
        self._is_bare = name == "forward" and replaced is None
        self._is_of_sequence = self._is_bare and isinstance(module, nn.Sequential) and not convolves

    def stands_for(self, module: nn.Module, current: Pass) -> bool:
        """Whether in that pass it only leads to the `forward` of that module's class."""
        return self._is_bare and self.module is module and self.memory is current.memory

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.module, self.name, self.replaced, self.convolves, self.memory)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if is_dynamo_compiling():
            return self.hidden(self.module)(*args, **kwargs)
        module, name, is_of_class, worth_a_look = self._brief
        if name == "forward" and getrefcount(self) != Entrance.unshared_references:
            module = self._called_module()
        outer = thread.latest
        if is_of_class and outer.body.gi_running and outer.memory is self.memory:
            if self._is_of_sequence and _runs_as_a_sequence(outer, module, args, kwargs):
                return sequences.Run(outer, Entrance, args[0]).result_of(module)
            if outer.balance.has_given_up and len(args) == 1 and type(x := args[0]) is Tensor:
                if not worth_a_look or x.numel() < worth_a_look:
                    return getattr(type(module), name)(module, x, **kwargs)
                outer.balance.start_anew()
            is_inside = not (torch.is_grad_enabled() and outer.is_in_checkpoint())
            if is_inside and not (
                worth_a_look and (kwargs or len(args) != 1 or outer.wants(args[0]))
            ):
                return getattr(type(module), name)(module, *args, **kwargs)
        if torch.compiler.is_compiling():
            return self.hidden(module)(*args, **kwargs)
        current = passes.current()
        if current is not None and (current.dense or not current.is_in_checkpoint()):
            return self._within(current, module, args, kwargs)
        if not _may_open_a_pass(module):
            return passes.densely(self.hidden(module), *args, **kwargs)
        if module is self.module and not self._census.is_current():
            from .acceleration import take_in_new_parts  # which imports this module

            take_in_new_parts(module, self.memory)
            self._census = Census(module)
        make_all_plain(args, kwargs)
        own = Pass(module, modules=len(self._census))
        return own.run(lambda: self._within(own, module, args, kwargs))

    def _called_module(self) -> nn.Module:
        """A clone of the original's `__dict__`, as `DataParallel` makes, holds this too."""
        caller = sys._getframe(2)
        if caller.f_code.co_filename == _MODULE_SOURCE:
            called = caller.f_locals.get("self", self.module)
            if called is not self.module and vars(called).get(self.name) is self:
                return _take_over(called, self.module)
        return self.module

    def _within(self, current: Pass, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        if self.convolves and not current.dense:
            # A tensor that is given twice stays one tensor.
            aliases = {id(x): current.alias(x) for x in (*args, *kwargs.values())}
            args = [aliases[id(x)] for x in args]
            kwargs = {name: aliases[id(x)] for name, x in kwargs.items()}
        outer = current.memory
        try:
            current.memory = self.memory
            if self._is_of_sequence and _runs_as_a_sequence(current, module, args, kwargs):
                return sequences.Run(current, Entrance, args[0]).result_of(module)
            return self.hidden(module)(*args, **kwargs)
        finally:
            current.memory = outer


class _Counting(Entrance):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return getrefcount(self)


def _count_references() -> int:
    module = nn.Identity()
    vars(module)["forward"] = _Counting(module, "forward")
    return module(0)


Entrance.unshared_references = _count_references()


class Exit(Method):
    """For compiled code, which takes plain tensors."""

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return self.hidden(self.module)(*args, **kwargs)
        make_all_plain(args, kwargs)
        return passes.densely(self.hidden(self.module), *args, **kwargs)


def _runs_as_a_sequence(current: Pass, module: nn.Module, args: Any, kwargs: Any) -> bool:
    is_usual = len(args) == 1 and not kwargs and not current.dense
    return is_usual and sequences.is_unwatched() and sequences.is_sequence(module)


def _may_open_a_pass(module: nn.Module) -> bool:
    if core.load_error:
        core.warn_once(core.load_error)
        return False
    if not internals.usable(internals.ACCELERATE, self_check.prepare) or passes.obstacle():
        return False
    if not internals.usable(internals.ACCELERATE, self_check.passes_work):
        return False
    return not (torch.is_grad_enabled() and internals.has_old_backward_hooks(module.modules()))


def _take_over(clone: nn.Module, original: nn.Module) -> nn.Module:
    for name, value in list(vars(clone).items()):
        if isinstance(value, Method) and value.module is original:
            kind, (_, *arguments) = value.__reduce__()
            vars(clone)[name] = kind(clone, *arguments)
    return clone
