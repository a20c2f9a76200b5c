"""Takes a checked call to its backend by the shortest way that PyTorch's current mode allows.

The dispatcher costs as much as a small convolution, so plain eager calls go around it.
"""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import backends
from ..backends import plain
from ..backends.call import Call, cast
from ..choice.auto import Choice, choose
from ..options import Options
from . import ops

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Under `torch.func` or forward AD, where a registered operator's jvp is silently zero."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_eager(*tensors: Tensor) -> bool:
    """Whether the tensors' values can be read, with nobody tracing or listening."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() or is_transformed():
        return False
    for tensor in tensors:
        if type(tensor) not in _PLAIN_TYPES or tensor.is_meta:
            return False
    return not torch._C._is_tracing()


def _with_derivatives_of(smooth: Tensor, value: Tensor) -> Tensor:
    """Exactly `value`, which must be detached."""
    return torch.where(smooth.isfinite(), value + (smooth - smooth.detach()), smooth)


def quantize(x: Tensor, threshold: float, options: Options) -> Tensor:
    """Of a 4-d tensor, with a straight-through gradient."""
    settings = threshold, options.degree, options.partition, options.max_size, options.backend
    if is_transformed():
        return _with_derivatives_of(x, ops.quantize(x.detach(), *settings))
    if is_eager(x) and not (x.requires_grad and torch.is_grad_enabled()):
        return backends.quantize(x, *settings)
    return ops.quantize(x, *settings)


def dense(call: Call, backend: str) -> Tensor:
    """By torch's own operator, which every mode of PyTorch knows."""
    if call.threshold:
        x = quantize(call.input, call.threshold, Options(max_size=call.max_size, backend=backend))
        call = call._replace(input=x, threshold=0.0)
    return plain.dense_convolve(call)


def needs_gradient(call: Call) -> bool:
    return torch.is_grad_enabled() and (
        call.input.requires_grad
        or call.weight.requires_grad
        or (call.bias is not None and call.bias.requires_grad)
    )


def convolve(call: Call, backend: str) -> Tensor:
    if backend == "dense":
        return dense(call, backend)
    if is_eager(call.input, call.weight):
        choice = choose(call) if backend == "auto" else Choice(backend, "named")
        if choice.backend == "dense":
            return dense(call, backend)
        if not needs_gradient(call):
            return backends.convolve(call, choice)
        backend = choice.backend
    elif is_transformed():
        smooth = dense(call, backend)
        if backend == "auto":
            return smooth
        operands = [None if tensor is None else tensor.detach() for tensor in call[:3]]
        value = ops.conv2d(*operands, list(call.geometry), *call[4:], backend)
        return _with_derivatives_of(smooth, cast(value, smooth.dtype))
    elif not torch.compiler.is_compiling():
        ordinary = type(call.input) in _PLAIN_TYPES and type(call.weight) in _PLAIN_TYPES
        if backend == "auto" and (not ordinary or call.input.is_meta or torch._C._is_tracing()):
            return dense(call, backend)
        ops.teach_flop_counters()
    return ops.conv2d(*call[:3], list(call.geometry), *call[4:], backend)
