"""Who is watching a call: a tracer, a transform, autograd or autocast."""

import functools

import torch
from torch import Tensor

from ... import internals
from ...internals import any_requires_grad, count_dispatch_modes, is_tracing, is_transformed

_NO_DISPATCH = Tensor.__torch_dispatch__


def _self_check() -> bool:
    answers = count_dispatch_modes(), is_transformed(), is_tracing()
    if not all(isinstance(answer, int) for answer in answers):
        return False
    if any(answers) or torch.compiler.is_dynamo_compiling():  # the probe would be recorded
        return True
    with internals.without_subclasses():
        return bool(torch.func.functionalize(is_transformed)())


# If not, anybody may be watching. dynamo cannot trace this, so under it the operators ask.
layer_is_usable = functools.partial(internals.usable, internals.LAYER, _self_check)


def are_ordinary(*tensors: Tensor | None) -> bool:
    """Whether they hold their own values. A subclass that only carries metadata does."""
    for tensor in tensors:
        if tensor is None:
            continue
        if type(tensor).__torch_dispatch__ is not _NO_DISPATCH or tensor.is_meta:
            return False
    return True


def is_eager(*tensors: Tensor | None) -> bool:
    """Whether the tensors' values can be read, with nobody tracing or listening."""
    if torch.compiler.is_compiling() or not layer_is_usable():
        return False
    if count_dispatch_modes() or is_transformed():
        return False
    return are_ordinary(*tensors) and not is_tracing()


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any_requires_grad(*tensors)


def autocast_type(tensor: Tensor, dtype: torch.dtype) -> torch.dtype:
    """What autocast makes of `dtype`, for a convolution on the tensor's device."""
    if tensor.is_cpu and not torch.is_autocast_enabled("cpu"):
        return dtype
    device = tensor.device.type
    eligible = dtype.is_floating_point and dtype != torch.float64
    if eligible and torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return dtype
