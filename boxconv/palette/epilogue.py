"""An epilogue is what a kernel does to each output before it writes it: a list of stages."""

import enum
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A table, and which row each output takes. Without that index, its own row or the only one.
Rows = tuple[Tensor, Tensor | None]

_CODES = {torch.float32: "f", torch.float64: "d"}


class Operation(enum.IntEnum):
    """In the order of kernels/cpu/palette/problem.h, which says what constants each takes."""

    SCALE, SHIFT, DIVIDE, SCALE_SHIFT, LEAKY, CLAMP, ADD, MULTIPLY = range(8)
    SIGMOID, SILU, HARDSIGMOID, HARDSWISH, PLACE = range(8, 13)


class Stage(NamedTuple):
    operation: Operation
    constants: bytes = b""
    other: Rows | None = None


Stages = Sequence[Stage]


def numbers(dtype: torch.dtype, *values: Any) -> bytes:
    """Raises `TypeError` or `OverflowError` for those whose meaning only torch knows."""
    if any([type(value) is not float and type(value) is not int for value in values]):
        raise TypeError
    return struct.pack(f"={len(values)}{_CODES[dtype]}", *values)


def _clamp(dtype: torch.dtype, channels: int, min: Any = None, max: Any = None) -> Stage:
    least, most = -math.inf if min is None else min, math.inf if max is None else max
    constants = numbers(dtype, least, most)
    if not least < most:
        raise TypeError
    return Stage(Operation.CLAMP, constants)


def _hardtanh(
    dtype: torch.dtype, channels: int, min_val: Any = -1, max_val: Any = 1, inplace: bool = False
) -> Stage:
    return _clamp(dtype, channels, min_val, max_val)


def _leaky_relu(
    dtype: torch.dtype, channels: int, negative_slope: Any = 0.01, inplace: bool = False
) -> Stage:
    return Stage(Operation.LEAKY, numbers(dtype, negative_slope) * channels)


def _without_constants(operation: Operation) -> Callable[..., Stage]:
    return lambda dtype, channels, inplace=False: Stage(operation)


# By torch's name. Each takes the map's dtype and channels, and the function's further arguments.
ACTIVATIONS: dict[str, Callable[..., Stage]] = {
    "relu": lambda dtype, channels, inplace=False: _clamp(dtype, channels, 0),
    "relu6": lambda dtype, channels, inplace=False: _clamp(dtype, channels, 0, 6),
    "hardtanh": _hardtanh,
    "clamp": _clamp,
    "clip": _clamp,
    "leaky_relu": _leaky_relu,
    "sigmoid": _without_constants(Operation.SIGMOID),
    "silu": _without_constants(Operation.SILU),
    "hardsigmoid": _without_constants(Operation.HARDSIGMOID),
    "hardswish": _without_constants(Operation.HARDSWISH),
}
