"""Who is watching a call: a tracer, a transform, autograd or autocast."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

_NO_DISPATCH = Tensor.__torch_dispatch__


def is_transformed() -> bool:
    """Under `torch.func` or forward AD, which cannot use an operator's backward formula."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_ordinary(tensor: Tensor) -> bool:
    """Whether it holds its own values. A subclass that only carries metadata does."""
    return type(tensor).__torch_dispatch__ is _NO_DISPATCH and not tensor.is_meta


def is_eager(input: Tensor, weight: Tensor | None = None) -> bool:
    """Whether the tensors' values can be read, with nobody tracing or listening."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() or is_transformed():
        return False
    ordinary = is_ordinary(input) and (weight is None or is_ordinary(weight))
    return ordinary and not torch._C._is_tracing()


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and torch._C._any_requires_grad(*tensors)


def autocast_type(tensor: Tensor, dtype: torch.dtype) -> torch.dtype:
    """What autocast makes of `dtype`, for a convolution on the tensor's device."""
    if tensor.is_cpu and not torch._C._is_any_autocast_enabled():  # which overlooks some devices
        return dtype
    device = tensor.device.type
    eligible = dtype.is_floating_point and dtype != torch.float64
    if eligible and torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return dtype
