"""Reads the frames of a video, a camera or a folder, for the examples and the benchmarks alike.

A frame is a float32 RGB tensor of (1, 3, height, width), from 0 to 1.
"""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pictures
import skimage.data
import torch
from torch import Tensor

NOISE = 1.5  # the standard deviation of a drawn frame's camera noise, in grey levels
STEP = 0.01  # how far the cat of the drawn frames moves in each, as a share of the width


def as_frame(rgb: np.ndarray) -> Tensor:
    """Of a picture of (height, width, 3), from 0 to 255."""
    return torch.from_numpy(rgb).permute(2, 0, 1)[None].contiguous() / 255


def read_frames(source: str | Path | int, count: int) -> list[Tensor]:
    """The first `count` frames, or all if there are fewer. Raises `pictures.Unreadable` if none.

    `source` is a video file, a folder of pictures, or the number of a camera. A string of digits
    is a camera too, unless a file or folder has that name.
    """
    if count < 1:
        raise ValueError(f"count must be 1 or more, got {count}")
    if isinstance(source, int) or (str(source).isdecimal() and not os.path.exists(source)):
        images = _captured(int(str(source)), f"camera {source} is absent, in use or not permitted")
    elif os.path.isdir(source):
        images = (raster.rgb for raster in pictures.read_folder(Path(source)))
    elif os.path.exists(source):
        # OpenCV would take a relative name with a colon for a URL.
        problem = f"{source} is empty, damaged, not a video, or of a codec that OpenCV lacks"
        images = _captured(os.path.abspath(source), problem)
    else:
        raise pictures.Unreadable(f"{source}: no such file or folder")
    return [as_frame(image) for image in itertools.islice(images, count)]


def _captured(source: str | int, problem: str) -> Iterator[np.ndarray]:
    capture = cv2.VideoCapture(source)
    try:
        found, bgr = capture.read()
        if not found:
            raise pictures.Unreadable(problem)
        while found:
            yield cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB)
            found, bgr = capture.read()
    finally:
        capture.release()


def drawn_frames(count: int, height: int = 480, width: int = 640) -> list[Tensor]:
    """A fixed camera's view of a cup, past which a cat's picture moves. No two frames are equal."""
    scene = cv2.resize(skimage.data.coffee(), (width, height), interpolation=cv2.INTER_AREA)
    rows, columns = max(height // 4, 1), max(width // 4, 1)
    cat = cv2.resize(skimage.data.chelsea(), (columns, rows), interpolation=cv2.INTER_AREA)
    random, room, frames = np.random.default_rng(0), max(width - columns, 1), []
    for index in range(count):
        left = room - abs(room - round(index * STEP * width) % (2 * room))  # to and fro
        image = scene.astype(np.float32)
        image[height - rows :, left : left + columns] = cat
        image += NOISE * random.standard_normal(image.shape, np.float32)
        frames.append(as_frame(image.round().clip(0, 255)))
    return frames
