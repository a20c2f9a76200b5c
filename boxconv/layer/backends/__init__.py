"""Hands plain tensors to a backend. Autograd and tracing are dealt with above, in `ops`."""

import torch
from torch import Tensor

from ..reference import quantize as reference
from . import cpu, gpu, plain
from .call import Call, accumulator_type, cast
from .geometry import memory_format


def runner_of(backend: str, on_cpu: bool) -> str:
    """Two backends name a method, and this is the backend whose kernels run it."""
    if backend == "impulses":
        return "cpu" if on_cpu else "triton"
    return "cpu" if backend == "plain_sum" else backend


def require(backend: str, device: torch.device) -> None:
    """A named backend runs or raises; it never hands the call to another."""
    runner = runner_of(backend, device.type == "cpu")
    if runner in ("cpu", "triton"):
        reason = (cpu if runner == "cpu" else gpu).refusal(device)
        if reason:
            raise RuntimeError(f"backend={backend!r} cannot run: {reason}")


def quantize(
    x: Tensor, threshold: float, degree: int, partition: str, max_size: int, backend: str
) -> Tensor:
    """All backends give the same values. Those of degree 1 are float64."""
    device, dtype = x.device, x.dtype
    require(backend, device)
    if runner_of(backend, x.is_cpu) == "triton" and x.numel():
        gpu.check_options(dtype, threshold, degree, partition, max_size)
        return gpu.quantize(x, threshold, max_size)
    if not x.is_cpu and backend != "reference" and x.numel():
        values = gpu.try_to_quantize(x, threshold, degree, partition, max_size)
        if values is not None:
            return values
    work = x if dtype.itemsize >= 4 else x.float()
    if x.numel() == 0:
        values = work.clone()
    elif backend != "reference" and cpu.serves(x):
        values = cpu.quantize(work, threshold, degree, partition, max_size)
    else:
        values = reference.quantize(work.detach(), threshold, degree, partition, max_size)[0]
        values = torch.empty_like(values, memory_format=memory_format(x)).copy_(values)
    return cast(values, torch.float64 if degree else dtype)


def box_sizes(x: Tensor, threshold: float, degree: int, partition: str, max_size: int) -> Tensor:
    """The height and width of each box at its top left pixel, in a last axis of two."""
    x = cast(x, accumulator_type(x.dtype))
    if x.numel() == 0:
        return x.new_zeros((*x.shape, 2), dtype=torch.int16)
    if (degree, partition) == (0, "recursive") or not cpu.serves(x):
        return reference.quantize(x, threshold, degree, partition, max_size)[1]
    sizes = x.new_zeros((x.shape[0], 2 * x.shape[1], *x.shape[2:]), dtype=torch.int16)
    cpu.partition(x, threshold, degree, partition, max_size, sizes)
    return sizes.unflatten(1, (-1, 2)).movedim(2, -1)


def convolve(call: Call, backend: str, planned: cpu.Planned | None) -> Tensor:
    if call.input.numel() == 0:
        return call.new_output(call.dtype)
    runner = runner_of(backend, call.input.is_cpu)
    if runner == "cpu":
        assert planned is not None
        return cpu.run(call, planned)[0]
    if runner == "triton":
        return gpu.convolve(call, direct_where_cheaper=backend != "impulses")
    call = call.quantized(quantize, backend)
    return plain.reference_convolve(call) if backend == "reference" else plain.dense_convolve(call)
