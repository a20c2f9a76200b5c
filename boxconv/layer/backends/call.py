"""One convolution, as every backend receives it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .geometry import Geometry, memory_format

FLOAT_TYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def accumulator_type(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def tolerance(dtype: torch.dtype) -> float:
    """The promised error, relative to max|input| * sum|weight|."""
    return 1e-12 if dtype == torch.float64 else 1e-5


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


class Quantizer(NamedTuple):
    threshold: float
    degree: int
    partition: str
    max_size: int
    backend: str


class Call(NamedTuple):
    """Checked 4-d tensors. Surfaces of degree 1 are float64, whatever `dtype` is."""

    input: Tensor
    weight: Tensor
    bias: Tensor | None
    geometry: Geometry
    threshold: float  # still to apply, by the recursive partition at degree 0
    max_size: int
    degree: int
    dtype: torch.dtype  # of the output

    @property
    def output_shape(self) -> tuple[int, int, int, int]:
        return self.geometry.output_shape(self.input.shape, self.weight.shape)

    @property
    def memory_format(self) -> torch.memory_format:
        return memory_format(self.input, self.weight)

    def in_its_type(self) -> "Call":
        """With the operands cast as autocast would, which leaves float64 alone."""
        x, weight, bias, dtype = self.input, self.weight, self.bias, self.dtype
        if x.dtype == weight.dtype == dtype and (bias is None or bias.dtype == dtype):
            return self
        x, weight = (t if t.dtype == torch.float64 else cast(t, dtype) for t in (x, weight))
        return Call(x, weight, None if bias is None else cast(bias, dtype), *self[3:])

    def quantized(self, quantize: Callable[..., Tensor], backend: str) -> "Call":
        """With the threshold applied. `quantize` takes a tensor and a `Quantizer`'s fields."""
        if not self.threshold:
            return self
        x = quantize(self.input, self.threshold, 0, "recursive", self.max_size, backend)
        return self._replace(input=x, threshold=0.0)

    def new_output(self, dtype: torch.dtype) -> Tensor:
        return torch.empty(
            self.output_shape,
            dtype=dtype,
            device=self.input.device,
            memory_format=self.memory_format,
        )
