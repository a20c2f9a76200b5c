"""Turns the arguments of `F.conv1d` or `F.conv2d` into a `Call`, or says why not."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends import gpu
from ..backends.call import FLOAT_TYPES, Call, cast
from ..backends.geometry import LONGEST_SIDE, Geometry, Unsupported, exact_key, resolve
from ..boxlets import Boxlets, check_quantizable, quantized_values
from ..options import Options

DENSE: dict[int, Callable[..., Tensor]] = {1: F.conv1d, 2: F.conv2d}
_remembered_resolve = functools.lru_cache(maxsize=1024, typed=True)(resolve)


def _autocast_type(tensor: Tensor) -> torch.dtype:
    device = tensor.device.type
    eligible = tensor.is_floating_point() and tensor.dtype != torch.float64 and device != "meta"
    if eligible and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return tensor.dtype


class Arguments(NamedTuple):
    dims: int
    input: Any  # a Tensor or Boxlets
    weight: Tensor
    bias: Tensor | None
    layer: tuple[Any, ...]  # stride, padding, dilation, groups
    options: Options

    def _output_type(self, input: Tensor) -> torch.dtype:
        tensors = {"input": input, "weight": self.weight}
        if self.bias is not None:
            tensors["bias"] = self.bias
        autocast = torch._C._is_any_autocast_enabled()
        for name, tensor in tensors.items():
            if not isinstance(tensor, Tensor):
                raise TypeError(f"{name} must be a Tensor, got {type(tensor).__name__}")
            if tensor.is_nested or tensor.layout != torch.strided:
                raise Unsupported(f"{name} must be dense and strided, got {tensor.layout}")
            own = _autocast_type(tensor) if autocast else tensor.dtype
            if name == "input":
                dtype = own
            elif own != dtype:
                raise Unsupported(f"{name} has dtype {own}, but input has {dtype}")
            elif tensor.device != input.device:
                raise Unsupported(f"{name} is on {tensor.device}, but input is on {input.device}")
        if dtype not in FLOAT_TYPES:
            raise Unsupported(f"input must be real floating point, got {dtype}")
        return dtype

    def _geometry(self, input: Tensor) -> Geometry:
        shapes = input.shape, self.weight.shape, None if self.bias is None else self.bias.shape
        if not (torch.compiler.is_compiling() or torch._C._is_tracing()) and exact_key(self.layer):
            with contextlib.suppress(TypeError):  # lists and symbolic sizes cannot be keys
                return _remembered_resolve(self.dims, *shapes, *self.layer)
        return resolve(self.dims, *shapes, *self.layer)

    def _unboxed(self) -> tuple[Tensor, Options]:
        """The input as a tensor, and the options that are still to apply to it."""
        if not isinstance(self.input, Boxlets):
            return self.input, self.options
        if self.options.threshold:
            raise ValueError(
                f"threshold must be 0 for an input that is already Boxlets, got"
                f" {self.options.threshold!r}"
            )
        values = self.input._values
        if self.dims == 1 and values.dim() > 1 and values.shape[-2] != 1:
            raise ValueError(
                f"input must be Boxlets of one row, as from quantize(x.unsqueeze(-2)), got shape"
                f" {tuple(values.shape)}"
            )
        return (values.squeeze(-2) if self.dims == 1 else values), self.options

    def call(self) -> Call:
        """Quantizes the weight, and the input too unless a backend can do that on its way."""
        x, options = self._unboxed()
        boxed = isinstance(self.input, Boxlets)
        dtype = self._output_type(x.new_empty(0, dtype=self.input.dtype) if boxed else x)
        geometry = self._geometry(x)
        degree = max(options.degree, self.input._options.degree) if boxed else options.degree
        if options.backend == "triton":
            gpu.check_options(options._replace(degree=degree), dtype)
        weight, threshold = self.weight, options.threshold
        if self.dims == 1:
            x, weight = x.contiguous().unsqueeze(-2), weight.contiguous().unsqueeze(-2)
        if x.dim() == 3:
            x = x.unsqueeze(0)
        fusable = degree == 0 and options.partition == "recursive" and dtype.itemsize >= 4
        if not fusable:
            x, threshold = quantized_values(x, threshold, options), 0.0
        weight = quantized_values(weight, options.kernel_threshold, options)
        x, weight = (t if t.dtype == torch.float64 else cast(t, dtype) for t in (x, weight))
        bias = None if self.bias is None else cast(self.bias, dtype)
        return Call(x, weight, bias, geometry, threshold, options.max_size, degree, dtype)

    def like_input(self, output: Tensor) -> Tensor:
        if self.dims == 1:
            output = output.squeeze(2).contiguous()
        own_dims = len(self.input.shape) - (self.dims == 1 and isinstance(self.input, Boxlets))
        return output if own_dims == self.dims + 2 else output.squeeze(0)

    def leave_to_torch(self, reason: str) -> Tensor:
        """Raises what torch raises, with our reason. `auto` and `dense` serve what torch takes."""
        x, options = self._unboxed()
        named = options.backend not in ("auto", "dense")
        refusal = RuntimeError(f"backend={options.backend!r} cannot run: {reason}")
        if named and max(x.numel(), self.weight.numel()) > LONGEST_SIDE:
            raise refusal  # at once: torch might take long to compute what we would throw away
        operands = []
        for name, tensor, threshold in (
            ("input", cast(x, self.input.dtype), options.threshold),
            ("weight", self.weight, options.kernel_threshold),
        ):
            if threshold and tensor.dim() > self.dims:
                check_quantizable(name, tensor)
                rows = tensor.unsqueeze(-2) if self.dims == 1 else tensor
                rows = quantized_values(rows, threshold, options._replace(backend="auto"))
                tensor = cast(rows, tensor.dtype).view_as(tensor)
            operands.append(tensor)
        try:
            output = DENSE[self.dims](*operands, self.bias, *self.layer)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise type(error)(f"{error}\nboxconv: {reason}") from None
        if named:
            raise refusal
        return output
