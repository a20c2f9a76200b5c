"""Compares what two runtimes give."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


def tensors_of(output: Any) -> list[Tensor]:
    if isinstance(output, Tensor | np.ndarray):
        return [torch.as_tensor(output)]
    if isinstance(output, Mapping):
        output = list(output.values())
    return [x for y in output for x in tensors_of(y)] if isinstance(output, list | tuple) else []


def relative_error(found: list[Tensor], expected: list[Tensor]) -> float:
    """The largest difference, over the largest value."""
    if [x.shape for x in found] != [x.shape for x in expected]:
        return math.inf
    differences = [(a - b).abs_().max() for a, b in zip(found, expected, strict=True)]
    largest = max(float(x.abs().max()) for x in expected)
    return float(torch.stack(differences).max()) / (largest or 1)


def relative_distance(found: list[Tensor], expected: list[Tensor]) -> float:
    """The norm of the difference, over the norm of what was expected."""
    differences = (float((a - b).norm()) for a, b in zip(found, expected, strict=True))
    return math.hypot(*differences) / (math.hypot(*(float(x.norm()) for x in expected)) or 1)
