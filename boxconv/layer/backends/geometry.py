"""A convolution's shapes and memory format, as `F.conv2d` understands them."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

LONGEST_SIDE = 2**31 - 1


class Unsupported(Exception):
    """Arguments that no boxlet backend takes. `F.conv2d` may or may not."""


class Geometry(NamedTuple):
    stride_y: int
    stride_x: int
    top: int
    left: int
    dilation_y: int
    dilation_x: int
    groups: int
    bottom: int
    right: int

    @property
    def stride(self) -> tuple[int, int]:
        return self.stride_y, self.stride_x

    @property
    def dilation(self) -> tuple[int, int]:
        return self.dilation_y, self.dilation_x

    @property
    def plain(self) -> bool:
        return self.stride_y == self.stride_x == self.dilation_y == self.dilation_x == 1

    def reach(self, weight: Sequence[int]) -> tuple[int, int]:
        """The height and width of the input that one output reads."""
        return (weight[2] - 1) * self.dilation_y + 1, (weight[3] - 1) * self.dilation_x + 1

    def output_shape(
        self, input: Sequence[int], weight: Sequence[int]
    ) -> tuple[int, int, int, int]:
        rows, cols = self.reach(weight)
        return (
            input[0],
            weight[0],
            (input[2] + self.top + self.bottom - rows) // self.stride_y + 1,
            (input[3] + self.left + self.right - cols) // self.stride_x + 1,
        )


def _integer(name: str, value: Any, whole: Any, least: int) -> int:
    if isinstance(value, bool) or not (isinstance(value, int) or hasattr(value, "__index__")):
        raise Unsupported(f"{name} must be made of ints, got {whole!r}")
    number = value if isinstance(value, int | torch.SymInt) else operator.index(value)
    if not least <= number <= LONGEST_SIDE:
        raise Unsupported(f"{name} must be from {least} to 2**31 - 1, got {whole!r}")
    return number  # type: ignore[return-value]


def _per_axis(name: str, value: Any, dims: int, least: int) -> tuple[int, int]:
    """A (y, x) pair. A signal is an image of one row, and `least` is neutral along y."""
    values = value if isinstance(value, tuple | list) else (value,)
    if len(values) not in (1, dims):
        raise Unsupported(f"{name} must have one value, or one per axis, got {value!r}")
    x = _integer(name, values[-1], value, least)
    return (_integer(name, values[0], value, least) if dims == 2 else least), x


def as_planes(shape: Sequence[int], dims: int) -> tuple[int, ...]:
    """The shape with a batch axis, and with one row if it is a signal's."""
    batched = tuple(shape) if len(shape) == dims + 2 else (1, *shape)
    return batched if dims == 2 else (batched[0], batched[1], 1, batched[2])


def resolve(
    dims: int,
    input_shape: Sequence[int],
    weight_shape: Sequence[int],
    stride: Any,
    padding: Any,
    dilation: Any,
    groups: Any,
) -> Geometry:
    def shapes() -> str:
        return f"input has shape {tuple(input_shape)} and weight {tuple(weight_shape)}"

    if len(input_shape) not in (dims + 1, dims + 2):
        raise Unsupported(f"input must have {dims + 1} or {dims + 2} dimensions; {shapes()}")
    if len(weight_shape) != dims + 2:
        raise Unsupported(f"weight must have {dims + 2} dimensions; {shapes()}")
    input, weight = as_planes(input_shape, dims), as_planes(weight_shape, dims)
    for side in (*input[1:], *weight):
        if not 1 <= side <= LONGEST_SIDE:
            raise Unsupported(f"all sizes but the batch must be from 1 to 2**31 - 1; {shapes()}")
    groups = _integer("groups", groups, groups, 1)
    if weight[0] % groups != 0 or input[1] != weight[1] * groups:
        raise Unsupported(f"the channels do not match groups={groups}; {shapes()}")

    steps, gaps = _per_axis("stride", stride, dims, 1), _per_axis("dilation", dilation, dims, 1)
    if not isinstance(padding, str):
        before = after = _per_axis("padding", padding, dims, 0)
    elif padding == "valid":
        before = after = (0, 0)
    elif padding == "same" and steps == (1, 1):
        rows, cols = (weight[2] - 1) * gaps[0], (weight[3] - 1) * gaps[1]
        before, after = (rows // 2, cols // 2), (rows - rows // 2, cols - cols // 2)
    else:
        raise Unsupported(f"padding={padding!r} is not possible with stride={stride!r}")
    geometry = Geometry(*steps, *before, *gaps, groups, *after)
    output = geometry.output_shape(input, weight)
    if output[2] < 1 or output[3] < 1:
        raise Unsupported(
            f"the kernel does not fit with padding={padding!r}, dilation={dilation!r}; {shapes()}"
        )
    return geometry


def bias_refusal(bias: Tensor, weight: Tensor) -> str | None:
    """Apart from `resolve`, whose answer is remembered for any bias."""
    if bias.dim() != 1 or bias.shape[0] != weight.shape[0]:
        return f"bias must have shape ({weight.shape[0]},), got {tuple(bias.shape)}"
    return None


def is_channels_last(tensor: Tensor) -> bool:
    """Whether torch takes a 4-d tensor for channels_last, as its strides rise in that order."""
    strides = tensor.stride()
    if strides[1] == 0 or strides[1] > strides[3]:
        return False
    least = 0
    for dim in (1, 3, 2, 0):
        size = tensor.shape[dim]
        if size == 0 or strides[dim] < least or (dim == 0 and least == strides[1]):
            return False
        least = strides[dim] * size
    return True


def strides_of(shape: Sequence[int], channels_last: bool) -> tuple[int, ...]:
    """Of a new 4-d tensor."""
    _, channels, rows, cols = shape
    steps = (1, cols * channels, channels) if channels_last else (rows * cols, cols, 1)
    return channels * rows * cols, *steps


def memory_format(*tensors: Tensor) -> torch.memory_format:
    """The format of a result. A channels_last weight alone makes a convolution's channels_last."""
    for tensor in tensors:
        if is_channels_last(tensor):
            return torch.channels_last
    return torch.contiguous_format
