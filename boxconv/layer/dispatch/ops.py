"""The operators that autograd, `torch.compile`, `torch.export` and `vmap` see.

Exported programs store these names and schemas, so they must stay as they are. A threshold is a
`Scalar`, which takes the floats that they hold, and which Dynamo lets vary without compiling anew.
`Library.define` is used because `custom_op` would import dynamo at its first call.
"""

import contextlib
import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ... import internals
from .. import backends
from ..backends import plain
from ..backends.call import Call, cast
from ..backends.geometry import Geometry, memory_format
from ..backends.samples import Gradients
from ..choice.auto import choose
from ..choice.gradients import gradients
from .modes import autocast_type, is_eager, layer_is_usable, needs_gradient

_library = torch.library.Library("boxconv", "DEF")
_library.define(
    "quantize(Tensor input, Scalar threshold, int degree, str partition, int max_size,"
    " str backend) -> Tensor"
)
_library.define(
    "conv2d(Tensor input, Tensor weight, Tensor? bias, SymInt[] geometry, Scalar threshold,"
    " int max_size, int degree, ScalarType dtype, str backend) -> Tensor"
)
_library.define(
    "weight_gradient(Tensor output_gradient, Tensor input, Tensor weight, SymInt[] geometry)"
    " -> Tensor"
)
quantize = torch.ops.boxconv.quantize.default
conv2d = torch.ops.boxconv.conv2d.default
weight_gradient = torch.ops.boxconv.weight_gradient.default


def convolve(call: Call, backend: str) -> Tensor:
    operator = _conv2d_with_derivatives if internals.is_compiling_forward_ad() else conv2d
    return operator(*call[:3], list(call.geometry), *call[4:], backend)


def _as_given(
    input: Tensor, weight: Tensor, bias: Tensor | None, geometry: list[int], *rest: Any
) -> Call:
    """A program keeps the dtype of its export through `.double()`, so the operands have the say.

    A surface of degree 1 has none, being float64 always.
    """
    call = Call(input, weight, bias, Geometry(*geometry), *rest)
    told = [t.dtype for t in (input, weight) if not call.degree or t.dtype != torch.float64]
    return call._replace(dtype=(*told, call.dtype if bias is None else bias.dtype)[0])


def call_of(*arguments: Any) -> Call:
    call = _as_given(*arguments)
    allowed = call.dtype, torch.float64 if call.degree else call.dtype
    dtypes = [tensor.dtype for tensor in call[:3] if tensor is not None]
    if any(dtype not in allowed for dtype in dtypes) or dtypes[2:] not in ([], [call.dtype]):
        raise RuntimeError(f"input, weight and bias must have the same dtype, got {dtypes}")
    return call


def _quantize_fake(input: Tensor, threshold: float, degree: int, *_: Any) -> Tensor:
    dtype = torch.float64 if degree else input.dtype
    return torch.empty_like(input, dtype=dtype, memory_format=memory_format(input))


def _quantize_vmap(info: Any, dims: Any, input: Tensor, *options: Any) -> tuple[Tensor, int]:
    samples = input.movedim(dims[0], 0)
    return quantize(samples.flatten(0, 1), *options).reshape(samples.shape), 0


def _conv2d(*arguments: Any) -> Tensor:
    call, backend = call_of(*arguments[:-1]), arguments[-1]
    if not layer_is_usable() and backend == "auto":
        backend = "dense"
    if call.dtype.itemsize < 4:  # the backends quantize on their way only in their own precision
        call = call.quantized(quantize, backend)
    choice = choose(call, backend)
    output = backends.convolve(call, choice.backend, choice.planned)
    return output.contiguous(memory_format=call.memory_format)


def _conv2d_fake(*arguments: Any) -> Tensor:
    call = call_of(*arguments[:-1])
    return call.new_output(call.dtype)


class _Quantize(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        return quantize(*arguments)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Straight through. Autograd casts a surface's float64 gradient to the input's dtype."""
        return gradient, None, None, None, None, None


class _Conv2d(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        output = conv2d(*arguments)
        ctx.save_for_backward(*arguments[:2])
        ctx.layer, ctx.backend = (*arguments[3:7], output.dtype), arguments[-1]
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        call = call_of(*ctx.saved_tensors, None, *ctx.layer)
        return *backward(call, ctx.backend, gradient, ctx.needs_input_grad[:3]), *[None] * 6


def backward(
    call: Call, backend: str, gradient: Tensor, wanted: tuple[bool, bool, bool]
) -> Gradients:
    """Of the input, the weight and the bias, in whichever mode the backward pass runs."""
    if wanted[1]:
        call = call.quantized(quantize, backend)
    # The core's gradients cannot be differentiated again.
    runner = backends.runner_of(backend, call.input.is_cpu)
    in_core = runner in ("auto", "cpu") and call.degree == 0 and not torch.is_grad_enabled()
    readable = in_core and is_eager(gradient, call.input, call.weight)
    if readable and not internals.is_batch_of_gradients(gradient):
        return gradients(call, gradient, wanted)
    if not (in_core and wanted[1]) or internals.are_transforms_active():
        return plain.dense_gradients(call, gradient, wanted)
    # The values cannot be read here, as when `torch.compile` traces this pass. The weight's
    # gradient still reaches the core, through an operator that picks its method when it runs.
    to_input, _, to_bias = plain.dense_gradients(call, gradient, (wanted[0], False, wanted[2]))
    return to_input, weight_gradient(gradient, call.input, call.weight, call.geometry), to_bias


def _may_be_transformed() -> bool:
    return not layer_is_usable() or internals.is_transformed()


def _has_derivative(*tensors: Tensor | None) -> bool:
    duals = (forward_ad.unpack_dual(tensor) for tensor in tensors if tensor is not None)
    return needs_gradient(*tensors) or any(dual.tangent is not None for dual in duals)


def _with_derivatives_of(smooth: Tensor, value: Tensor) -> Tensor:
    """Exactly `value`, which must be detached."""
    return torch.where(smooth.isfinite(), value + (smooth - smooth.detach()), smooth)


def quantize_with_derivatives(input: Tensor, *options: Any) -> Tensor:
    return _with_derivatives_of(input, quantize(input.detach(), *options))


def _conv2d_with_derivatives(*arguments: Any) -> Tensor:
    call, backend = call_of(*arguments[:-1]), arguments[-1]
    smooth = plain.dense_convolve(call.quantized(quantize_with_derivatives, backend))
    if backend == "auto":
        return smooth
    detached = [None if tensor is None else tensor.detach() for tensor in arguments[:3]]
    return _with_derivatives_of(smooth, cast(conv2d(*detached, *arguments[3:]), smooth.dtype))


def _quantize_autograd(input: Tensor, *options: Any) -> Tensor:
    if _may_be_transformed() and _has_derivative(input):
        return quantize_with_derivatives(input, *options)
    if needs_gradient(input):
        return _Quantize.apply(input, *options)
    with internals.below_autograd():
        return quantize(input, *options)


def _conv2d_autograd(*arguments: Any) -> Tensor:
    """`register_autograd` would give a jvp of zeros, and fail under `torch.func.grad`."""
    tensors = arguments[:3]
    if _may_be_transformed() and _has_derivative(*tensors):
        return _conv2d_with_derivatives(*arguments)
    if needs_gradient(*tensors):
        return _Conv2d.apply(*arguments)
    with internals.below_autograd():
        return conv2d(*arguments)


def _conv2d_autocast(device: str, *arguments: Any) -> Tensor:
    """For exported programs. A call that came down `routes` has been cast already."""
    call, backend = _as_given(*arguments[:-1]), arguments[-1]
    dtype = autocast_type(call.input, call.dtype)
    torch.set_autocast_enabled(device, False)
    try:
        if dtype != torch.float64:
            call = call.quantized(quantize, backend)._replace(dtype=dtype).in_its_type()
        return convolve(call, backend)
    finally:
        torch.set_autocast_enabled(device, True)


def _conv2d_vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, int]:
    if dims[1] is None and dims[2] is None:
        samples = arguments[0].movedim(dims[0], 0)
        return conv2d(samples.flatten(0, 1), *arguments[1:]).unflatten(0, samples.shape[:2]), 0

    def operands(i: int) -> list[Tensor]:
        pairs = zip(arguments[:3], dims[:3], strict=True)
        return [tensor if dim is None else tensor.select(dim, i) for tensor, dim in pairs]

    return torch.stack([conv2d(*operands(i), *arguments[3:]) for i in range(info.batch_size)]), 0


def _weight_gradient(
    gradient: Tensor, input: Tensor, weight: Tensor, geometry: list[int]
) -> Tensor:
    call = call_of(input, weight, None, geometry, 0.0, 1, 0, gradient.dtype)
    result = gradients(call, gradient, (False, True, False))[1]
    assert result is not None
    return result if result.stride() == weight.stride() else torch.empty_like(weight).copy_(result)


_library.impl("quantize", backends.quantize, "CompositeExplicitAutograd")
_library.impl("conv2d", _conv2d, "CompositeExplicitAutograd")
_library.impl("weight_gradient", _weight_gradient, "CompositeExplicitAutograd")
torch.library.register_fake(quantize, _quantize_fake, lib=_library)
torch.library.register_fake(conv2d, _conv2d_fake, lib=_library)
torch.library.register_fake(weight_gradient, lambda _, x, w, g: torch.empty_like(w), lib=_library)
_library.impl("quantize", _quantize_autograd, "Autograd")
_library.impl("conv2d", _conv2d_autograd, "Autograd")
for _key in "CPU", "CUDA", "MPS", "XPU", "HPU", "IPU", "PrivateUse1":
    _device = _key.lower().replace("1", "one")
    with contextlib.suppress(RuntimeError):  # a release may drop a kind of device
        _library.impl("conv2d", functools.partial(_conv2d_autocast, _device), f"Autocast{_key}")
torch.library.register_vmap(quantize, _quantize_vmap, lib=_library)
torch.library.register_vmap(conv2d, _conv2d_vmap, lib=_library)


def _lists_the_modes() -> bool:
    return len(internals.dispatch_modes()) == internals.count_dispatch_modes()


def teach_flop_counters() -> bool:
    """Has each active `FlopCounterMode` count a boxlet convolution as the dense one it equals.

    Registering for good at import would import `torch.utils.flop_counter`, and with it triton.
    False if there may be one that cannot be reached.
    """
    if not internals.count_dispatch_modes():
        return True
    if not internals.usable(internals.WATCHED_LAYER, _lists_the_modes):
        return False

    def flops(output: Tensor, weight: Tensor) -> int:
        return 2 * output.numel() * math.prod(weight.shape[1:])

    for mode in internals.dispatch_modes():
        formulas = getattr(getattr(mode, "counter", None), "flop_registry", None)
        if formulas is not None:
            formulas.setdefault(conv2d.overloadpacket, lambda x, w, *_, out_val: flops(out_val, w))
            formulas.setdefault(
                weight_gradient.overloadpacket, lambda g, x, w, *_, out_val: flops(g, w)
            )
    return True
