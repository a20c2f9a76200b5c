"""The Triton kernels. They are imported at their first use, and triton with them."""

import contextlib
import functools
import importlib.util
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...kernels.gpu.layer import Layer, Survey, layer_of
from .call import Call
from .geometry import Geometry, memory_format

LARGEST_BOX = 64  # a root box has to fit in one program's registers
MOST_PIXELS = 2**30  # in a tile's window: positions are 32-bit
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


def layer_for(weight: tuple[int, ...], g: Geometry) -> Layer:
    return layer_of(weight, g.stride, (g.top, g.left), g.dilation, g.groups)


def quantize(x: Tensor, threshold: float, max_size: int) -> Tensor:
    from ...kernels.gpu.quantize import quantize

    with _on_device(x):
        values = torch.empty_like(x, memory_format=memory_format(x))
        quantize(x.resolve_neg(), values, threshold, max_size)
    return values


def try_to_quantize(
    x: Tensor, threshold: float, degree: int, partition: str, max_size: int
) -> Tensor | None:
    if lacks(x.dtype, threshold, degree, partition, max_size):
        return None
    return attempt(x.device, lambda: quantize(x, threshold, max_size))


def _image(call: Call) -> Tensor:
    x = call.input.resolve_neg()
    return quantize(x, call.threshold, call.max_size) if call.threshold else x


def survey(call: Call) -> Survey:
    """Waits for the device."""
    from ...kernels.gpu.convolve import survey

    layer = layer_for(call.weight.shape, call.geometry)
    with _on_device(call.input):
        return survey(_image(call), call.output_shape[2:], layer)


@functools.lru_cache(maxsize=1024)
def rehearse(device: torch.device, dtype: torch.dtype, layer: Layer, biased: bool) -> bool:
    """Compiles and loads a layer's kernels, which serve all sizes, by running them on one pixel."""
    from ...kernels.gpu.convolve import convolve

    weight = torch.zeros(layer.groups * layer.outputs, layer.taps, dtype=dtype, device=device)
    x = weight.new_zeros(1, layer.groups * layer.inputs, 1, 1)
    bias, output = weight.new_zeros(len(weight)), weight.new_empty(1, len(weight), 1, 1)
    with _on_device(x):
        convolve(x, weight, bias if biased else None, output, layer)
    return True


def convolve(call: Call) -> Tensor:
    from ...kernels.gpu.convolve import convolve

    layer = layer_for(call.weight.shape, call.geometry)
    if layer.pixels >= MOST_PIXELS:
        raise RuntimeError(
            f"backend='triton' cannot run: a tile would read {layer.y.window} x {layer.x.window}"
            f" pixels of {layer.inputs} channels, too many for its 32-bit positions"
        )
    with _on_device(call.input):
        weight = call.weight.resolve_neg().contiguous()
        bias = None if call.bias is None else call.bias.resolve_neg().contiguous()
        output = call.new_output(call.dtype)
        convolve(_image(call), weight, bias, output, layer)
    return output
