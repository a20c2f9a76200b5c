"""The one reader of users' pictures."""

import os
import sys
from pathlib import Path

import cv2
import numpy as np
import pictures
import pytest
import tifffile
from PIL import Image, ImageOps

RAMP = np.linspace(0, 1, 24 * 32).reshape(24, 32)
COLOURS = np.dstack([RAMP, 1 - RAMP, RAMP**2])
BYTES = (255 * COLOURS).astype(np.uint8)
INK = np.arange(24 * 32).reshape(24, 32) % 5 == 0


@pytest.fixture(autouse=True)
def _in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def assert_reads(name, expected, atol=1e-4):
    values = pictures.read(Path(name)).values
    assert values.shape == expected.shape and values.dtype in (np.uint8, np.float32)
    np.testing.assert_allclose(values.astype(float), expected, atol=atol, rtol=0)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])  # OpenCV compresses a TIFF with LZW
@pytest.mark.parametrize("shares", [RAMP, COLOURS], ids=["grey", "rgb"])
@pytest.mark.parametrize("white", [255, 4095, 65535])
def test_16_bits(name, shares, white):
    samples = (white * (0.2 + 0.6 * shares)).astype(np.uint16)
    cv2.imwrite(name, np.atleast_3d(samples)[..., ::-1])
    assert_reads(name, samples / white * 255)


@pytest.mark.parametrize("shares", [RAMP, COLOURS], ids=["grey", "rgb"])
@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("u2", 30000, 30767),
        ("i2", -767, 767),
        ("i4", -(2**31), 2**31 - 1),
        ("u4", 0, 2**32 - 1),
        ("f2", 0, 1),
        ("f4", 0, 1e-6),
        ("f4", 0, 1.02),
        (">f4", -3e38, 3e38),
        ("f8", 1000, 1001),
    ],
)
def test_any_range_of_a_tiff(shares, dtype, low, high):
    samples = (low + (high - low) * shares).astype(dtype)
    kind = "rgb" if shares.ndim == 3 else "minisblack"
    tifffile.imwrite("a.tif", samples, photometric=kind, compression="zlib")
    assert_reads("a.tif", 255 * shares, atol=0.4)


def test_a_tiffs_planes_extra_bands_and_inverted_greys():
    planes = np.moveaxis(COLOURS, 2, 0)
    tifffile.imwrite("planes.tif", planes, photometric="rgb", planarconfig="separate")
    assert_reads("planes.tif", 255 * COLOURS)
    tifffile.imwrite("bands.tif", np.dstack([COLOURS, INK]), photometric="rgb", extrasamples=[0])
    assert_reads("bands.tif", 255 * COLOURS)
    tifffile.imwrite("inverted.tif", RAMP, photometric="miniswhite")
    assert_reads("inverted.tif", 255 * (1 - RAMP))


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_nan_and_inf(compression):
    samples = np.array([[np.nan, -np.inf, np.inf], [-2, 0, 8]], np.float32)
    Image.fromarray(samples).save("a.tif", compression=compression)
    assert_reads("a.tif", np.array([[0, 0, 255], [0, 51, 255]]))


@pytest.mark.parametrize(("value", "grey"), [(0, 0), (-5, 0), (0.2, 51), (1e9, 255)])
def test_one_value_throughout(value, grey):
    Image.new("F", (3, 2), value).save("a.tif")
    assert_reads("a.tif", np.full((2, 3), grey))


@pytest.mark.parametrize("colour", [0, 255])
@pytest.mark.parametrize("form", ["RGBA", "LA", "P", "L key", "RGB key", "16", "16 key"])
def test_text_on_a_transparent_ground(form, colour):
    layers = np.dstack([np.full(INK.shape, colour)] * 3 + [255 * INK]).astype(np.uint8)
    keyed = np.where(INK, colour, 100).astype(np.uint8)
    if form == "P":
        image = Image.fromarray(INK.astype(np.uint8))
        image.putpalette([colour] * 6)
        image.save("a.png", transparency=0)
    elif form == "L key":
        Image.fromarray(keyed).save("a.png", transparency=100)
    elif form == "RGB key":
        Image.fromarray(keyed).convert("RGB").save("a.png", transparency=(100, 100, 100))
    elif form == "16":
        cv2.imwrite("a.png", layers.astype(np.uint16) * 257)
    elif form == "16 key":
        Image.fromarray(keyed.astype(np.uint16) * 257).save("a.png", transparency=100 * 257)
    else:
        Image.fromarray(layers).convert(form).save("a.png")
    grey = pictures.read(Path("a.png")).grey
    np.testing.assert_allclose(grey, np.where(INK, colour, 255 - colour), atol=1e-3)


@pytest.mark.parametrize(
    ("greys", "alphas", "expected"),
    [
        ([0, 0, 0], [255, 51, 0], [0, 204, 255]),
        ([0, 255, 0], [255, 255, 0], [0, 255, 128]),
        ([0, 90, 255], [0, 0, 0], [0, 90, 255]),
    ],
    ids=["partly covered", "black and white", "alpha unused"],
)
def test_grounds(greys, alphas, expected):
    Image.fromarray(np.dstack([greys, alphas]).astype(np.uint8)).save("a.png")
    assert_reads("a.png", np.array([expected]))


def test_cmyk_and_one_bit():
    Image.fromarray(BYTES).convert("CMYK").save("a.tif")
    assert_reads("a.tif", BYTES)
    for name in "b.png", "b.tif":
        Image.fromarray(INK).save(name)
        assert_reads(name, 255 * INK)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "16.png", "16.tif", "16lzw.tif"])
def test_orientation(name, orientation):
    image = Image.fromarray(BYTES[..., 0])
    exif = image.getexif()
    exif[274] = orientation
    image.info["exif"] = exif.tobytes()
    expected = np.array(ImageOps.exif_transpose(image))
    if name.startswith("16"):
        image = Image.fromarray(BYTES[..., 0].astype(np.uint16) * 257)
    image.save(name, exif=exif, **({"compression": "tiff_lzw"} if "lzw" in name else {}))
    assert_reads(name, expected, atol=4 if name == "a.jpg" else 1e-4)


@pytest.mark.parametrize(("name", "mode"), [("a.gif", "L"), ("a.png", "L"), ("a.tif", "F")])
def test_of_several_frames_it_takes_the_first_and_says_so(name, mode, capsys):
    first, second = (Image.fromarray(ink).convert(mode) for ink in (INK, ~INK))
    first.save(name, save_all=True, append_images=[second])
    assert np.array_equal(pictures.read(Path(name)).grey, 255 * INK)
    assert f"first frame of {name}" in capsys.readouterr().out


@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.tif", "16.png", "16.tif"])
def test_a_truncated_file_is_named(name, kept):
    cv2.imwrite(name, BYTES.astype(np.uint16) * 257 if name.startswith("16") else BYTES)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(kept * len(data))])
    with pytest.raises(pictures.Unreadable, match=f"^{name}: "):
        pictures.read(Path(name))


def test_a_folder(capsys):
    names = ["001", "a9.png", "A10.PNG", "b.JPG"]
    Path("inner.png").mkdir()
    for name in *names, ".hidden.png", "inner.png/c.png":
        Image.fromarray(INK).save(name, "PNG")
    Image.new("F", (3, 2), np.nan).save("nan.tif")
    Path("empty.png").touch()
    Path("manual.pdf").write_text("%PDF-1.4")
    assert [raster.name for raster in pictures.read_folder(Path())] == names
    assert capsys.readouterr().out.splitlines() == [
        "Skipping empty.png: empty, damaged or not a picture",
        "Skipping inner.png: not a file",
        "Skipping manual.pdf: not a picture",
        "Skipping nan.tif: cannot be decoded (no pixel is finite)",
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_no_utf_8():
    Image.fromarray(INK).save(os.fsdecode(b"caf\xe9.png"))
    assert [raster.name for raster in pictures.read_folder(Path())] == ["caf?.png"]


@pytest.mark.parametrize("name", ["absent", "empty", "file"])
def test_a_folder_without_pictures_is_named(name):
    Path("empty").mkdir()
    Path("file").touch()
    with pytest.raises(pictures.Unreadable, match=f"^{name}"):
        list(pictures.read_folder(Path(name)))
