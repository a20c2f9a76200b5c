"""The options that boxconv adds to a convolution's arguments."""

from numbers import Integral, Real
from typing import Any, NamedTuple

BACKENDS = ("auto", "impulses", "plain_sum", "cpu", "triton", "reference", "dense")
PARTITIONS = ("recursive", "greedy")
LARGEST_BOX = 4096
_POWERS_OF_TWO = tuple(1 << n for n in range(LARGEST_BOX.bit_length()))


class Options(NamedTuple):
    threshold: float = 0.0
    degree: int = 0
    partition: str = "recursive"
    max_size: int = 16
    kernel_threshold: float = 0.0
    backend: str = "auto"


def checked_threshold(name: str, value: Any) -> float:
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, got {value!r}")
        value = float(value)
    if not value >= 0:
        raise ValueError(f"{name} must be 0 or more, got {value!r}")
    return value


def _checked_int(name: str, value: Any) -> int:
    if type(value) is int:
        return value
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an int, got {value!r}")
    return int(value)


def checked_options(
    threshold: Any = 0.0,
    degree: Any = 0,
    partition: Any = "recursive",
    max_size: Any = 16,
    kernel_threshold: Any = 0.0,
    backend: Any = "auto",
) -> Options:
    degree, max_size = _checked_int("degree", degree), _checked_int("max_size", max_size)
    if degree not in (0, 1):
        raise ValueError(f"degree must be 0 or 1, got {degree!r}")
    if partition not in PARTITIONS:
        raise ValueError(f"partition must be one of {PARTITIONS}, got {partition!r}")
    if not 1 <= max_size <= LARGEST_BOX:
        raise ValueError(f"max_size must be from 1 to {LARGEST_BOX}, got {max_size!r}")
    if partition == "recursive" and max_size not in _POWERS_OF_TWO:
        raise ValueError(
            f"max_size must be a power of two for the recursive partition, got {max_size!r}"
        )
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")
    return Options(
        checked_threshold("threshold", threshold),
        degree,
        partition,
        max_size,
        checked_threshold("kernel_threshold", kernel_threshold),
        backend,
    )
