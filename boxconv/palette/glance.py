"""A look at a model's inputs, which spares a pass on photos the cost of seeing every operation."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..modules import BoxletLayer
from . import kernels, palette
from .maps import tensors_in

# A model with fewer weights is so fast that hashing most positions would slow it down.
_LEAST_WEIGHTS_FOR_PATTERNS = 20_000


def _is_heavy(model: nn.Module) -> bool:
    weights = 0
    for parameter in model.parameters():
        weights += 0 if nn.parameter.is_lazy(parameter) else parameter.numel()
        if weights >= _LEAST_WEIGHTS_FOR_PATTERNS:
            return True
    return False


def _quantizes_first(model: nn.Module) -> bool:
    layers = (m for m in model.modules() if isinstance(m, nn.Conv2d))
    return isinstance(first := next(layers, None), BoxletLayer) and bool(first.threshold)


def _is_rough(x: Tensor, model: nn.Module) -> bool:
    ordinary = type(x) is Tensor and x.layout == torch.strided and not x.is_nested
    if not (ordinary and x.dim() in (3, 4) and x.dtype in kernels.TABLE_TYPES and x.numel()):
        return False
    words = kernels.words_of(x if x.dim() == 4 else x[None])

    def repeats_seldom(patterns: bool) -> bool:
        return kernels.probe(words, palette.PROBED_SIDE, (1, 1), patterns) > palette.MOST_AT_ENTRY

    return repeats_seldom(False) and (not _is_heavy(model) or repeats_seldom(True))


def refusal(model: nn.Module, inputs: Iterable[Any]) -> str | None:
    """Why nothing in this pass can gain. Inputs of an unknown kind get the benefit of the doubt."""
    pictures = []
    for value in inputs:
        if isinstance(value, Tensor | list | tuple):
            pictures += [x for x in tensors_in([value]) if x.dim() > 1]
        elif not (value is None or isinstance(value, int | float | str)):
            return None
    if pictures and not any(x.is_cpu for x in pictures):
        return "the inputs are not on the CPU"
    if pictures and all(x.is_cpu and _is_rough(x, model) for x in pictures):
        return None if _quantizes_first(model) else "a sample of the input shows too few repeats"
    return None
