"""Views of a hollow tensor, and writes to one."""

import weakref
from typing import Any

import torch
from torch import Tensor

from .. import layouts
from ..ids import Dense
from ..maps import Map
from . import hollow
from .calls import Call
from .tensor import STATE, Family, State


def check_aliasing(tensor: Tensor, state: State | None, writes: bool) -> None:
    if state is None or state.map is None:
        raise Dense("it writes to a dense tensor, or takes a view of one")
    if tensor.requires_grad and not torch.is_grad_enabled():
        raise Dense("it goes behind autograd's back")
    if writes and state.family and len(state.family.living()) > 1:
        raise Dense("it writes to memory that a view shares")


def take(call: Call, base: Tensor, state: State, result: Any) -> Any:
    """`result` is the rule's. torch itself works out the strides, and ties views to their base."""
    with hollow.unintercepted():
        views = call.run()
        single = isinstance(views, Tensor)
        if not torch.is_grad_enabled():  # so that a base that the user drops is gone
            views = views.detach() if single else type(views)(x.detach() for x in views)
    pairs = [(views, result)] if single else list(zip(views, result, strict=True))
    if state.kind is not None and any(view.shape[0] != base.shape[0] for view, _ in pairs):
        raise Dense("a subclass may keep metadata for each sample")
    family = state.family = state.family or Family(base)
    for view, (palette, channel_axis) in pairs:
        if view is not base:
            state.owner.adopt(view, Map(palette, layouts.of(view), channel_axis), state.kind)
            vars(view)[STATE].family = family
            family.members.append(weakref.ref(view))
    return views
