"""The example of `tolerance`, end to end, with a stand-in for the trained detector."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
import watch_video
from PIL import Image
from scripts import column, run
from torch import nn
from watch_video import Detections, load_detr

from boxconv.palette.compiled.backend import CompiledGraph
from boxconv.tools import reporting
from boxconv.tools.timing import Timing


class TinyDetr(nn.Module):
    """Is sure of one thing, and that a second is no object."""

    config = SimpleNamespace(id2label={0: "thing"})

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(
            nn.Conv2d(3, 32, 3, 1, 1), nn.ReLU(), nn.Conv2d(32, 32, 3, 1, 1)
        )

    def forward(self, x):
        boxes = self.layers(x).mean((2, 3))[:, :8].view(1, 2, 4).sigmoid()
        return SimpleNamespace(logits=9 * torch.eye(2)[None], pred_boxes=boxes)


@pytest.fixture(autouse=True)
def _in_an_empty_folder_without_timing_or_downloads(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reporting, "_obstacle", lambda *_: "compiling is slow")
    monkeypatch.setattr(watch_video, "load_detr", TinyDetr)
    monkeypatch.setattr(
        reporting, "time_in_turns", lambda rivals, *_: dict.fromkeys(rivals, Timing(1, 0))
    )


def red_and_cyan():
    """Their shares of the half of the picture that shows the tolerance."""
    pixels = np.array(Image.open("results/watch_video.png").convert("RGB")).astype(int)
    redness = np.array_split(pixels[..., 0] - pixels[..., 1], 2, 1)[1]
    return (redness > 100).mean(), (redness < -200).mean()


def test_on_its_own_frames_a_tolerance_leaves_only_what_moves():
    output = run(watch_video, "--frames", 3, "--size", 96)
    assert column(output, 0) == ["1", "2", "3"] and column(output, 5) == ["1"] * 3
    assert "agree with torch's: 100.0%" in output
    red, cyan = red_and_cyan()
    assert 0 < red < 0.2 and cyan > 0
    run(watch_video, "--frames", 2, "--size", 96, "--tolerance", 0)
    assert red_and_cyan()[0] > 0.7


def test_compiled_it_leaves_only_what_moves_too():
    torch.compiler.reset()
    with mock.patch.object(
        CompiledGraph, "run", autospec=True, side_effect=CompiledGraph.run
    ) as ran:
        output = run(watch_video, "--frames", 3, "--size", 96, "--compile")
    assert ran.call_count == 3 and "compiled, ms" in output
    assert "agree with torch's: 100.0%" in output and 0 < red_and_cyan()[0] < 0.2


def test_it_takes_a_folder_of_any_sizes():
    Path("frames").mkdir()
    for number, size in enumerate([(40, 30), (300, 2), (30, 50)]):
        Image.new("RGB", size, "blue").save(f"frames/{number}.png")
    assert column(run(watch_video, "frames", "--size", 64), 0) == ["1", "2", "3"]


def test_it_shrinks_frames_as_it_reads_them(monkeypatch):
    monkeypatch.setattr(watch_video.videos, "read_frames", read := mock.Mock(return_value=[]))
    with pytest.raises(SystemExit):
        run(watch_video, "clip.mp4", "--size", 64)
    read.assert_called_once_with("clip.mp4", 20, 64)


def test_agreement_needs_the_label_and_the_place_from_both_sides():
    def detections(*rows):
        boxes = [[left, 0, left + 1, 1] for left, _, _ in rows]
        _, scores, labels = torch.tensor(rows).T
        return Detections(torch.tensor(boxes), scores, labels)

    exact = detections((0.0, 0.9, 0), (2, 0.9, 0), (4, 0.9, 0))
    found = detections((0.25, 0.6, 0), (2, 0.9, 1), (4, 0.1, 0))
    ious = watch_video.overlaps(found, exact)
    assert ious == pytest.approx([0, 0.6, 0, 0])
    assert watch_video.agreement(ious) == "25.0%, IoU 0.150"
    assert watch_video.overlaps(found.above(1), exact) == [0] * 3
    assert watch_video.agreement([]) == "nothing found"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.mp4"], "absent.mp4: No such file"),
        (["broken.mp4"], "broken.mp4: empty, damaged, not a video"),
        (["empty"], "holds no pictures"),
        (["still.png"], "only one frame"),
        (["--tolerance", -1], "--tolerance: must be 0 or more"),
        (["--tolerance", "nan"], "--tolerance: must be 0 or more"),
        (["--frames", 1], "--frames needs"),
        (["--size", 0], "--size: must be above 0"),
    ],
)
def test_bad_arguments(arguments, message, capsys):
    Path("empty").mkdir()
    Path("broken.mp4").write_text("no video")
    Image.new("RGB", (32, 32)).save("still.png")
    with pytest.raises(SystemExit):
        run(watch_video, *arguments)
    assert message in capsys.readouterr().err


def test_missing_packages_and_a_failed_download_are_explained(monkeypatch):
    transformers = mock.Mock()
    transformers.DetrForObjectDetection.from_pretrained.side_effect = OSError("offline")
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "0")
    monkeypatch.setitem(sys.modules, "transformers", transformers)
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(SystemExit, match=r"pip install '\.\[detector\]'"):
        load_detr()
    monkeypatch.setitem(sys.modules, "timm", mock.Mock())
    with pytest.raises(SystemExit, match=r"Cannot get facebook/detr-resnet-50 .* offline"):
        load_detr()
    assert os.environ["HF_HUB_DISABLE_TELEMETRY"] == "1"
