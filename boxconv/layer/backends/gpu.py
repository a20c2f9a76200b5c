"""The Triton kernels. They are imported at their first use, and triton with them."""

import contextlib
import functools
import importlib.util
import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from ...kernels.gpu.costs import direct_cost
from ...kernels.gpu.layer import Layer, layer_of
from .call import Call
from .geometry import Geometry, memory_format

if TYPE_CHECKING:
    from ...kernels.gpu.convolve import Kernels

LARGEST_BOX = 64  # a root box has to fit in one program's registers
OLDEST_CARD = (7, 0)  # as for torch.compile. On older ones, LLVM can abort the process.

Result = TypeVar("Result")
failures: dict[torch.device, str] = {}


@functools.cache
def _installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def _interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def refusal(device: torch.device) -> str | None:
    if not _installed():
        return "triton is not installed; run `pip install triton`"
    if device.type != "cuda" and not (device.type == "cpu" and _interpreted()):
        return f"input is on {device}; it takes GPU tensors, or CPU ones with TRITON_INTERPRET=1"
    return None


def lacks(
    dtype: torch.dtype,
    threshold: float,
    degree: int,
    partition: str,
    max_size: int,
    kernel_threshold: float = 0,
) -> str | None:
    given = {"degree": degree, "partition": partition, "kernel_threshold": kernel_threshold}
    for name, supported in ("degree", 0), ("partition", "recursive"), ("kernel_threshold", 0):
        if given[name] != supported:
            return f"Triton has no kernel for {name}={given[name]!r}"
    if threshold and max_size > LARGEST_BOX:
        return f"Triton takes a max_size up to {LARGEST_BOX}, got {max_size}"
    return f"Triton has no kernel for {dtype}" if dtype == torch.float64 else None


def check_options(dtype: torch.dtype, *options: Any) -> None:
    if reason := lacks(dtype, *options):
        raise NotImplementedError(f"backend='triton' cannot run: {reason}; use backend='auto'")


def attempt(device: torch.device, launch: Callable[[], Result]) -> Result | None:
    """For callers that have another way. Only a launch shows whether Triton can run here."""
    if refusal(device) or device in failures:
        return None
    try:
        return launch()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # its compiler, its C build and its driver each have their own
        failures[device] = f"Triton cannot run on {device}: {type(error).__name__}: {error}"
    message = f"boxconv is no faster than nn.Conv2d: {failures[device]}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return None


@functools.cache
def _check_card(device: torch.device) -> None:
    if not torch.version.hip and (own := torch.cuda.get_device_capability(device)) < OLDEST_CARD:
        raise RuntimeError(f"Triton needs compute capability {OLDEST_CARD}, but {device} has {own}")


def _on_device(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Triton launches on the current device, in its current stream."""
    if not x.is_cuda:
        return contextlib.nullcontext()
    _check_card(x.device)
    return torch.cuda.device(x.device)


def layer_for(weight: tuple[int, ...], g: Geometry, channels_last: bool) -> Layer:
    return layer_of(weight, g.stride, (g.top, g.left), g.dilation, g.groups, channels_last)


def quantize(x: Tensor, threshold: float, max_size: int) -> Tensor:
    from ...kernels.gpu.quantize import quantize

    layout = memory_format(x)
    with _on_device(x):
        values = torch.empty_like(x, memory_format=layout)
        quantize(_dense(x, layout), values, layout == torch.channels_last, threshold, max_size)
    return values


def try_to_quantize(
    x: Tensor, threshold: float, degree: int, partition: str, max_size: int
) -> Tensor | None:
    if lacks(x.dtype, threshold, degree, partition, max_size):
        return None
    return attempt(x.device, lambda: quantize(x, threshold, max_size))


def _dense(x: Tensor, layout: torch.memory_format = torch.contiguous_format) -> Tensor:
    if x.is_neg() or not x.is_contiguous(memory_format=layout):  # asking is far cheaper
        return x.resolve_neg().contiguous(memory_format=layout)
    return x


@functools.lru_cache(maxsize=1024)
def kernels_for(
    weight: tuple[int, ...], g: Geometry, channels_last: bool, *device_and_dtypes: object
) -> "Kernels":
    """Compiled kernels check no argument, so each device and mix of dtypes gets its own."""
    from ...kernels.gpu.convolve import Kernels

    layer = layer_for(weight, g, channels_last)
    if layer.is_too_large:
        raise RuntimeError(
            f"backend='triton' cannot run: a tile would read {layer.y.window} x {layer.x.window}"
            f" pixels of {layer.inputs} channels and {layer.table.size} integrated weights, too"
            " many for its 32-bit positions"
        )
    return Kernels(layer)


def _prepare(call: Call, layout: torch.memory_format) -> tuple["Kernels", Tensor]:
    """The call's kernels, and its input as they take it."""
    x, weight, bias, threshold = call.input, call.weight, call.bias, call.threshold
    dtypes = x.dtype, weight.dtype, None if bias is None else bias.dtype, call.dtype
    last = layout is torch.channels_last
    kernels = kernels_for(weight.shape, call.geometry, last, x.device, *dtypes)
    return kernels, _dense(quantize(x, threshold, call.max_size) if threshold else x, layout)


class Survey:
    """Looks at a sample of a call's input, without waiting for the device."""

    def __init__(self, call: Call) -> None:
        with _on_device(call.input):
            self._kernels, image = _prepare(call, call.memory_format)
            summaries = self._kernels.survey(image, call.output_shape[2:])
            self._summaries = summaries.to("cpu", non_blocking=True)
            self._copied = torch.cuda.current_stream().record_event() if image.is_cuda else None

    def cost(self) -> float:
        """What that input costs more than a flat one. Waits until the device has got that far."""
        if self._copied is not None:
            self._copied.synchronize()
        return self._kernels.cost_of(self._summaries)


def mostly_sums_directly(call: Call) -> bool:
    """Going by a sample of the input, as the tiles choose on the device and tell nobody."""
    layer = layer_for(call.weight.shape, call.geometry, call.memory_format == torch.channels_last)
    return call.input.numel() > 0 and Survey(call).cost() >= direct_cost(layer)


def rehearse(call: Call) -> bool:
    """Compiles and loads a call's kernels, which serve all sizes, by running them on one pixel."""
    with _on_device(call.input):
        kernels, image = _prepare(call._replace(threshold=0.0), call.memory_format)
        output = image.new_empty((1, len(call.weight), 1, 1), dtype=call.dtype)
        _run(kernels, image.new_zeros(1, image.shape[1], 1, 1), call, output, True)
    return True


def _run(
    kernels: "Kernels", image: Tensor, call: Call, output: Tensor, direct_where_cheaper: bool
) -> None:
    bias = None if call.bias is None else _dense(call.bias)
    kernels.convolve(image, _dense(call.weight), bias, output, direct_where_cheaper)


def convolve(call: Call, direct_where_cheaper: bool = True) -> Tensor:
    """Without `direct_where_cheaper`, only tiles that the error bound needs take the plain sum."""
    with _on_device(call.input):
        layout = call.memory_format
        kernels, image = _prepare(call, layout)
        output = torch.empty(
            *call.output_shape, dtype=call.dtype, device=image.device, memory_format=layout
        )
        _run(kernels, image, call, output, direct_where_cheaper)
    return output
