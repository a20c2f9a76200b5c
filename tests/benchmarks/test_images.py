"""What the benchmarks make of a user's folder."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from benchmarks import images
from benchmarks.networks import cases


@pytest.mark.parametrize(("ground", "kind"), [(0, "mask"), (3, "labels")])
def test_a_palettes_objects_are_a_mask_only_on_label_0(tmp_path, ground, kind):
    labels = np.full((40, 50), ground, np.uint8)
    labels[5:30, 5:20], labels[5:30, 25:45] = 1, 2
    image = Image.fromarray(labels)
    image.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0, 255, 255, 255])
    image.save(tmp_path / "a.png")
    (picture,) = images.from_folder(tmp_path)
    assert picture.kind == kind
    if kind == "mask":
        assert np.array_equal(picture.pixels[0, 0], labels > 0)
    else:
        assert sorted(picture.pixels.sum((0, 2, 3)).tolist())[-3:] == [375, 500, 1125]


def test_a_float_picture_keeps_its_levels_and_loses_its_nans(tmp_path):
    expected = np.linspace(0, 1, 2000, dtype=np.float32).reshape(40, 50)
    Image.fromarray(np.where(expected == 0, np.nan, expected)).save(tmp_path / "a.tif")
    (picture,) = images.from_folder(tmp_path)
    assert picture.kind == "photo"
    np.testing.assert_allclose(picture.pixels[0, 0], expected, atol=1e-6)
    _, x = cases.build("upscaler/a.tif", tmp_path, None)
    np.testing.assert_allclose(x[0], [expected] * 3, atol=1e-6)


def test_an_empty_folder_is_named_with_its_flag(tmp_path):
    with pytest.raises(SystemExit, match=r"--images: .* holds no pictures"):
        images.from_folder(tmp_path)


def test_the_reader_is_found_without_pytests_path():
    command = [sys.executable, "-c", "import benchmarks, pictures"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
