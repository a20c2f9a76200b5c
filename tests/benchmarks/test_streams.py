"""The benchmark of streams."""

import json
from types import SimpleNamespace

import pytest
import torch
from scripts import column, run
from torch import nn

import boxconv
from benchmarks.networks import __main__ as networks
from benchmarks.networks import architectures, replaying, runtimes, stream_peers, streams
from benchmarks.networks.streams import Stretch
from boxconv.tools import timing

OWN = """
import torch

def stream():
    frames = [torch.ones(1, 3, 48, 48 + i // 4).tril(i) for i in range(5)]
    return torch.nn.Conv2d(3, 8, 3), frames

STREAMS = {"own": stream}
"""


@pytest.fixture
def bench(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stream_peers, "TURN", 0)

    def bench(*flags, source=OWN):
        (tmp_path / "own.py").write_text(source)
        common = "--streams", "--cases", "own.py", "--runtimes", "--json", "rows.json"
        output = run(networks, *common, "--threads", torch.get_num_threads(), *flags)
        return output, json.loads((tmp_path / "rows.json").read_text())

    return bench


@pytest.mark.parametrize(
    ("flags", "frames"),
    [((), ["1-4"]), (("--stretches", "typing=1-2", "3-9", "10-12"), ["typing (1-2)", "3-4"])],
)
def test_a_file_of_streams(bench, flags, frames):
    output, rows = bench(*flags)
    assert column(output, 1) == frames and "x without memory" in output
    assert all(row["error"] < 1e-5 and len(row["seconds"]) == 3 for row in rows)
    keys = "stream stretch shape seconds seconds_without_memory peers error notes"
    for row in rows:
        assert set(row) >= {*keys.split(), "ms", "ratios"}  # users' scripts read these
        ratio = row["peers"]["seconds"] * 1e3 / row["ms"]
        assert row["ratios"][row["peers"]["best"]] == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        ("", (), "must define STREAMS"),
        ("STREAMS = {'a': lambda: 1}", (), "must return a module and its frames"),
        (OWN, ("--stretches", "7-9"), "no stretch holds any"),
        (OWN, ("--stretches", "0-2"), "from frame 1 on"),
        (OWN, ("--replays", "0"), "at least 1"),
        (OWN, ("--tolerances", "0"), "needs --videos"),
        (OWN, ("--peak-memory",), "takes neither"),
    ],
)
def test_bad_flags(bench, capsys, source, flags, message):
    with pytest.raises(SystemExit) as stop:
        bench(*flags, source=source)
    assert message in f"{stop.value}{capsys.readouterr().err}"


def test_each_replay_starts_empty_and_sees_each_frame_once(monkeypatch):
    elapsed, replays = [], []
    clock = SimpleNamespace(perf_counter=lambda: sum(elapsed))
    monkeypatch.setattr(timing, "time", clock)
    monkeypatch.setattr(stream_peers, "time_turn", lambda *_: [12])

    def accelerate(model, memory):
        seen = []

        def hook(_, args, output):
            seen.append(int(args[0]))
            elapsed.append(seen[-1] if memory else 6)
            return output * (1.5 if seen[-1] == 4 else 1)

        if not model._forward_hooks:
            model.register_forward_hook(hook)
            replays.append((memory, seen))
        return model

    monkeypatch.setattr(boxconv, "accelerate", accelerate)
    frames = [torch.full((1, 1, 1, 1), float(i)) for i in range(5)]
    stretches = Stretch("a", 1, 3), Stretch("b", 4, 4)
    a, b = replaying.measure("", nn.Identity(), frames, stretches, [], 2)
    assert replays == [(2**30, [0, 1, 2, 3, 4]), (0, [0, 1, 2, 3, 4])] * 2
    assert (a.seconds, a.gain_of_memory, a.peers.seconds, a.error) == ([2, 2], 3, 12, 0)
    assert (b.median, b.error) == (4, 0.5)
    assert (a.worst_gain_of_memory, b.worst_gain_of_memory) == (2, 1.5)


def test_no_size_comes_twice_and_no_runtime_is_compiled_for_each(monkeypatch):
    monkeypatch.setattr(stream_peers, "TURN", 0)
    asked = []
    monkeypatch.setattr(runtimes, "rivals", lambda _, x, names: asked.extend(names) or ({}, []))
    frames, stretches = streams._sizes(), streams.BUNDLED["resnet/sizes"].stretches
    assert len({x.shape for x in frames}) == len(frames) == 12
    (row,) = replaying.measure("", nn.Identity(), frames, stretches, ["openvino"], 1)
    assert not asked and "11 shapes" in row.notes[0]


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("upscaler/editor", [(0, 0.01), (0.1, 0.6)]),
        ("vgg/occlusions", [(0, 0.02)]),
        ("resnet/photos", [(0.9, 1)]),
        ("resnet/camera", [(0.9, 1)]),
    ],
)
def test_how_much_the_bundled_frames_change(name, changed, monkeypatch):
    monkeypatch.setattr(architectures, "warmed", lambda model, _: model)
    _, frames, stretches = streams.build(name, streams.BUNDLED[name])
    assert tuple(stretches) == streams.BUNDLED[name].stretches
    for (_, first, last), (least, most) in zip(stretches, changed, strict=True):
        for i in range(first, last + 1):
            assert least < (frames[i] != frames[i - 1]).any(1).float().mean() <= most
