"""Reading and drawing frames."""

from pathlib import Path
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


def test_a_video_comes_in_rgb_up_to_its_end():
    writer = cv2.VideoWriter("clip.avi", cv2.VideoWriter.fourcc(*"MJPG"), 10, (48, 32))
    for colour in COLOURS:
        writer.write(np.full((32, 48, 3), colour[::-1], np.uint8))
    writer.release()
    assert_colours(videos.read_frames("clip.avi", 2), 2)
    assert_colours(videos.read_frames(Path("clip.avi").rename("at12:30.avi"), 9), 3)


def test_a_folder_goes_before_a_camera_of_that_number():
    Path("0").mkdir()
    for number, colour in enumerate(COLOURS, 9):
        Image.new("RGB", (48, 32), colour).save(f"0/{number}.png")
    assert_colours(videos.read_frames("0", 2), 2)


@pytest.mark.parametrize("source", [1, "1"])
def test_a_camera_is_read_and_released(source):
    with mock.patch.object(cv2, "VideoCapture") as opened:
        camera = opened.return_value
        camera.read.side_effect = [(True, np.full((32, 48, 3), c[::-1], np.uint8)) for c in COLOURS]
        assert_colours(videos.read_frames(source, 2), 2)
        opened.assert_called_once_with(1)
        camera.release.assert_called_once()
        camera.read.side_effect = [(False, None)]
        with pytest.raises(pictures.Unreadable, match="camera 1 is absent"):
            videos.read_frames(source, 2)


def test_drawn_frames_are_noisy_and_still_but_for_one_thing():
    first, *_, last = videos.drawn_frames(6, 48, 64)
    assert first.shape == (1, 3, 48, 64) and first.min() >= 0 and first.max() <= 1
    change = (last - first).abs().amax(1)
    assert (change > 0).float().mean() > 0.9 and 0.01 < (change > 0.1).float().mean() < 0.1
