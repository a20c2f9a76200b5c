"""The benchmark's inputs: scikit-image's pictures, or a folder of the user's."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, UnidentifiedImageError
from torch import Tensor

PHOTO_THRESHOLD = 0.154  # the paper's 10,000 on a scale of 0 to 255
KINDS = ("photo", "page", "mask", "labels")
MOST_LABELS = 64


class Picture(NamedTuple):
    name: str
    kind: str  # one of KINDS, or "maps"
    pixels: Tensor  # (batch, channels, height, width), float32

    @property
    def threshold(self) -> float:
        return PHOTO_THRESHOLD if self.kind == "photo" else 0.0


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


def read(path: Path) -> Picture:
    """The kind follows from the values: many are a photo, and a few colours a label map."""
    with Image.open(path) as image:
        one_band = len(image.getbands()) == 1
        raw = np.array(image if one_band else image.convert("RGB")).astype(np.int64)
        deep = image.mode.startswith(("I", "F"))
        grey = np.array(image) / max(raw.max(), 1) if deep else np.array(image.convert("L")) / 255
        mode = image.mode
    labels = raw if one_band else raw @ [1, 256, 65536]
    levels = len(np.unique(labels))
    if levels > MOST_LABELS:
        return Picture(path.stem, "photo", _plane(grey))
    if levels > 2 and not one_band:
        return Picture(path.stem, "labels", _one_hot(labels))
    pixels = _plane(labels > 0 if mode == "P" else grey)
    busy = (pixels.diff(dim=2).diff(dim=3) != 0).float().mean() > 0.01
    return Picture(path.stem, "page" if busy else "mask", pixels)


def from_folder(folder: Path, read: Callable[[Path], Any] = read) -> list[Any]:
    if not folder.is_dir():
        raise SystemExit(f"--images: {folder} is not a folder")
    pictures = []
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        try:
            pictures.append(read(path))
        except (UnidentifiedImageError, OSError) as error:
            print(f"Skipping {path.name}: {error}")
    if not pictures:
        raise SystemExit(f"--images: {folder} holds no image")
    return pictures
