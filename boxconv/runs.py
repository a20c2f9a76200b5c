"""Run-length matching of binary images (section 5 of the paper)."""

import torch
from torch import Tensor

from . import core
from .layer import backends
from .layer.reference import runs as reference


def _binary(name: str, x: Tensor) -> Tensor:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a Tensor, got {type(x).__name__}")
    if x.dim() < 2 or 0 in x.shape[-2:]:
        raise ValueError(f"{name} must have rows and columns, got shape {tuple(x.shape)}")
    if x.dtype != torch.bool and (stray := x[(x != 0) & (x != 1)]).numel():
        raise ValueError(f"{name} must hold only 0 and 1, got {stray[0].item()!r}")
    return x.detach().bool()


def run_length_distance(image: Tensor, pattern: Tensor, *, backend: str = "auto") -> Tensor:
    """The number of pixels in which two binary images differ, at every horizontal shift.

    `image` is (..., H, W) and `pattern` (..., h, w), with h <= H; leading axes broadcast. The
    result is int32, of shape (..., H - h + 1, W + w - 1). Entry (y, s) compares rows y to y + h - 1
    of the image with the pattern, placed with its left edge at column s - (w - 1). Both are 0
    beyond their sides. `backend` is "auto", "cpu" or "reference".
    """
    if backend not in ("auto", "cpu", "reference"):
        raise ValueError(f"backend must be 'auto', 'cpu' or 'reference', got {backend!r}")
    image, pattern = _binary("image", image), _binary("pattern", pattern)
    if pattern.shape[-2] > image.shape[-2] or pattern.device != image.device:
        raise ValueError(
            f"pattern must be no taller than image, and on its device; got {tuple(pattern.shape)}"
            f" on {pattern.device} and {tuple(image.shape)} on {image.device}"
        )
    backends.require(backend, image.device)
    batch = torch.broadcast_shapes(image.shape[:-2], pattern.shape[:-2])
    rows, shifts = image.shape[-2] - pattern.shape[-2] + 1, image.shape[-1] + pattern.shape[-1] - 1
    distance = image.new_empty((batch.numel(), 1, rows, shifts), dtype=torch.int32)
    image, pattern = (
        x.expand(*batch, -1, -1).reshape(len(distance), 1, *x.shape[-2:]) for x in (image, pattern)
    )
    if backend == "reference" or not backends.cpu.serves(image):
        for i in range(len(distance)):
            distance[i, 0] = reference.distance(image[i, 0], pattern[i, 0])
    elif len(distance):
        tensors = map(core.share, (image, pattern, distance))
        core.library.match_runs(torch.get_num_threads(), *tensors)
    return distance.view(*batch, rows, shifts)
