"""Reading and drawing frames."""

import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import cv2
import numpy as np
import pictures
import pytest
import torch
import videos
from PIL import Image

COLOURS = [(255, 0, 0), (0, 255, 0), (0, 0, 255)]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def assert_colours(frames, count):
    expected = torch.eye(3)[:count, :, None, None].expand(-1, -1, 32, 48)
    torch.testing.assert_close(torch.cat(frames), expected, atol=0.03, rtol=0)


def write_video(name, colours):
    writer = cv2.VideoWriter(name, cv2.VideoWriter.fourcc(*"MJPG"), 10, (48, 32))
    for colour in colours:
        writer.write(np.full((32, 48, 3), colour[::-1], np.uint8))
    writer.release()
    return Path(name)


def test_a_video_comes_in_rgb_up_to_its_end(capsys):
    write_video("clip.avi", COLOURS)
    assert_colours(videos.read_frames("clip.avi", 2), 2)
    assert_colours(videos.read_frames(Path("clip.avi").rename("at12:30.avi"), 9), 3)
    assert not capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_no_utf_8():
    path = write_video("clip.avi", COLOURS).rename(os.fsdecode(b"entr\xe9e.avi"))
    assert_colours(videos.read_frames(path, 9), 3)


@pytest.mark.parametrize("place", [0, 2, 3])
def test_damaged_frames_are_reported_and_skipped(place, capsys):
    path = write_video("clip.avi", [*COLOURS[:place], *[(9, 9, 9)] * 2, *COLOURS[place:]])
    data = bytearray(path.read_bytes())
    for frame in list(re.finditer(rb"\xff\xd8\xff.*?\xff\xd9", data, re.DOTALL))[place : place + 2]:
        data[frame.start() : frame.end()] = bytes(len(frame[0]))
    path.write_bytes(data)
    assert_colours(videos.read_frames(path, 9), 3)
    output = capsys.readouterr().out
    assert "clip.avi gave 3 of the 5 frames" in output
    assert (f"damaged frames after the first {place} of clip.avi" in output) == (place < 3)


def test_each_frame_is_shrunk_before_the_next_is_read(monkeypatch):
    calls = mock.Mock(wraps=SimpleNamespace(as_frame=videos.as_frame, shrunk=videos.shrunk))
    monkeypatch.setattr(videos, "as_frame", calls.as_frame)
    monkeypatch.setattr(videos, "shrunk", calls.shrunk)
    frames = videos.read_frames(write_video("clip.avi", COLOURS), 3, side=12)
    assert [frame.shape for frame in frames] == [(1, 3, 8, 12)] * 3
    assert [name for name, *_ in calls.mock_calls] == ["as_frame", "shrunk"] * 3


def test_a_folder_goes_before_a_camera_of_that_number():
    Path("0").mkdir()
    for number, colour in enumerate(COLOURS, 9):
        Image.new("RGB", (48, 32), colour).save(f"0/{number}.png")
    assert_colours(videos.read_frames("0", 2), 2)


def test_a_camera_is_read_and_released():
    with mock.patch.object(cv2, "VideoCapture") as opened:
        camera = opened.return_value
        camera.read.side_effect = [(True, np.full((32, 48, 3), c[::-1], np.uint8)) for c in COLOURS]
        assert_colours(videos.read_frames("1", 2), 2)
        opened.assert_called_once_with(1)
        camera.release.assert_called_once()
        camera.read.side_effect = [(False, None)]
        with pytest.raises(pictures.Unreadable, match="camera 1: absent"):
            videos.read_frames("1", 2)


def test_drawn_frames_are_noisy_and_still_but_for_one_thing():
    first, *_, last = videos.drawn_frames(6, 48, 64)
    assert first.shape == (1, 3, 48, 64) and first.min() >= 0 and first.max() <= 1
    change = (last - first).abs().amax(1)
    assert (change > 0).float().mean() > 0.9 and 0.01 < (change > 0.1).float().mean() < 0.1
