"""Reads the frames of a video, a camera or a folder, for the examples and the benchmarks alike.

A frame is a float32 RGB tensor of (1, 3, height, width), from 0 to 1.
"""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from pictures import Unreadable, printable, read_folder
from torch import Tensor

# A read fails alike at a damaged frame and at the end, so this many in a row mean the end.
FAILURES_AT_THE_END = 1000
NOISE = 1.5  # the standard deviation of a drawn frame's camera noise, in grey levels
STEP = 0.01  # how far the cat of the drawn frames moves in each, as a share of the width


def as_frame(rgb: np.ndarray) -> Tensor:
    """Of a picture of (height, width, 3), from 0 to 255."""
    return torch.from_numpy(rgb).permute(2, 0, 1)[None].contiguous() / 255


def shrunk(frame: Tensor, side: int | None) -> Tensor:
    """So that its longer side is at most `side`."""
    if side is None or (longer := max(frame.shape[2:])) <= side:
        return frame
    size = [max(length * side // longer, 1) for length in frame.shape[2:]]
    return F.interpolate(frame, size, mode="bilinear", antialias=True).clamp(0, 1)


def read_frames(source: str | Path, count: int, side: int | None = None) -> list[Tensor]:
    """Up to `count` frames, each shrunk to `side` as it comes. Raises `Unreadable` if none.

    `source` is a video file or a folder of pictures. Failing that, digits are a camera's number.
    """
    with contextlib.ExitStack() as stack:
        if os.path.isdir(source):
            images: Iterator[np.ndarray] = (raster.rgb for raster in read_folder(source))
        elif str(source).isdecimal() and not os.path.exists(source):
            stack.callback((camera := cv2.VideoCapture(int(str(source)))).release)
            images = _captured(camera, f"camera {source}", "absent, in use or not permitted", 1)
        else:
            try:  # given a name, OpenCV crashes if it is not UTF-8, and takes "a:b" for a URL
                file: Any = stack.enter_context(open(source, "rb"))
                file.seek(0)  # refuses a pipe, as OpenCV needs to seek
            except OSError as error:
                raise Unreadable(source, error.strerror or error) from error
            stack.callback((video := cv2.VideoCapture(file, cv2.CAP_FFMPEG, [])).release)
            problem = "empty, damaged, not a video, or of a codec that OpenCV lacks"
            images = _captured(video, source, problem, FAILURES_AT_THE_END)
        return [shrunk(as_frame(image), side) for image in itertools.islice(images, count)]


def _captured(
    capture: cv2.VideoCapture, name: str | Path, problem: str, most_failures: int
) -> Iterator[np.ndarray]:
    count = failures = 0
    while failures < most_failures:
        found, bgr = capture.read()
        if found:
            if failures:
                print(f"Skipping damaged frames after the first {count} of {printable(name)}")
            yield cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB)
        count, failures = (count + 1, 0) if found else (count, failures + 1)
    if not count:
        raise Unreadable(name, problem)
    if count < (announced := capture.get(cv2.CAP_PROP_FRAME_COUNT)):
        print(f"{printable(name)} gave {count} of the {announced:.0f} frames that it announces")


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
