"""Autograd for plain eager calls. The operators' way would cost as much as a small convolution."""

from typing import Any

from torch import Tensor
from torch.autograd import Function

from .. import backends
from ..backends.call import Call
from ..choice.auto import Choice
from . import ops


class Quantize(Function):
    """Takes a tensor and a `Quantizer`'s fields."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *quantizer: Any) -> Tensor:
        return backends.quantize(x, *quantizer)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Straight through."""
        return gradient, None, None, None, None, None


class Convolve(Function):
    """Takes a call's tensors, the rest of it, and the choice that was made for it."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, rest: Any, choice: Choice
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.rest, ctx.backend = rest, choice.backend
        return backends.convolve(Call(x, weight, bias, *rest), choice.backend, choice.planned)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        call = Call(x, weight, None, *ctx.rest)
        return *ops.backward(call, ctx.backend, gradient, ctx.needs_input_grad[:3]), None, None
