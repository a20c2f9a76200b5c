"""The benchmark's inputs: scikit-image's pictures, or a folder of the user's."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pictures
import torch
import torch.nn.functional as F
from torch import Tensor

PAPER_THRESHOLD = 0.154  # the paper's 10,000 on a scale of 0 to 255
KINDS = ("photo", "page", "mask", "labels")
MOST_LABELS = 64


class Picture(NamedTuple):
    name: str
    kind: str  # one of KINDS, or "maps"
    pixels: Tensor  # (batch, channels, height, width), float32

    @property
    def threshold(self) -> float:
        return PAPER_THRESHOLD if self.kind == "photo" else 0.0


def _plane(array: np.ndarray) -> Tensor:
    return torch.tensor(array.astype(np.float32))[None, None]


def _one_hot(labels: np.ndarray) -> Tensor:
    """In at least 36 channels, as a label-to-image generator takes them."""
    index = torch.tensor(np.unique(labels, return_inverse=True)[1].reshape(labels.shape))
    return (index == torch.arange(max(36, int(index.max()) + 1))[:, None, None]).float()[None]


def enlarged_maps() -> Picture:
    maps = torch.rand(32, 1, 28, 28, generator=torch.Generator().manual_seed(0))
    return Picture("32 maps enlarged 8x", "maps", F.interpolate(maps, size=224, mode="nearest"))


def bundled() -> list[Picture]:
    from skimage import data, filters

    page = data.page()
    ink = page > filters.threshold_local(page, 35, offset=10)
    return [
        Picture("camera", "photo", _plane(data.camera() / 255)),
        Picture("grass", "photo", _plane(data.grass() / 255)),
        Picture("page", "page", _plane(ink)),
        Picture("horse", "mask", _plane(~data.horse())),
        Picture("phantom", "labels", _one_hot(data.shepp_logan_phantom())),
    ]


def _objects(indices: np.ndarray | None) -> np.ndarray | None:
    """Of a palette's label mask, which has label 0 along most of its border. Else None."""
    if indices is None:
        return None
    border = np.concatenate([indices[0], indices[-1], indices[:, 0], indices[:, -1]])
    return indices > 0 if np.bincount(border).argmax() == 0 else None


def classify(raster: pictures.Raster) -> Picture:
    """The kind follows from the values: many are a photo, and a few colours a label map."""
    name, values, objects = Path(raster.name).stem, raster.values, _objects(raster.indices)
    coloured = values.ndim == 3
    labels = values.round().astype(np.int64) @ [1, 256, 65536] if coloured else values
    levels = len(np.unique(labels))
    if levels > MOST_LABELS:
        return Picture(name, "photo", _plane(raster.grey / 255))
    if levels > 2 and coloured and objects is None:
        return Picture(name, "labels", _one_hot(labels))
    pixels = _plane(raster.grey / 255 if objects is None else objects)
    busy = (pixels.diff(dim=2).diff(dim=3) != 0).float().mean() > 0.01
    return Picture(name, "page" if busy else "mask", pixels)


def rasters(folder: Path) -> Iterator[pictures.Raster]:
    try:
        yield from pictures.read_folder(folder)
    except pictures.Unreadable as error:
        raise SystemExit(f"--images: {error}") from None


def from_folder(folder: Path) -> list[Picture]:
    return [classify(raster) for raster in rasters(folder)]
