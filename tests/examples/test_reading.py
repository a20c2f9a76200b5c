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


@pytest.mark.parametrize("suffix", ["png", "bmp", "pnm", "tif", "webp"])
def test_8_bits(suffix):
    cv2.imwrite(f"a.{suffix}", BYTES[..., ::-1])
    assert_reads(f"a.{suffix}", BYTES)
    cv2.imwrite(f"b.{suffix}", BYTES[..., 0])
    assert np.array_equal(pictures.read(f"b.{suffix}").grey, BYTES[..., 0])


@pytest.mark.parametrize("name", ["a.png", "a.pnm", "a.tif"])  # OpenCV compresses a TIFF with LZW
@pytest.mark.parametrize(("shares", "atol"), [(RAMP, 1e-4), (COLOURS, 1)], ids=["grey", "rgb"])
@pytest.mark.parametrize("brightest", [4095, 65535])
def test_16_bits(name, shares, atol, brightest):
    samples = (brightest * shares).astype(np.uint16)
    cv2.imwrite(name, np.atleast_3d(samples)[..., ::-1])
    assert_reads(name, samples / 257, atol)


def test_a_pgm_has_its_own_white():
    Path("a.pgm").write_text("P2 3 1 1000 0 200 1000 ")
    assert_reads("a.pgm", np.array([[0, 51, 255]]))


@pytest.mark.parametrize(("name", "dtype"), [("a.png", "u1"), ("a.png", "u2"), ("a.tif", "i4")])
def test_labels_stay_distinct(name, dtype):
    Image.fromarray(np.array([[0, 1, 2, 254, 255]], dtype)).save(name)
    assert (np.diff(pictures.read(name).values) > 0).all()


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("i4", -(2**31), 2**31 - 1), ("f4", 0, 1), ("f4", 0, 255), ("f4", -3e38, 3e38)],
)
def test_a_range_is_widened_to_hold_all_samples(dtype, low, high):
    Image.fromarray((low + (high - low) * RAMP).astype(dtype)).save("a.tif")
    assert_reads("a.tif", 255 * RAMP)


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (BYTES[..., 0].astype("u2"), {"photometric": "miniswhite"}, "0 is white"),
        (BYTES.T.astype("u2"), {"photometric": "rgb", "planarconfig": "separate"}, "planes"),
        (RAMP.astype(">f4"), {"compression": "zlib"}, "big-endian"),
        (COLOURS.astype("f4"), {"photometric": "rgb"}, "kind that Pillow cannot read"),
    ],
)
def test_a_tiff_that_would_come_out_wrong_is_named(samples, options, cause):
    tifffile.imwrite("a.tif", samples, **options)
    with pytest.raises(pictures.Unreadable, match=f"^a.tif: .*{cause}"):
        pictures.read("a.tif")


def test_the_tiffs_beside_those_are_read():
    tifffile.imwrite("a.tif", BYTES[..., 0], photometric="miniswhite")
    assert_reads("a.tif", 255 - BYTES[..., 0])
    planes = np.moveaxis(BYTES, 2, 0).astype("u2") * 257
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig=2, compression="zlib")
    assert_reads("a.tif", BYTES)
    tifffile.imwrite("a.tif", RAMP.astype(">f4"))
    assert_reads("a.tif", 255 * RAMP)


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
    names = ["001", "a9.png", "A10.PNG", "b.JPG", "b (2).png", "b (10).png"]
    Path("inner.png").mkdir()
    for name in *names, ".hidden.png", "inner.png/c.png":
        Image.fromarray(INK).save(name, "PNG")
    Path("empty.png").touch()
    Path("manual.pdf").write_text("%PDF-1.4")
    assert [raster.name for raster in pictures.read_folder(Path())] == names
    assert capsys.readouterr().out.splitlines() == [
        "Skipping empty.png: not a picture, or of a kind that Pillow cannot read",
        "Skipping inner.png: not a file",
        "Skipping manual.pdf: not a picture, or of a kind that Pillow cannot read",
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_names_that_are_no_utf_8_stay_apart():
    for name in b"caf\xe8.png", b"caf\xe9.png":
        Image.fromarray(INK).save(os.fsdecode(name))
    names = [raster.name for raster in pictures.read_folder(Path())]
    assert names == [r"caf\xe8.png", r"caf\xe9.png"]


@pytest.mark.parametrize("name", ["absent", "empty", "file"])
def test_a_folder_without_pictures_is_named(name):
    Path("empty").mkdir()
    Path("file").touch()
    with pytest.raises(pictures.Unreadable, match=f"^{name}"):
        list(pictures.read_folder(Path(name)))
