"""Leaves a torch function to torch: its maps get their pixels first."""

import inspect
from typing import Any

import torch
from torch import Tensor

from ... import internals
from ...functional import boxlet_conv2d
from ...layer.dispatch.modes import needs_gradient
from .calls import Call
from .passes import Pass
from .tensor import PLAIN_TYPES, LazyTensor, is_image, make_plain, tensors_in

AUTOCAST = "autocast is on"
# `nn.Parameter` calls these, and wants the result to be of its argument's class.
_OF_PARAMETERS = Tensor.detach, Tensor.requires_grad_
_GRAD_FN = inspect.getattr_static(Tensor, "grad_fn").__get__


def obstacle() -> str | None:
    """Why torch has to see each operation on this thread, as it stands."""
    if torch.is_autocast_enabled("cpu"):
        return AUTOCAST
    if internals.count_dispatch_modes() or internals.is_transformed() or internals.is_tracing():
        return "it is inside a tracer or a transform"
    if not (internals.is_forward_ad_enabled() or torch.is_inference_mode_enabled()):
        return "it is inside an autograd.Function"
    return None


def by_torch(own: Pass, call: Call) -> Any:
    tensors = tensors_in(call.args, call.kwargs)
    was_lazy = type(tensors[0]) is LazyTensor if tensors else False
    for tensor in tensors:
        make_plain(tensor)
    if call.func == _GRAD_FN and tensors[0] in own.exposed:
        own.exposed.node_was_seen = True
    if not own.is_open or obstacle() or own.is_in_checkpoint():
        return call.completed().run()
    result = _with_our_gradients(call.completed()).run()
    if was_lazy and call.func in _OF_PARAMETERS and type(result) is Tensor:
        for tensor in {tensors[0], result}:
            own.adopt(tensor, None)
    return result


def _with_our_gradients(call: Call) -> Call:
    """A convolution that learns, and gains nothing from repeats, may still from `BoxletConv2d`."""
    tensors = tensors_in(call.args, call.kwargs) if call.func is torch.conv2d else []
    is_usual = needs_gradient(*tensors) and all(type(x) in PLAIN_TYPES for x in tensors)
    if is_usual and is_image(tensors[0]):
        return call._replace(func=boxlet_conv2d)
    return call
