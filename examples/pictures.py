"""Reads a user's pictures as a viewer shows them, for the examples and the benchmarks alike.

A picture comes upright, opaque, and on a scale of 0 to 255. Of several frames, it is the first.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from natsort import natsorted, ns
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL import TiffImagePlugin as tiff


class Unreadable(argparse.ArgumentTypeError):
    """Names the file or folder, and says why. argparse prints that if a reader is a `type`."""

    def __init__(self, source: object, reason: object) -> None:
        super().__init__(f"{printable(source)}: {reason}")


class Raster(NamedTuple):
    name: str
    # uint8 of (height, width) or (height, width, 3). Greys of more than 8 bits are float32.
    values: np.ndarray
    indices: np.ndarray | None  # into the file's palette, if it has one

    @property
    def grey(self) -> np.ndarray:
        is_grey = self.values.ndim == 2
        return self.values if is_grey else np.array(Image.fromarray(self.values).convert("L"))

    @property
    def rgb(self) -> np.ndarray:
        return self.values if self.values.ndim == 3 else np.dstack([self.values] * 3)


def printable(name: object) -> str:
    """Escapes a name's bytes that are not UTF-8, which would stop both `print` and matplotlib."""
    return os.fsencode(str(name)).decode(errors="backslashreplace")


def read(path: str | Path) -> Raster:
    try:
        # Given a name, Pillow maps an uncompressed TIFF into memory, and garbles a rotated one.
        with open(path, "rb") as file, Image.open(file) as stored:
            _refuse_what_pillow_misreads(stored)
            image = ImageOps.exif_transpose(stored)
            if getattr(stored, "is_animated", False):
                print(f"Taking only the first frame of {printable(path)}")
        indices = np.array(image) if image.mode == "P" else None
        return Raster(printable(Path(path).name), _as_shown(image), indices)
    except UnidentifiedImageError as error:
        raise Unreadable(path, "not a picture, or of a kind that Pillow cannot read") from error
    except Exception as error:  # Pillow raises errors of many types for a damaged file
        reason = getattr(error, "strerror", None) or f"cannot be decoded ({error})"
        raise Unreadable(path, reason) from error


def read_folder(folder: str | Path) -> Iterator[Raster]:
    """By name, with "9" before "10". Prints what it skips and why, except for hidden files."""
    try:
        paths = [path for path in Path(folder).iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise Unreadable(folder, error.strerror) from error
    found = False
    for path in natsorted(paths, alg=ns.PATH | ns.IGNORECASE | ns.PRESORT):
        try:
            if not os.path.isfile(path):  # opening a pipe would wait for ever
                raise Unreadable(path, "not a file")
            yield read(path)
            found = True
        except Unreadable as error:
            print(f"Skipping {error}")
    if not found:
        raise Unreadable(folder, "holds no pictures that can be read")


def _refuse_what_pillow_misreads(image: Image.Image) -> None:
    """Pillow gives wrong pixels, and no error, for three rare kinds of TIFF of more than 8 bits."""
    if isinstance(image, tiff.TiffImageFile) and image.tag_v2.get(tiff.BITSPERSAMPLE, [1])[0] > 8:
        tags, is_raw = image.tag_v2, image.info["compression"] == "raw"
        if tags.get(tiff.PHOTOMETRIC_INTERPRETATION) == 0:
            raise ValueError("Pillow misreads deep greys in which 0 is white")
        if is_raw and tags.get(tiff.PLANAR_CONFIGURATION) == 2 and len(image.getbands()) > 1:
            raise ValueError("Pillow misreads deep colours in separate planes")
        if not is_raw and tags.prefix == tiff.MM and image.mode in ("I", "F"):
            raise ValueError("Pillow misreads signed big-endian samples that are compressed")


def _as_shown(image: Image.Image) -> np.ndarray:
    if image.mode.startswith(("I", "F")):  # `convert` would clip these at 255
        samples = np.array(image, np.float64)
        values = _scaled(samples, white=1 if image.mode == "F" else 65535)
        grey, cover = values, samples != image.info.get("transparency", np.nan)
    else:
        rgba = image.convert("RGBA")
        grey, cover = np.array(rgba.convert("L")), np.array(rgba.getchannel("A")) / np.float32(255)
        values = grey if image.mode in ("1", "L", "LA") else np.array(rgba.convert("RGB"))
    if cover.min() == cover.max():  # the alpha draws no shape. Some screenshots leave it all zero.
        return values
    # The ground is white, unless that hides a tenth of what is drawn. Then black, or else grey.
    hidden = {ground: cover[abs(grey - float(ground)) < 64].sum() for ground in (255, 0)}
    ground = next((ground for ground in hidden if hidden[ground] < cover.sum() / 10), 128)
    cover = cover[..., None] if values.ndim == 3 else cover
    blend = cover * values + (1 - cover) * ground
    return (blend.round() if values.dtype == np.uint8 else blend).astype(values.dtype)


def _scaled(samples: np.ndarray, white: float) -> np.ndarray:
    """From 0..`white`, widened to hold all finite samples, to 0..255. NaN is black."""
    finite = samples[np.isfinite(samples)]
    low, high = finite.min(initial=0), finite.max(initial=white)
    return (255 * np.nan_to_num((samples - low) / (high - low)).clip(0, 1)).astype(np.float32)
