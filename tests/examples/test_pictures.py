"""The examples that work on one picture, end to end."""

from pathlib import Path

import find_glyph
import pytest
import reproduce_paper
from PIL import Image
from scripts import column, run
from stopwatch import median_seconds


@pytest.fixture(autouse=True)
def _in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def test_reproduce_paper():
    Image.fromarray(reproduce_paper.data.camera()[:200, 100:300]).save("photo.png")
    output = run(reproduce_paper, "--image", "photo.png", "--seconds", 0)
    flatness = [float(cell) for cell in column(output, 1)[:5]]
    assert flatness == sorted(set(flatness)) and "up to +60%" in output
    assert len(list(Path("results").glob("figure_*.png"))) == 2


def test_find_glyph(monkeypatch):
    monkeypatch.setattr(find_glyph, "median_seconds", lambda rivals: median_seconds(rivals, 0))
    output = run(find_glyph)
    assert int(output.split()[0]) >= 2 and "matchTemplate: 0.00" in output
