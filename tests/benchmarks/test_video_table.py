"""The benchmark of videos with a tolerance."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from scripts import column, run
from torch import nn

import boxconv
from benchmarks.networks import __main__ as networks
from benchmarks.networks import measuring, standings, stream_peers, streams, tolerances
from boxconv.tools import timing

OWN = """
import torch
from torch import nn

def video(outputs):
    scene = torch.rand(1, 3, 64, 72)
    frames = [scene + 1e-3 * torch.randn_like(scene) for _ in range(5)]
    return nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, outputs, 3)), frames

def detections(output):
    return output.unflatten(1, (2, 4))

def agreement(ours, exact):
    return len(ours), max(float((a - b).abs().max()) for a, b in zip(ours, exact, strict=True))

STREAMS = {"detector": lambda: video(8), "other": lambda: video(9)}
"""


@pytest.fixture
def bench(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stream_peers, "TURN", 0)
    (tmp_path / "videos.py").write_text(OWN)  # named as a module of the examples is

    def bench(*flags):
        common = "--runtimes", "--json", "rows.json", "--threads", torch.get_num_threads()
        output = run(networks, *common, "--videos", *flags)
        return output, json.loads((tmp_path / "rows.json").read_text())

    return bench


def test_a_file_of_videos_with_its_own_score(bench):
    output, (exact, tolerant, _, *others) = bench("--cases", "videos.py", "--frames", 4)
    assert column(output, 3) == ["0", "0.1", "0.2"] * 2 and "default" not in output
    assert exact["work_left"] > 0.9 and tolerant["work_left"] < 0.1
    assert exact["distance"] < 1e-5 < tolerant["distance"] < 0.1
    assert exact["agreement"][0] == 3 and exact["agreement"][1] < 1e-5 < tolerant["agreement"][1]
    assert not any(row["agreement"] for row in others)
    assert output.count("other: `detections` does not take its output") == 1


def test_the_bundled_detector_on_a_users_frames(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "LONGEST_SIDE", 52)
    (tmp_path / "clip").mkdir()
    frames = np.random.default_rng(0).integers(0, 255, (2, 80, 104, 3), "B")
    for index, pixels in enumerate(frames):
        Image.fromarray(pixels).save(f"clip/{index}.png")
    output, rows = bench("clip", "--tolerances", 0, "--only", "light")
    assert column(output, 0) == ["light_detector/clip"]
    assert all(row["shape"] == [1, 3, 40, 52] and row["distance"] < 1e-3 for row in rows)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("absent.mp4",), "absent.mp4: No such file"),
        (("clip.mp4", "--cases", "videos.py"), "brings its own frames"),
        (("--frames", 1), "at least 2"),
        (("--tolerances", "nan"), "must be finite"),
    ],
)
def test_bad_flags(bench, capsys, flags, message):
    with pytest.raises(SystemExit) as stop:
        bench(*flags)
    assert message in f"{stop.value}{capsys.readouterr().err}"


def test_rivals_take_turns_and_the_first_frame_is_not_counted(monkeypatch):
    events = []
    monkeypatch.setattr(tolerances, "FRAMES_IN_A_TURN", 2)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: len(events)))
    monkeypatch.setattr(stream_peers, "time_turn", lambda rival, *_: [rival()])
    rivals = {"plain": lambda: events.append("peer") or 6, standings.DEFAULT_PRECISION: lambda: 2}
    monkeypatch.setattr(measuring, "peers", lambda *_: (rivals, []))

    def accelerate(model, memory, tolerance):
        model.register_forward_hook(lambda _, x, y: events.append(f"{tolerance}:{int(y)}"))
        return model

    monkeypatch.setattr(boxconv, "accelerate", accelerate)
    frames = [torch.full((1, 1, 1, 1), float(i)) for i in range(4)]
    _, row = tolerances.measure("", nn.Identity(), frames, [0, 1], [], None)
    assert " ".join(events).startswith("0:0 1:0 0:1 0:2 1:1 1:2 peer 0:3 1:3 peer 0:0")
    assert row.seconds == [1, 1, 1]
    assert (row.peers.best, row.peers.seconds, row.peers.at_default_precision) == ("plain", 6, 2)


def test_the_next_rival_waits_for_ncnn_to_stop_spinning(monkeypatch):
    events = []
    monkeypatch.setattr(standings, "time", SimpleNamespace(sleep=events.append))
    monkeypatch.setattr(stream_peers, "time_turn", lambda name, *_: events.append(name) or [1])
    monkeypatch.setattr(measuring, "peers", lambda *_: ({"ncnn": "ncnn", "plain": "plain"}, []))
    stream_peers.Peers(nn.Identity(), torch.ones(1), []).take_turns()
    assert events == ["ncnn", standings.SPINNING, "plain"]
