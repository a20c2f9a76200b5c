"""Reads a user's pictures, for the examples and the benchmarks alike.

A picture comes upright, opaque, and on a scale of 0 to 255. Of several frames, it is the first.
"""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import tifffile
from PIL import ExifTags, Image, UnidentifiedImageError

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
USUAL_WHITES = (1, 255, 4095, 65535)
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class Unreadable(Exception):
    """Its message names the file or folder, and says why."""


class Raster(NamedTuple):
    path: Path
    # (height, width) or (height, width, 3). uint8, or float32 if the file has more than 8 bits.
    values: np.ndarray
    indices: np.ndarray | None  # into the file's palette, if it has one

    @property
    def name(self) -> str:
        return _printable(self.path.name)

    @property
    def grey(self) -> np.ndarray:
        if self.values.ndim == 2:
            return self.values
        if self.values.dtype == np.uint8:
            return np.array(Image.fromarray(self.values).convert("L"))
        return self.values @ LUMA

    @property
    def rgb(self) -> np.ndarray:
        return self.values if self.values.ndim == 3 else np.dstack([self.values] * 3)


class _Decoded(NamedTuple):
    samples: np.ndarray  # grey or RGB, then any alpha, in the file's own type
    orientation: int  # as EXIF numbers them
    has_more_frames: bool
    indices: np.ndarray | None = None
    zero_is_white: bool = False


def read(path: Path) -> Raster:
    try:
        decoded = _decode(path.read_bytes())
        samples = np.atleast_3d(_upright(decoded.samples, decoded.orientation))
        has_alpha = samples.shape[2] in (2, 4)
        values = _scaled(samples[..., :-1] if has_alpha else samples)
    except Exception as error:  # decoders raise errors of many types for a damaged file
        raise Unreadable(f"{_printable(str(path))}: {_reason(error, path)}") from error
    if decoded.zero_is_white:
        values = 255 - values
    if has_alpha:
        values = _on_a_ground(values, samples[..., -1:])
    if decoded.has_more_frames:
        print(f"Taking only the first frame of {_printable(path.name)}")
    indices = None if decoded.indices is None else _upright(decoded.indices, decoded.orientation)
    return Raster(path, values[..., 0] if values.shape[2] == 1 else values, indices)


def read_folder(folder: Path) -> Iterator[Raster]:
    """By name, with "9" before "10". Prints what it skips and why, except for hidden files."""

    def order(path: Path) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.casefold()), path.name

    try:
        paths = sorted((p for p in folder.iterdir() if not p.name.startswith(".")), key=order)
    except OSError as error:
        raise Unreadable(f"{_printable(str(folder))}: {error.strerror}") from error
    found = False
    for path in paths:
        if not os.path.isfile(path):
            print(f"Skipping {_printable(str(path))}: not a file")
            continue
        try:
            yield read(path)
            found = True
        except Unreadable as error:
            print(f"Skipping {error}")
    if not found:
        raise Unreadable(f"{_printable(str(folder))} holds no pictures that can be read")


def _printable(name: str) -> str:
    """A name's undecodable bytes would stop both `print` and matplotlib."""
    return name.encode(errors="replace").decode()


def _reason(error: Exception, path: Path) -> str:
    if isinstance(error, UnidentifiedImageError):
        has_a_pictures_name = Image.registered_extensions().get(path.suffix.lower()) in Image.OPEN
        return "empty, damaged or not a picture" if has_a_pictures_name else "not a picture"
    return getattr(error, "strerror", None) or f"cannot be decoded ({error})"


def _decode(data: bytes) -> _Decoded:
    if data.startswith(TIFF_SIGNATURES) and (deep := _decode_deep_tiff(data)):
        return deep
    with Image.open(io.BytesIO(data)) as image:
        # Pillow keeps only the high byte of a PNG's 16-bit colours. Byte 24 holds the depth.
        deep_colour = image.format == "PNG" and data[24] == 16 and image.mode.startswith("RGB")
        image.load()  # turns a TIFF upright, and then drops its orientation
        if deep_colour:
            samples = _decode_with_opencv(data)
        elif image.mode.startswith(("I", "F")):
            samples = np.array(image)
            if "transparency" in image.info:
                samples = np.dstack([samples, samples != image.info["transparency"]])
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            samples = np.array(image.convert(mode + "A" * image.has_transparency_data))
        indices = np.array(image) if image.mode == "P" else None
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        return _Decoded(samples, orientation, getattr(image, "is_animated", False), indices)


def _decode_deep_tiff(data: bytes) -> _Decoded | None:
    """Grey or RGB of more than 8 bits, much of which Pillow refuses or misreads. Else None."""
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        if not tiff.pages:
            raise UnidentifiedImageError
        page = tiff.pages.first
        colours = {kinds.MINISWHITE: 1, kinds.MINISBLACK: 1, kinds.RGB: 3}
        if page.photometric not in colours or np.max(page.bitspersample) <= 8:
            return None
        orientation = page.tags.valueof("Orientation", 1)
        try:
            samples = np.moveaxis(page.asarray(squeeze=False)[:, 0], 0, 2)
        except Exception:
            # tifffile lacks LZW and some other codecs. OpenCV has them, and turns a TIFF upright,
            # but it garbles separate planes and extra bands.
            if page.shaped[0] > 1 or (page.samplesperpixel > 1 and page.photometric != kinds.RGB):
                raise
            samples, orientation = _decode_with_opencv(data), 1
        samples = samples.reshape(*samples.shape[:2], -1)
        has_alpha = any(page.extrasamples[:1])  # 0 marks a band that is no alpha
        samples = samples[..., : colours[kinds(page.photometric)] + has_alpha]
        zero_is_white = page.photometric == kinds.MINISWHITE
        return _Decoded(samples, orientation, tiff.pages.is_multipage, None, zero_is_white)


def _decode_with_opencv(data: bytes) -> np.ndarray:
    samples = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if samples is None:
        raise ValueError("it is damaged, or its compression is unknown")
    return samples if samples.ndim == 2 else np.dstack([samples[..., 2::-1], samples[..., 3:]])


def _upright(array: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    if orientation in (3, 4, 7, 8):
        array = array[::-1]
    return array.copy()


def _scaled(samples: np.ndarray) -> np.ndarray:
    """To 0..255. NaN and -Inf are black, and Inf is white.

    Samples that span a quarter of a usual range keep that range, so that a value is the same grey
    in every frame. Any others would look blank in it, so they are stretched from black to white.
    """
    if samples.dtype == np.uint8:
        return samples
    finite = samples[np.isfinite(samples)]
    if not finite.size:
        raise ValueError("no pixel is finite")
    low, high = float(finite.min()), float(finite.max())
    white = next((white for white in USUAL_WHITES if high <= white), high)
    if low == high or (low >= 0 and high - low >= white / 4):
        low, high = 0, white
    shares = (samples.astype(np.float64) - low) / (high - low)
    return (255 * np.nan_to_num(shares).clip(0, 1)).astype(np.float32)


def _on_a_ground(values: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """White, unless that would hide a tenth of what is drawn. Then black, or failing that grey."""
    opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" and alpha.max() > 1 else 1
    cover = np.nan_to_num(alpha.astype(np.float32) / opaque).clip(0, 1)
    if alpha.min() == alpha.max():  # draws no shape. Some screenshots leave all of it zero.
        return values
    grey = values @ LUMA[:, None] if values.shape[2] == 3 else values.astype(np.float32)
    ground = next((g for g in (255, 0) if cover[abs(grey - g) < 64].sum() < cover.sum() / 10), 128)
    blend = cover * values + (1 - cover) * ground
    return blend.round().astype(np.uint8) if values.dtype == np.uint8 else blend
