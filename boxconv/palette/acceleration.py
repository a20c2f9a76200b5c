"""`accelerate`: which methods of which modules open a pass, and how copies stay accelerated."""

import contextlib
import copy
import copyreg
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .. import internals
from .entry.methods import Entrance, Exit, Method, ours
from .memory.frames import Memory, checked_budget, checked_tolerance
from .workspace import Workspace

Model = TypeVar("Model", bound=nn.Module)

_CONVOLUTIONS = frozenset(["conv2d", "conv_transpose2d", "convolution", "boxlet_conv2d"])


def _convolves(module: nn.Module) -> bool:
    """Whether its own code, not a part's, seems to call a convolution."""
    if isinstance(module, nn.Conv2d | nn.ConvTranspose2d | torch.fx.GraphModule):
        return True
    own = [*module.parameters(False), *module.buffers(False), *vars(module).values()]
    for child in module.children():
        if isinstance(child, nn.ParameterList | nn.ParameterDict):
            own += child.parameters()
    return any(isinstance(x, Tensor) and not nn.parameter.is_lazy(x) and x.dim() == 4 for x in own)


def _names_a_convolution(function: Any) -> bool:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is not None and not _CONVOLUTIONS.isdisjoint(code.co_names)


def _methods(module: nn.Module) -> dict[str, Any]:
    """`forward`, and the methods that the user's classes add."""
    names = {"forward"}
    for kind in type(module).__mro__:
        if not kind.__module__.startswith(("torch.", "boxconv.", "builtins")):
            names.update(n for n in vars(kind) if n[:2] != "__" and not hasattr(nn.Module, n))
    found = {name: inspect.getattr_static(type(module), name, None) for name in names}
    found = {name: method for name, method in found.items() if inspect.isfunction(method)}
    for name in names & vars(module).keys():
        own = ours(vars(module)[name])
        found[name] = vars(module)[name] if own is None else own.__wrapped__
    return {name: method for name, method in found.items() if callable(method)}


def _hide(module: nn.Module, name: str, kind: type[Method], *more: Any) -> None:
    # Not by `setattr`: wrappers such as torch.compile's hand attributes on to the module inside.
    own = vars(module).get(name)
    vars(module)[name] = kind(module, name, _without_us(module, name, own), *more)


def _without_us(module: nn.Module, name: str, value: Any) -> Any:
    """What the attribute would be, or None if there would be none. Users move methods about."""
    if (method := ours(value)) is None:
        return value
    is_in_place = method.name == name and method.module is module
    return method.replaced if is_in_place else method.__wrapped__


def _install(
    module: nn.Module,
    memory: Memory | None,
    workspace: Workspace,
    keeps: bool = False,
    seen: dict[nn.Module, bool] | None = None,
) -> bool:
    """Gives whether it holds a convolution. If it `keeps`, accelerated parts keep their memory."""
    seen = {} if seen is None else seen
    is_closed = isinstance(module, torch.jit.ScriptModule) or not internals.is_built(module)
    if is_closed or module in seen:
        return seen.get(module, False)
    is_root, seen[module] = not seen, False
    memory = memory_of(module) if keeps and is_accelerated(module) else memory
    parts = [_install(child, memory, workspace, keeps, seen) for child in module.children()]
    found, convolves = _methods(module), _convolves(module)
    naming = {name for name, method in found.items() if _names_a_convolution(method)}
    seen[module] = convolves or any(parts) or bool(naming)
    compiled_in_place = vars(module).get(internals.COMPILED_CALL) is not None
    if compiled_in_place:
        _hide(module, internals.COMPILED_CALL, Exit)
    if internals.is_compiled(module):
        _hide(module, "forward", Exit)
    elif seen[module] or is_root:
        convolves |= not any(parts)
        for name in found:
            sees = name in naming or (convolves and name == "forward")
            _hide(module, name, Entrance, sees, memory, workspace)
    elif not compiled_in_place:
        return False
    _hide(module, "__reduce_ex__", _Reduction)
    if hasattr(type(module), "__deepcopy__"):
        _hide(module, "__deepcopy__", _DeepCopy)
    return seen[module]


def take_in_new_parts(module: nn.Module, memory: Memory | None, workspace: Workspace) -> None:
    """Those that were set after `accelerate`, as when a first layer is replaced."""
    layers = (m for m in module.modules() if isinstance(m, nn.Conv2d | nn.ConvTranspose2d))
    if is_accelerated(module) and not all(map(is_accelerated, layers)):
        _install(module, memory, workspace, keeps=True)
    workspace.note_model(module)


def _own_attributes(module: nn.Module) -> dict[str, Any]:
    """Its `__dict__` as it would be without `accelerate`."""
    attributes = dict(vars(module))
    for name, value in vars(module).items():
        if ours(value) is not None:
            attributes[name] = _without_us(module, name, value)
            if attributes[name] is None:
                del attributes[name]
    return attributes


class _Reduction(Method):
    """A pickle or a copy holds the plain module, and `restore` accelerates it again."""

    def __call__(self, protocol: int) -> tuple[Any, ...]:
        plain = object.__new__(type(self.module))
        vars(plain).update(_own_attributes(self.module))
        reduced: Any = plain.__reduce_ex__(max(protocol, 2))
        make, arguments, *state = reduced
        if make is copyreg.__newobj__:  # type: ignore[attr-defined]
            make = new_module
        memory = memory_of(self.module)
        return restore, (make, arguments, *([] if memory is None else [memory])), *state


class _DeepCopy(Method):
    """For classes that copy themselves, and may leave attributes behind, as fx's do."""

    def __call__(self, memo: dict[int, Any]) -> nn.Module:
        twin = self.hidden(self.module)(memo)
        _install(twin, copy.deepcopy(memory_of(self.module), memo), Workspace(), keeps=True)
        return twin


def restore(
    make: Callable[..., nn.Module], arguments: tuple[Any, ...], memory: Memory | None = None
) -> nn.Module:
    """Pickles name this function."""
    module = make(*arguments)

    def set_state(state: Any) -> None:
        del vars(module)["__setstate__"]
        module.__setstate__(state)
        _install(module, memory, Workspace(), keeps=True)

    if internals.is_built(module):
        _install(module, memory, Workspace(), keeps=True)
    else:
        vars(module)["__setstate__"] = set_state
    return module


def new_module(kind: type[nn.Module], *arguments: Any) -> nn.Module:
    """Pickles name this function, as torch's restricted loader takes none of `copyreg`'s."""
    if not issubclass(kind, nn.Module):
        raise TypeError(f"{kind} is not an nn.Module")
    return kind.__new__(kind, *arguments)


Memory.__module__ = __name__  # where pickles look for it
# These only call what that loader is allowed to call anyway.
torch.serialization.add_safe_globals([restore, new_module, Memory])


def is_accelerated(module: nn.Module) -> bool:
    return isinstance(vars(module).get("__reduce_ex__"), Method)


def memory_of(module: nn.Module) -> Memory | None:
    forward = vars(module).get("forward")
    entrances = (x for x in map(ours, (forward, *vars(module).values())) if isinstance(x, Entrance))
    return next((entrance.memory for entrance in entrances), None)


def accelerate(model: Model, *, memory: float = 0, tolerance: float = 0) -> Model:
    """Makes `model` keep flat feature maps compressed from layer to layer, in place.

    Each distinct window is computed once, whichever method or part of the model is called. Results
    and gradients are the same as before, to rounding, and so are its class and its `state_dict`.
    Whatever cannot stay compressed, or would not gain, is left to torch. `report` shows which is
    which, and `revert` undoes it.

    `memory` is the number of bytes that it may keep between calls. A call that needs no gradient
    then computes only the positions that have changed since the most similar earlier input.

    A `tolerance` needs a memory, and makes results approximate. At each layer, a position then
    counts as changed only if it has moved by that share of its map's spread. `try_tolerances` helps
    to choose one.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("accelerate cannot see inside TorchScript; give it the eager model")
    budget = checked_budget(memory)
    tolerance = checked_tolerance(tolerance, budget)
    _install(model, Memory(budget, tolerance) if budget else None, Workspace())
    return model


def _replace_methods(module: nn.Module, own: dict[str, Any]) -> None:
    attributes = _own_attributes(module) | own
    for name in vars(module).keys() - attributes.keys():
        del vars(module)[name]
    vars(module).update(attributes)


def undo(model: nn.Module) -> None:
    for module in model.modules():
        _replace_methods(module, {})


@contextlib.contextmanager
def accelerated(model: nn.Module, rehearsing: bool = False) -> Iterator[None]:
    """For a while, whether or not it is: with no memory, or if `rehearsing` with a copy of it."""
    before = {
        module: {name: value for name, value in vars(module).items() if ours(value) is not None}
        for module in model.modules()
    }
    try:
        memories = {module: memory_of(module) for module in before if rehearsing}
        copies = {memory: memory.rehearsal() for memory in set(memories.values()) if memory}
        _install(model, None, Workspace())
        for module, memory in memories.items():
            for method in vars(module).values():
                if memory and isinstance(method, Entrance):
                    method.memory = copies[memory]
        yield
    finally:
        for module, own in before.items():
            _replace_methods(module, own)
