"""How far a change of an operation's input reaches in its result.

A *reach* has a row for each of the input's samples, then for each of its rows, then for each of its
columns. That holds the first output along the axis that may read it, and the one after the last.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .kernels import Shape, Slide


def _joined(axes: Sequence[Any]) -> Tensor:
    return torch.from_numpy(np.concatenate(axes).astype(np.int32))


def _of_slide(slide: Slide, size: int) -> Any:
    padded, span = np.arange(size) + slide.pad, (slide.taps - 1) * slide.dilation
    first, end = -((span - padded) // slide.stride), padded // slide.stride + 1
    return np.stack([first, end], 1).clip(0, slide.outputs)


def of_windows(shape: Shape, y: Slide, x: Slide) -> Tensor:
    return _joined(list(map(_of_slide, (Slide(shape[0]), y, x), shape)))


def _of_sources(sources: Tensor, size: int) -> Any:
    read = sources.numpy().reshape(len(sources), -1)
    outputs = np.nonzero(read >= 0)[0]
    first, end = np.full(size, len(read)), np.zeros(size, int)
    np.minimum.at(first, read[read >= 0], outputs)
    np.maximum.at(end, read[read >= 0], outputs + 1)
    return np.stack([first, end], 1)


def of_sources(shape: Shape, sources: Sequence[Tensor]) -> Tensor:
    """For each axis, `sources` has the inputs that each output reads. A negative one is none."""
    return _joined(list(map(_of_sources, sources, shape)))


def of_broadcast(shape: Shape, whole: Shape) -> Tensor:
    sides = zip(shape, whole, strict=True)
    return _joined([_of_slide(Slide(b), a) if a == b else np.array([[0, b]]) for a, b in sides])
