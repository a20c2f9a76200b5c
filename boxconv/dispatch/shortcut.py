"""The commonest calls on the CPU, with all that follows from their shapes remembered.

The full checks cost as much as a small convolution, and a good part of a fast large one.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import core, cpu
from ..backends.call import FLOAT_TYPES, Call
from ..backends.geometry import Geometry, Unsupported, as_planes, exact_key, memory_format, resolve
from ..boxlets import quantized_values
from ..choice.auto import GLANCE, choose_on_cpu, dense_by_shape, plainly_rough, rough_count
from ..choice.costs import Costs, costs_of
from ..choice.work import Layer
from ..options import Options, checked_options
from . import routes
from .arguments import DENSE


class _Known(NamedTuple):
    options: Options
    geometry: Geometry
    output_shape: tuple[int, ...]
    costs: dict[torch.memory_format, Costs]
    small: bool  # dense whatever the values
    rough: tuple[int, bool]  # for `plainly_rough`, in the layout that asks for more


@functools.lru_cache(maxsize=1024, typed=True)
def _know(
    dims: int, input: torch.Size, weight: torch.Size, dtype: torch.dtype, *arguments: Any
) -> _Known | None:
    options = checked_options(*arguments[4:])
    if options != Options(options.threshold, max_size=options.max_size):
        return None
    if core.load_error or dtype not in FLOAT_TYPES or (options.threshold and dims == 1):
        return None
    geometry = resolve(dims, input, weight, None, *arguments[:4])
    shapes = as_planes(input, dims), as_planes(weight, dims)
    costs = {
        layout: costs_of(
            Layer(*shapes, geometry, dtype, layout == torch.channels_last, 0, core.isa)
        )
        for layout in (torch.contiguous_format, torch.channels_last)
    }
    small = all(map(dense_by_shape, costs.values()))
    if not small and (dims != 2 or len(input) != 4 or not input[0] or dtype.itemsize < 4):
        return None
    count = GLANCE + 1 if options.threshold else max(map(rough_count, costs.values()))
    rough = count, any(layout.kernel_may_matter for layout in costs.values())
    return _Known(options, geometry, geometry.output_shape(*shapes), costs, small, rough)


def _quantized(x: Tensor, options: Options) -> Tensor:
    if x.requires_grad or x.dim() != 4 or x.itemsize < 4 or not routes.is_eager(x):
        return quantized_values(x, options.threshold, options)
    return cpu.quantize(x, options.threshold, 0, "recursive", options.max_size)


def _is_ordinary(call: Call) -> bool:
    """Whether the core could take these tensors as they are."""
    weight, bias = call.weight, call.bias
    operands = (call.input, weight) if bias is None else (call.input, weight, bias)
    if not routes.is_eager(*operands):
        return False
    for tensor in operands:
        if not tensor.is_cpu or tensor.dtype != call.dtype or tensor.layout != torch.strided:
            return False
    return (bias is None or bias.shape == weight.shape[:1]) and not (
        torch._C._is_any_autocast_enabled() or routes.needs_gradient(call)
    )


def shortcut(
    dims: int,
    input: Any,
    weight: Tensor,
    bias: Tensor | None,
    layer: tuple[Any, ...],
    settings: tuple[Any, ...],
) -> Tensor | None:
    """The output of `auto`, or None to take the long way, which also explains bad arguments."""
    if torch.compiler.is_compiling() or type(input) is not Tensor or torch._C._is_tracing():
        return None
    try:
        known = _know(dims, input.shape, weight.shape, input.dtype, *layer, *settings)
        if known is None or not input.is_cpu:
            return None
        threshold, max_size = known.options.threshold, known.options.max_size
        if known.small and threshold:
            return DENSE[dims](_quantized(input, known.options), weight, bias, *layer)
        if known.small or (routes.is_eager(input) and plainly_rough(input, weight, *known.rough)):
            return DENSE[dims](input, weight, bias, *layer)
    except (Unsupported, AttributeError, BufferError, RuntimeError, TypeError, ValueError):
        return None

    call = Call(input, weight, bias, known.geometry, threshold, max_size, 0, input.dtype)
    if not (_is_ordinary(call) and exact_key(layer)):
        return None
    layout = memory_format(input, weight)
    choice = choose_on_cpu(call, known.costs[layout])
    if choice.planned is None or choice.backend == "dense":
        return routes.dense(call, "auto")
    output = torch.empty(known.output_shape, dtype=call.dtype, device="cpu", memory_format=layout)
    return cpu.run(call, choice.planned, output)[0]
