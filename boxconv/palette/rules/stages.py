"""The pointwise functions that a waiting table takes as one more stage."""

import functools
import math
import struct
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..kernels import Operation, Stage
from ..maps import Map
from ..palette import Palette

_NARROWEST = 8  # channels. A stage works on a row at a time, where torch sees one long vector.
_CODES = {torch.float32: "f", torch.float64: "d"}


def _numbers(dtype: torch.dtype, *values: Any) -> bytes:
    if any([type(value) is not float and type(value) is not int for value in values]):
        raise TypeError
    return struct.pack(f"={len(values)}{_CODES[dtype]}", *values)


def for_each_channel(palette: Palette, operation: Operation, value: float) -> Stage:
    return Stage(operation, _numbers(palette.dtype, value) * palette.channels)


def _clamp(dtype: torch.dtype, channels: int, min: Any = None, max: Any = None) -> Stage:
    least, most = -math.inf if min is None else min, math.inf if max is None else max
    constants = _numbers(dtype, least, most)
    if not least < most or (min is None and max is None):
        raise TypeError
    return Stage(Operation.CLAMP, constants)


def _hardtanh(
    dtype: torch.dtype, channels: int, min_val: Any = -1, max_val: Any = 1, inplace: bool = False
) -> Stage:
    return _clamp(dtype, channels, min_val, max_val)


def _leaky_relu(
    dtype: torch.dtype, channels: int, negative_slope: Any = 0.01, inplace: bool = False
) -> Stage:
    return Stage(Operation.LEAKY, _numbers(dtype, negative_slope) * channels)


def _plain(operation: Operation) -> Callable[..., Stage]:
    return lambda dtype, channels, inplace=False: Stage(operation)


ACTIVATIONS: dict[str, Callable[..., Stage]] = {
    "relu": lambda dtype, channels, inplace=False: _clamp(dtype, channels, 0),
    "relu6": lambda dtype, channels, inplace=False: _clamp(dtype, channels, 0, 6),
    "hardtanh": _hardtanh,
    "clamp": _clamp,
    "clip": _clamp,
    "leaky_relu": _leaky_relu,
    "sigmoid": _plain(Operation.SIGMOID),
    "silu": _plain(Operation.SILU),
    "hardsigmoid": _plain(Operation.HARDSIGMOID),
    "hardswish": _plain(Operation.HARDSWISH),
}
# With constants, and with another map.
_BINARY = {
    **dict.fromkeys(("add", "radd"), (Operation.SHIFT, Operation.ADD)),
    **dict.fromkeys(("mul", "rmul"), (Operation.SCALE, Operation.MULTIPLY)),
    **dict.fromkeys(("div", "idiv"), (Operation.DIVIDE, None)),
}


@functools.cache
def name_of(func: Any) -> str:
    """The same for a function, a method, an operator and their in-place forms."""
    return func.__name__.partition(".")[0].strip("_")


def takes_stages(palette: Palette) -> bool:
    wide = palette.channels >= _NARROWEST or palette.is_waiting
    return wide and palette.dtype in _CODES and not (palette.requires_grad and palette.learns)


@functools.lru_cache(maxsize=4096, typed=True)
def activation(func: Any, dtype: torch.dtype, channels: int, /, *args: Any, **kwargs: Any) -> Stage:
    """Raises `KeyError`, `TypeError` or `OverflowError` for what only torch knows."""
    return ACTIVATIONS[name_of(func)](dtype, channels, *args, **kwargs)


def fixed_norm(palette: Palette, operands: Any, eps: Any) -> Stage:
    """A batch norm with fixed statistics. The core checks its other operands against the mean."""
    mean, variance, weight, bias = operands
    if mean.dtype is not palette.dtype or mean.shape != (palette.channels,) or not eps >= 0:
        raise ValueError("the statistics do not match the map")
    return kernels.fold_norm(mean, variance, weight, bias, eps)


def staged(
    func: Any, args: Any, kwargs: dict[str, Any], as_palette: Callable[[Tensor, Map], Any]
) -> Palette | None:
    """Of arithmetic, if a stage can give it. `as_palette` gives a plain operand's, or its row."""
    name = name_of(func)
    if name not in _BINARY or len(args) != 2 or kwargs:
        return None
    (first, other), (with_constants, with_map) = args, _BINARY[name]
    if type(first) is not Map and with_map is not None:
        first, other = other, first
    if type(first) is not Map or not takes_stages(palette := first.palette):
        return None
    if type(other) in (int, float):
        return (
            palette.then(for_each_channel(palette, with_constants, other))
            if abs(other) < 1e38
            else None
        )
    if type(other) is Map:
        other = other.palette if other.channel_axis == first.channel_axis else None
    elif isinstance(other, Tensor) and other.dtype == palette.dtype and other.dim():
        other = (
            None if other.requires_grad and torch.is_grad_enabled() else as_palette(other, first)
        )
    if isinstance(other, Tensor) and other.shape == (1, palette.channels):
        return palette.then(Stage(with_constants, kernels.constants(other)))
    if not isinstance(other, Palette) or with_map is None or other.learns:
        return None
    alike = other.channels == palette.channels and other.dtype == palette.dtype
    return palette.combined(with_map, other) if alike else None
