"""Views of a placeholder, and writes to one."""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import layouts
from ..graph import Node
from ..ids import Fallback
from . import placeholders
from .calls import Call
from .tensor import STATE, Family, is_compressed


def check_aliasing(tensor: Any, is_first_argument: bool, writes: bool) -> None:
    if not (is_first_argument and is_compressed(tensor)):
        raise Fallback("it writes to a dense tensor, or takes a view of one")
    state = tensor._boxconv
    if tensor.requires_grad and not torch.is_grad_enabled():
        raise Fallback("it goes behind autograd's back")
    if writes and state.family and len(state.family.living()) > 1:
        raise Fallback("it writes to memory that a view shares")


def take(call: Call, base: Tensor, nodes: Sequence[Node]) -> Any:
    """Each view has a node. torch itself works out the strides, and ties views to their base."""
    state = vars(base)[STATE]
    with placeholders.unintercepted():
        views = call.run()
        single = isinstance(views, Tensor)
        if not torch.is_grad_enabled():  # so that a base that the user drops is gone
            views = views.detach() if single else type(views)(x.detach() for x in views)
    pairs = list(zip([views] if single else views, nodes, strict=True))
    if state.kind is not None and any(view.shape[0] != base.shape[0] for view, _ in pairs):
        raise Fallback("a subclass may keep metadata for each sample")
    family = state.family = state.family or Family(base)
    for view, node in pairs:
        if view is not base:
            own = state.owner.adopt(view, state.kind, node, layouts.of(view), state.is_inference)
            own.family = family
            family.members.append(weakref.ref(view))
    return views
