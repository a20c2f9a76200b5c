"""The operators that autograd, `torch.compile`, `torch.export` and `vmap` see.

Exported programs store these names and schemas, so they must stay as they are.
`Library.define` is used because `custom_op` would import dynamo at its first call.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from .. import backends
from ..backends import cpu, plain
from ..backends.call import Call
from ..backends.geometry import Geometry, memory_format
from ..choice.auto import Choice, choose

_library = torch.library.Library("boxconv", "DEF")
_library.define(
    "quantize(Tensor input, float threshold, int degree, str partition, int max_size, str backend)"
    " -> Tensor"
)
_library.define(
    "conv2d(Tensor input, Tensor weight, Tensor? bias, SymInt[] geometry, float threshold,"
    " int max_size, int degree, ScalarType dtype, str backend) -> Tensor"
)
_library.define(
    "weight_gradient(Tensor output_gradient, Tensor input, Tensor weight, SymInt[] geometry)"
    " -> Tensor"
)
quantize = torch.ops.boxconv.quantize.default
conv2d = torch.ops.boxconv.conv2d.default
weight_gradient = torch.ops.boxconv.weight_gradient.default


def _call(
    input: Tensor, weight: Tensor, bias: Tensor | None, geometry: list[int], *rest: Any
) -> Call:
    return Call(input, weight, bias, Geometry(*geometry), *rest)


def _quantize_fake(input: Tensor, threshold: float, degree: int, *_: Any) -> Tensor:
    dtype = torch.float64 if degree else input.dtype
    return torch.empty_like(input, dtype=dtype, memory_format=memory_format(input))


def _quantize_backward(_: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """Straight through. Autograd casts a surface's float64 gradient to the input's dtype."""
    return gradient, None, None, None, None, None


def _quantize_vmap(info: Any, dims: Any, input: Tensor, *options: Any) -> tuple[Tensor, int]:
    samples = input.movedim(dims[0], 0)
    return quantize(samples.flatten(0, 1), *options).reshape(samples.shape), 0


def _conv2d(*arguments: Any) -> Tensor:
    call, backend = _call(*arguments[:-1]), arguments[-1]
    choice = choose(call) if backend == "auto" else Choice(backend, "named")
    output = backends.convolve(call, choice)
    return output.contiguous(memory_format=call.memory_format)


def _conv2d_fake(*arguments: Any) -> Tensor:
    call = _call(*arguments[:-1])
    return call.new_output(call.dtype)


def _conv2d_setup(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    *ctx.layer, ctx.backend = inputs[3:]


def _conv2d_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    call = _call(*ctx.saved_tensors, None, *ctx.layer)
    for_input, for_weight, for_bias = (*ctx.needs_input_grad, False)[:3]
    if for_weight and call.threshold:
        x = quantize(call.input, call.threshold, 0, "recursive", call.max_size, ctx.backend)
        call = call._replace(input=x)
    # The operator for the weight cannot be differentiated again.
    by_impulses = (
        for_weight
        and ctx.backend in ("auto", "cpu")
        and call.degree == 0
        and not torch.is_grad_enabled()
        and not torch._C._are_functorch_transforms_active()
    )
    to_input = to_weight = None
    if for_input or (for_weight and not by_impulses):
        wanted = for_input, for_weight and not by_impulses, False
        to_input, to_weight, _ = plain.dense_gradients(call, gradient, wanted)
    if by_impulses:
        to_weight = weight_gradient(gradient, call.input, call.weight, call.geometry)
    to_bias = gradient.sum((0, 2, 3)) if for_bias else None
    return to_input, to_weight, to_bias, *[None] * 6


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
    call = _call(input, weight, None, geometry, 0.0, 1, 0, gradient.dtype)
    if input.numel() and not cpu.refusal(input.device) and cpu.impulses_speed_up_gradient(call):
        result = cpu.weight_gradient(call, gradient)
        if result is not None:
            return result
    result = plain.dense_gradients(call, gradient, (False, True, False))[1]
    assert result is not None
    return result if result.stride() == weight.stride() else torch.empty_like(weight).copy_(result)


_library.impl("quantize", backends.quantize, "CompositeExplicitAutograd")
_library.impl("conv2d", _conv2d, "CompositeExplicitAutograd")
_library.impl("weight_gradient", _weight_gradient, "CompositeExplicitAutograd")
torch.library.register_fake(quantize, _quantize_fake, lib=_library)
torch.library.register_fake(conv2d, _conv2d_fake, lib=_library)
torch.library.register_fake(weight_gradient, lambda _, x, w, g: torch.empty_like(w), lib=_library)
torch.library.register_autograd(quantize, _quantize_backward, lib=_library)
torch.library.register_autograd(conv2d, _conv2d_backward, setup_context=_conv2d_setup, lib=_library)
torch.library.register_vmap(quantize, _quantize_vmap, lib=_library)
torch.library.register_vmap(conv2d, _conv2d_vmap, lib=_library)


def teach_flop_counters() -> None:
    """Has each active `FlopCounterMode` count a boxlet convolution as the dense one it equals.

    Registering for good at import would import `torch.utils.flop_counter`, and with it triton.
    """

    def flops(output: Tensor, weight: Tensor) -> int:
        return 2 * output.numel() * math.prod(weight.shape[1:])

    for mode in _get_current_dispatch_mode_stack():
        formulas = getattr(getattr(mode, "counter", None), "flop_registry", None)
        if formulas is not None:
            formulas.setdefault(conv2d.overloadpacket, lambda x, w, *_, out_val: flops(out_val, w))
            formulas.setdefault(
                weight_gradient.overloadpacket, lambda g, x, w, *_, out_val: flops(g, w)
            )
