"""Whose call of a graph this is. Dynamo gives all models of a class the same compiled graphs."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ... import internals
from ..entry.module_calls import MARK
from ..entry.passes import UNDER_COMPILE
from ..entry.tensor import tensors_in
from ..memory.frames import Memory, checked_budget, checked_tolerance
from ..workspace import Workspace

_OPTIONS = "memory", "tolerance"
_NO_MODULE = nn.Module()
# For each result of `torch.compile`, and then for each model that it ran. All keys are weak.
_workspaces, memories, _weights = (WeakIdKeyDictionary() for _ in range(3))


class Owner(NamedTuple):
    """The model, and what it keeps from call to call. All its graphs share that."""

    module: Any
    workspace: Workspace
    memory: Memory | None
    arguments: Sequence[Tensor]  # that the user called it with
    # A compiled function may run any modules: the weights that its graphs have read so far, and
    # what tells this graph's from others.
    state: Sequence[Tensor] = ()
    name: Hashable = None


def memory_for(options: Any) -> Memory | None:
    """An empty one. The `options` are `memory` and `tolerance`, as `accelerate` takes them."""
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, got {options!r}")
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise ValueError(f"unknown options {unknown}; the boxconv backend takes {list(_OPTIONS)}")
    budget = checked_budget(options.get("memory", 0))
    tolerance = checked_tolerance(options.get("tolerance", 0), budget)
    return Memory(budget, tolerance) if budget else None


def _kept(table: Any, compiled: Any, model: Any, make: Any, *settings: Any) -> Any:
    own = table.get(compiled) or table.setdefault(compiled, WeakIdKeyDictionary())
    return own[model] if model in own else own.setdefault(model, make(*settings))


def _workspace_for(module: nn.Module | None, state: Sequence[Tensor]) -> Workspace:
    workspace = Workspace()
    workspace.note_weights(state)
    workspace.note_weights(() if module is None else internals.state_of(module, ()))
    return workspace


def owner_of(graph: Any, state: Sequence[Tensor], options: Any) -> Owner:
    """Without options, an accelerated model keeps the memory that it was given."""
    compiled, module, args, kwargs = internals.compiled_call() or (graph, None, (), {})
    # Dynamo also shares a graph if one dict of options is changed, and used again.
    options = internals.backend_of(compiled)[1] or options
    is_function = module is None
    if is_function and args and isinstance(args[0], nn.Module):  # as in a decorated method
        module = args[0]
    model = compiled if module is None else module
    mark = None if module is None else vars(module).get(MARK)
    if mark is not None:
        mark.workspace.warnings.add(UNDER_COMPILE)  # as that would not be true
    if mark is not None and not options:
        workspace, memory = mark.workspace, mark.memory
    else:
        key = state[0] if state and module is None else model
        workspace = _kept(_workspaces, compiled, key, _workspace_for, module, state)
        memory = _kept(memories, compiled, model, memory_for, options) if options else None
    arguments = tensors_in(args, kwargs)
    owner = Owner(_NO_MODULE if module is None else module, workspace, memory, arguments)
    if not (is_function and memory and memory.tolerance):
        return owner
    weights = _kept(_weights, compiled, model, WeakIdKeyDictionary)
    weights.update(dict.fromkeys(state))
    name = tuple([id(x) for x in state if isinstance(x, nn.Parameter)])
    known = [x for own in weights.keyrefs() if (x := own()) is not None]  # as threads may add some
    return owner._replace(state=known, name=name)
