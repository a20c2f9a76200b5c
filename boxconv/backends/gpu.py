"""The Triton kernels. They are imported at their first use, and triton with them."""

import contextlib
import functools
import importlib.util
import os
from typing import Any

import torch
from torch import Tensor

from ..reference import quantize as reference
from .call import Call, cast
from .geometry import memory_format

LARGEST_BOX = 64  # a root box has to fit in one program's registers

# Unmeasured: no GPU has timed this path, so `auto` asks for a very large saving.
LEAST_PIXELS_PER_IMPULSE = 200
LEAST_TAPS = 1024  # per output: kernel area times input channels
LEAST_MULTIPLY_ADDS = 10**10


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


def _lacks(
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
    if reason := _lacks(dtype, *options):
        raise NotImplementedError(f"backend='triton' cannot run: {reason}; use backend='auto'")


def _is_capturing(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def _density(call: Call) -> float:
    """Impulses per pixel in a few strips. Reading the count waits for the device."""
    x, rows = call.input.detach(), 32
    starts = range(0, x.shape[2], rows * -(-x.shape[2] // (4 * rows)))
    strips = torch.cat([x[:: -(-len(x) // 4), :, top : top + rows] for top in starts], 2).float()
    if call.threshold:
        strips = reference.quantize(
            strips, call.threshold, 0, "recursive", min(call.max_size, rows)
        )[0]
    return int(strips.diff(dim=2).diff(dim=3).count_nonzero()) / strips.numel()


def auto_refusal(call: Call) -> str | None:
    """Why `auto` leaves a call that is not on the CPU to dense convolution."""
    options = call.threshold, call.degree, "recursive", call.max_size
    if reason := refusal(call.input.device) or _lacks(call.dtype, *options):
        return reason
    taps = call.weight.shape[1:].numel()
    work = taps * torch.Size(call.output_shape).numel()
    if taps < LEAST_TAPS or work < LEAST_MULTIPLY_ADDS or min(call.input.shape[2:]) < 2:
        return "too little work to save on a GPU"
    if _is_capturing(call.input):
        return "a CUDA graph is being captured, and counting impulses would synchronize"
    if _density(call) * LEAST_PIXELS_PER_IMPULSE > 1:
        return "the input has too many impulses"
    return None


def _on_device(x: Tensor) -> Any:
    """Triton launches on the current device, in its current stream."""
    return torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext()


def quantize(x: Tensor, threshold: float, max_size: int) -> Tensor:
    from ..kernels.gpu.quantize import quantize

    values = torch.empty_like(x, memory_format=memory_format(x))
    with _on_device(x):
        quantize(x.detach().resolve_neg(), values, threshold, max_size)
    return values


def convolve(call: Call) -> Tensor:
    from ..kernels.gpu.convolve import convolve

    x, g = cast(call.input.detach(), torch.float32).resolve_neg(), call.geometry
    if call.threshold:
        x = quantize(x, call.threshold, call.max_size)
    bias = x.new_zeros(len(call.weight)) if call.bias is None else call.bias
    weight, bias = (t.detach().float().resolve_neg().contiguous() for t in (call.weight, bias))
    output = call.new_output(torch.float32)
    with _on_device(x):
        convolve(x, weight, bias, output, g.stride, (g.top, g.left), g.dilation, g.groups)
    return cast(output, call.dtype)
