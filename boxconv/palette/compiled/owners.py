"""Whose call of a graph this is. Dynamo gives all models of a class the same compiled graphs."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary, WeakIdRef

from ... import internals
from ..entry.module_calls import MARK
from ..entry.passes import UNDER_COMPILE
from ..entry.tensor import tensors_in
from ..memory.frames import Memory
from ..workspace import Workspace

_NO_MODULE = nn.Module()
# For each result of `torch.compile`, and then for each model that it ran. All keys are weak.
_workspaces, memories = WeakIdKeyDictionary(), WeakIdKeyDictionary()


class Owner(NamedTuple):
    """The model, and what it keeps from call to call. All its graphs share that."""

    module: Any
    workspace: Workspace
    memory: Memory | None
    arguments: Sequence[Tensor]  # that the user called it with
    # Where a compiled function has no module: the graph's weights, and what tells them from others.
    state: Sequence[Tensor] = ()
    name: Hashable = None


def _kept(table: Any, compiled: Any, model: Any, make: Any, *settings: Any) -> Any:
    own = table.get(compiled) or table.setdefault(compiled, WeakIdKeyDictionary())
    return own.get(model) or own.setdefault(model, make(*settings))


def _workspace_for(module: nn.Module | None, state: Sequence[Tensor]) -> Workspace:
    workspace = Workspace()
    workspace.note_weights(state if module is None else internals.state_of(module, ()))
    return workspace


def owner_of(graph: Any, state: Sequence[Tensor], settings: tuple[int, float] | None) -> Owner:
    """`settings` are a memory's. Without them, an accelerated model keeps what it was given."""
    compiled, module, args, kwargs = internals.compiled_call() or (graph, None, (), {})
    arguments, mark = tensors_in(args, kwargs), None if module is None else vars(module).get(MARK)
    if mark is not None:
        mark.workspace.warnings.add(UNDER_COMPILE)  # as that would not be true
        if settings is None:
            return Owner(module, mark.workspace, mark.memory, arguments)
    memory, model = None, (state or [compiled])[0] if module is None else module
    if settings and settings[0]:
        memory = _kept(
            memories, compiled, compiled if module is None else module, Memory, *settings
        )
    workspace = _kept(_workspaces, compiled, model, _workspace_for, module, state)
    if module is None:
        return Owner(_NO_MODULE, workspace, memory, arguments, state, WeakIdRef(model))
    return Owner(module, workspace, memory, arguments)
