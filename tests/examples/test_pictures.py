"""The examples that work on one picture, end to end."""

from pathlib import Path

import find_glyph
import numpy as np
import pictures
import pytest
import reproduce_paper
from PIL import Image
from scripts import column, run, untimed

import boxconv


@pytest.fixture(autouse=True)
def _in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(boxconv, "time_in_turns", untimed)


def test_reproduce_paper():
    Image.fromarray(reproduce_paper.data.camera()[:200, 100:300]).save("photo.png")
    output = run(reproduce_paper, "--image", "photo.png", "--seconds", 0)
    flatness = [float(cell) for cell in column(output, 1)[:5]]
    assert flatness == sorted(set(flatness)) and "up to +60%" in output
    assert len(list(Path("results").glob("figure_*.png"))) == 2


def test_find_glyph():
    output = run(find_glyph)
    assert int(output.split()[0]) >= 2 and "matchTemplate: 0.00" in output


@pytest.mark.parametrize("colour", [0, 255])
def test_find_glyph_finds_ink_of_either_colour_on_a_transparent_ground(colour):
    ink = np.zeros((60, 80), bool)
    ink[20:32, 10:70:6] = True
    layers = np.dstack([np.full(ink.shape, colour), 255 * ink]).astype(np.uint8)
    Image.fromarray(layers).save("page.png")
    assert np.array_equal(find_glyph.ink_of(pictures.read("page.png").grey), ink)


def test_find_glyph_finds_ink_on_a_scan_that_uses_few_of_its_16_bits():
    ink = np.zeros((60, 80), bool)
    ink[20:32, 10:70:6] = True
    Image.fromarray(np.where(ink, 200, 1000).astype(np.uint16)).save("page.png")
    assert np.array_equal(find_glyph.ink_of(pictures.read("page.png").grey), ink)


@pytest.mark.parametrize("script", [find_glyph, reproduce_paper])
def test_a_truncated_picture_is_named(script, capsys):
    Image.fromarray(reproduce_paper.data.camera()).save("cut.jpg")
    Path("cut.jpg").write_bytes(Path("cut.jpg").read_bytes()[:5000])
    with pytest.raises(SystemExit) as stop:
        run(script, "--image", "cut.jpg")
    assert "--image: cut.jpg: cannot be decoded" in f"{stop.value}{capsys.readouterr().err}"
