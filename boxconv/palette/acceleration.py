"""`accelerate`: gives a model a subclass whose forward runs on compressed maps.

A class, unlike a hook, is still in charge when the user interrupts a pass, and unlike a bound
method it follows the model into its copies.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn
from torch.overrides import _get_current_function_mode, _pop_mode_temporarily
from torch.utils._pytree import tree_leaves

from . import forward_pass, maps

Model = TypeVar("Model", bound=nn.Module)


def _runs_outside(module: nn.Module) -> bool:
    """Compiled code takes plain tensors. And a function mode would turn off
    `nn.TransformerEncoder`'s fast path, which zeroes the padding.
    """
    compiled = module._compiled_call_impl is not None or "_orig_mod" in module._modules
    return compiled or isinstance(module, nn.TransformerEncoder)


def _step_aside(call: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    if not isinstance(_get_current_function_mode(), forward_pass.ForwardPass):
        return call(*args, **kwargs)
    with _pop_mode_temporarily():
        for leaf in tree_leaves((args, kwargs)):
            maps.expand(leaf)
        return call(*args, **kwargs)


@functools.cache
def _subclass(base: Any) -> type:
    def through(name: str) -> Any:
        @functools.wraps(getattr(base, name))
        def method(self: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
            if torch.compiler.is_compiling():
                return getattr(base, name)(self, *args, **kwargs)
            if _runs_outside(self):
                return _step_aside(getattr(base, name), (self, *args), kwargs)
            call = functools.partial(getattr(base, name), self, *args, **kwargs)
            if name == "__call__" and "forward" in members and "forward" not in vars(self):
                return call()
            return forward_pass.run(self, call, inputs=(*args, *kwargs.values()))

        return method

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        make, arguments, *state = base.__reduce_ex__(self, max(protocol, 2))
        if arguments and arguments[0] is type(self):
            arguments = base, *arguments[1:]
        return restore, (make, arguments), *state

    members = {
        "_unaccelerated": base,
        "__module__": base.__module__,
        "__qualname__": base.__qualname__,
        "__doc__": base.__doc__,
        "__reduce_ex__": reduce,
        "__call__": through("__call__"),  # for a model whose `forward` is set on the instance
    }
    if inspect.isfunction(inspect.getattr_static(base, "forward")):
        members["forward"] = through("forward")
    return type(base)(base.__name__, (base,), members)


def restore(make: Callable[..., nn.Module], arguments: tuple[Any, ...]) -> nn.Module:
    """Pickles name this function."""
    module = make(*arguments)
    set_type(module, own_type(module), accelerated=True)
    return module


def own_type(module: nn.Module) -> Any:
    """The class that it has without `accelerate`."""
    return vars(type(module)).get("_unaccelerated", type(module))


def is_accelerated(module: nn.Module) -> bool:
    return hasattr(type(module), "_unaccelerated")


def set_type(module: nn.Module, kind: type, accelerated: bool) -> None:
    # Wrappers such as torch.compile's hand attributes on to the module inside.
    wrap = accelerated and not hasattr(kind, "_unaccelerated")
    object.__setattr__(module, "__class__", _subclass(kind) if wrap else kind)


def accelerate(model: Model) -> Model:
    """Makes `model` keep flat feature maps compressed from layer to layer, in place.

    Each distinct window is computed once. Results and gradients are the same as before, to
    rounding, and so is the `state_dict`. Whatever cannot stay compressed, or would not gain, is
    left to torch. `report` shows which is which, and `revert` undoes it.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("accelerate cannot see inside TorchScript; give it the eager model")
    for module in model.modules():
        if module is model or _runs_outside(module):
            set_type(module, own_type(module), accelerated=True)
    return model
