"""A call of a torch function, whose tensors can be exchanged for others."""

import inspect
import sys
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import handle_torch_function


def _substitute(values: Any, replace: Callable[[Any], Any]) -> list[Any]:
    return [
        replace(value)
        if isinstance(value, Tensor)
        else (tuple if isinstance(value, tuple) else list)(_substitute(value, replace))
        if isinstance(value, list | tuple)
        else value
        for value in values
    ]


def _without_patch(func: FunctionType) -> FunctionType:
    """If a wrapper has replaced a function of torch's, we are given that, though it has run."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code is not handle_torch_function.__code__:
        frame = frame.f_back
    if frame is None:
        return func
    code, names = frame.f_back.f_code, frame.f_back.f_globals
    is_patched = names["__name__"].startswith("torch.") and any(x is func for x in names.values())
    return FunctionType(code, names) if is_patched and not code.co_freevars else func


class Call(NamedTuple):
    func: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]

    def replacing(self, replace: Callable[[Any], Any]) -> "Call":
        """With `replace(operand)` for each tensor, in order."""
        args, values = (_substitute(x, replace) for x in (self.args, self.kwargs.values()))
        return Call(self.func, args, dict(zip(self.kwargs, values, strict=True)))

    def on(self, operands: Sequence[Any]) -> "Call":
        queue = iter(operands)
        return self.replacing(lambda _: next(queue))

    def run(self) -> Any:
        return self.func(*self.args, **self.kwargs)

    def completed(self) -> "Call":
        """With the arguments that torch forgets to hand to a subclass, as `F.l1_loss`'s weight."""
        func = self.func
        if type(func) is not FunctionType or func.__module__.startswith("torch.autograd"):
            return self
        if not func.__globals__.get("__name__", "").startswith("torch."):
            func = _without_patch(func)
        code = func.__code__
        names = code.co_varnames[len(self.args) : code.co_argcount + code.co_kwonlyargcount]
        forgotten = [name for name in names if name not in self.kwargs]
        if not forgotten or code.co_flags & inspect.CO_VARARGS:
            return self._replace(func=func)
        frame: Any = sys._getframe()
        while frame is not None and frame.f_code is not code:
            frame = frame.f_back
        given = {} if frame is None else frame.f_locals
        found = {name: given[name] for name in forgotten if name in given}
        return Call(func, self.args, self.kwargs | found)
