"""Runs a model while looking at what its convolutions are given."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..modules import BoxletConv1d, BoxletConv2d, BoxletLayer
from ..options import Options
from .conversion import has_own_convolution


class Operands(NamedTuple):
    input: Any
    weight: Tensor
    bias: Tensor | None


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """In eval mode and without gradients; each module gets its own mode back.

    `eval()` is not called: an override may change more than the mode, and an exported program's
    raises.
    """
    modes = {module: module.training for module in model.modules()}
    try:
        for module in modes:
            module.training = False
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """Compiled code cannot be watched, and each change of a layer would compile it again."""
    # The compiler needs this module. Without it nothing is compiled, and importing takes seconds.
    if "torch.fx.experimental.symbolic_shapes" not in sys.modules:
        return contextlib.nullcontext()
    return torch.compiler.set_stance("force_eager")


@contextlib.contextmanager
def watching(layers: Mapping[str, Any], observe: Callable[[str, Operands], None]) -> Iterator[None]:
    """Calls `observe` just before each convolution, but for layers that bring their own.

    A hook would come too early: a layer's `forward` may still change the input or the weight, or
    fetch an offloaded one. Sharded and offloaded weights last only as long as the call.
    """

    def watched(name: str, convolve: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def _conv_forward(input: Any, weight: Tensor, bias: Tensor | None) -> Tensor:
            observe(name, Operands(input, weight, bias))
            return convolve(input, weight, bias)

        return _conv_forward

    with contextlib.ExitStack() as stack:
        for name, layer in layers.items():
            if not has_own_convolution(layer):
                layer._conv_forward = watched(name, layer._conv_forward)
                stack.callback(delattr, layer, "_conv_forward")
        yield


def boxlet_view(layer: Any, operands: Operands, threshold: float | None = None) -> Any:
    """A plain boxlet layer with `layer`'s geometry and options, and the operands' weights."""
    kind = BoxletConv1d if len(layer.kernel_size) == 1 else BoxletConv2d
    shape = layer.in_channels, layer.out_channels, layer.kernel_size, layer.stride, layer.padding
    more = layer.dilation, layer.groups, False, layer.padding_mode
    own = isinstance(layer, BoxletLayer)
    options = {name: getattr(layer, name) for name in Options._fields} if own else {}
    if threshold is not None:
        options["threshold"] = threshold
    view = kind(*shape, *more, device="meta", **options)
    for name, tensor in ("weight", operands.weight), ("bias", operands.bias):
        if tensor is not None:
            setattr(view, name, nn.Parameter(tensor.detach(), requires_grad=False))
    return view
