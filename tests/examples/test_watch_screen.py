"""The example of `memory`, end to end."""

from pathlib import Path

import numpy as np
import pytest
import watch_screen
from PIL import Image
from scripts import column, run

from boxconv.tools import reporting
from boxconv.tools.timing import Timing


@pytest.fixture(autouse=True)
def _in_an_empty_folder_without_timing(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reporting, "_obstacle", lambda *_: "compiling is slow")
    monkeypatch.setattr(
        reporting, "time_in_turns", lambda rivals, *_: dict.fromkeys(rivals, Timing(1, 0))
    )


def red_in_each_column(count):
    pixels = np.array(Image.open("results/watch_screen.png").convert("RGB")).astype(int)
    red = (pixels[..., 0] > 200) & (pixels[..., 1] < 60)
    return [part.sum() for part in np.array_split(red, count, 1)]


def test_it_draws_its_own_frames(monkeypatch):
    frames = watch_screen.drawn_frames(160, 120)
    monkeypatch.setattr(watch_screen, "drawn_frames", lambda: frames)
    output = run(watch_screen)
    assert column(output, 0) == list(frames) and max(map(float, column(output, 5))) < 1e-5
    opened, typed, _, scrolled = red_in_each_column(4)
    assert 0 < typed < opened / 10 and scrolled > opened / 2


def test_it_takes_a_folder_in_the_order_of_the_numbers():
    Path("frames").mkdir()
    Path("frames/notes.txt").write_text("no picture")
    first = Image.fromarray(watch_screen.drawn_frames(96, 64)["open"])
    first.save("frames/9.png")
    first.convert("RGBA").save("frames/10.PNG")
    assert column(run(watch_screen, "frames"), 0) == ["9.png", "10.PNG"]
    opened, repeated = red_in_each_column(2)
    assert repeated == 0 < opened


def test_odd_names_and_stray_files_do_not_stop_it():
    Path("frames").mkdir()
    frame = Image.fromarray(watch_screen.drawn_frames(96, 64)["open"])
    frame.save("frames/a$_$.png")
    Image.fromarray(np.array(frame.convert("L")).astype(np.uint16) * 257).save("frames/b.png")
    Path("frames/cut.png").write_bytes(Path("frames/b.png").read_bytes()[:200])
    Path("frames/manual.pdf").write_text("%PDF-1.4")
    output = run(watch_screen, "frames")
    assert column(output, 0) == ["a$_$.png", "b.png"] and max(map(float, column(output, 5))) < 1e-5
    assert "cut.png: cannot be decoded" in output and "manual.pdf: not a picture" in output
    opened, repeated = red_in_each_column(2)
    assert repeated == 0 < opened


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "absent: No such file"),
        (["."], "holds no pictures"),
        (["empty"], "holds no pictures"),
        (["--memory", -1], "--memory: must be above 0"),
        (["--out", "broken.png"], "needs a folder"),
        (["--out", "broken.png/inner"], "broken.png is a file"),
    ],
)
def test_bad_arguments(arguments, message, capsys):
    Path("empty").mkdir()
    Path("broken.png").write_text("no picture")
    with pytest.raises(SystemExit):
        run(watch_screen, *arguments)
    assert message in capsys.readouterr().err
