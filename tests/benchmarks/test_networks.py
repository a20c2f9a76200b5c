"""The benchmark of whole networks."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from scripts import column, run, untimed
from torch import nn

from benchmarks.networks import __main__ as networks
from benchmarks.networks import architectures, cases, measuring, memory, runtimes, standings
from boxconv.tools import timing

CORNERS = """
from benchmarks.networks.cases import BUNDLED

def corner(case):
    model, x = case()
    return model, x[:4, :, -130:, -130:][..., :50, :52].contiguous()

CASES = {name: lambda case=case: corner(case) for name, case in BUNDLED.items()}
"""


@pytest.fixture
def bench(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtimes, "find_spec", lambda _: None)
    monkeypatch.setattr(standings, "time_in_turns", untimed)
    (tmp_path / "corners.py").write_text(CORNERS)

    def bench(*flags):
        common = "--seconds", 0, "--threads", torch.get_num_threads(), "--json", "rows.json"
        return run(networks, *common, *flags), json.loads((tmp_path / "rows.json").read_text())

    return bench


def test_every_network_runs_without_the_runtimes(bench, monkeypatch):
    monkeypatch.setattr(architectures, "warmed", lambda model, _: model)  # which takes seconds
    monkeypatch.setattr(standings, "CLOSE", 1)  # so that no pair runs a second time
    output, rows = bench("--cases", "corners.py")
    assert column(output, 0) == list(cases.BUNDLED)
    assert "Missing, so not compared: ONNX Runtime, OpenVINO, ncnn, Inductor" in output
    assert all(set(row["ratios"]) == {"plain", "channels_last"} for row in rows)
    assert 0 < max(row["error"] for row in rows) < 1e-4 and not any(row["notes"] for row in rows)
    keys = "case shape ms best_peer ratios work_left error megabytes notes seconds"
    assert set(rows[0]) >= set(keys.split())  # users' scripts read these


def test_a_runtime_from_a_distribution_of_another_name(monkeypatch):
    monkeypatch.setattr(runtimes, "find_spec", lambda _: True)
    metadata = SimpleNamespace(
        packages_distributions=lambda: {"onnxruntime": ["onnxruntime-gpu"]},
        version={"onnxruntime-gpu": "1.30"}.__getitem__,
    )
    monkeypatch.setattr(runtimes, "metadata", metadata)
    assert runtimes.describe(["onnxruntime", "ncnn"]) == "ONNX Runtime 1.30; ncnn"


def test_warming_keeps_a_deep_network_from_fading():
    model = nn.Sequential(*(m for _ in range(20) for m in (nn.Conv2d(3, 3, 1), nn.BatchNorm2d(3))))
    x = torch.rand(1, 3, 9, 9)
    assert model.eval()(x).std((2, 3)).max() < 1e-3
    assert architectures.warmed(model, x)(x).std((2, 3)).min() > 0.5
    assert not any(m.training for m in model.modules()) and model[1].momentum == 0.1


def test_the_work_left_and_the_peak_memory(bench, tmp_path):
    source = """
import torch
CASES = {"flat": lambda: (torch.nn.Conv2d(32, 256, 1), torch.ones(1, 32, 128, 128).tril())}
"""
    (tmp_path / "own.py").write_text(source)
    output, (row,) = bench("--cases", "own.py", "--peak-memory", "--runtimes")
    assert row["work_left"] == pytest.approx(2 / 128**2) and "| work left |" in output
    assert "eager torch alone" in output and list(row["megabytes"]) == ["accelerated", "plain"]
    assert all(peak is None or 15 < peak < 200 for peak in row["megabytes"].values())


class TwoOutputs(nn.Conv2d):
    def forward(self, x):
        return super().forward(x).relu(), x.mean((2, 3))


class AcrossSamples(nn.Conv2d):
    def forward(self, x):
        return super().forward(x) * len(x)


class Unknown(nn.Conv2d):
    def forward(self, x):
        return super().forward(x).lgamma()


@pytest.mark.parametrize(
    ("kind", "note"),
    [(TwoOutputs, ""), (AcrossSamples, "left out: it is off"), (Unknown, "left out")],
)
@torch.no_grad()
def test_ncnn_takes_part_only_where_it_is_right(kind, note, monkeypatch, tmp_path):
    pytest.importorskip("ncnn"), pytest.importorskip("pnnx")
    monkeypatch.chdir(tmp_path)
    rivals, notes = measuring.peers(kind(3, 5, 3).eval(), torch.rand(2, 3, 9, 11), ["ncnn"])
    assert ("ncnn" in rivals, len(notes)) == (not note, bool(note)) and note in "".join(notes)
    assert not list(tmp_path.iterdir())


def test_training(bench):
    output, (row,) = bench("--cases", "corners.py", "--training", "--only", "generator")
    assert 0 < row["error"] < 1e-4 and "MB channels_last" in output
    assert all(peak is None or 1 < peak < 200 for peak in row["megabytes"].values())


def test_peak_memory_counts_what_was_freed_again():
    peak = memory.peak_megabytes(partial(partial, torch.ones, 25_000_000))
    assert peak is None or peak == pytest.approx(100, abs=10)


def test_a_folder_of_pictures(bench, tmp_path):
    Image.fromarray(np.eye(9, 1030, dtype=np.uint16) * 999).save("deep.png")
    output, (row,) = bench("--images", ".", "--only", "unet")
    assert (row["case"], row["shape"]) == ("unet/deep.png", [1, 3, 9, 1024])
    assert output.count("Skipping corners.py") == 1


@pytest.mark.parametrize(
    ("source", "only", "message"),
    [
        ("", "", "must define CASES"),
        ("CASES = {'a': lambda: 1}", "", "must return a module and a tensor"),
        ("CASES = {'a': lambda: 1}", "b", "matches none of"),
        ("CASES = {'a': lambda: 1}", "(", "no regular expression"),
    ],
)
def test_bad_flags(bench, tmp_path, source, only, message):
    (tmp_path / "own.py").write_text(source)
    with pytest.raises(SystemExit, match=message):
        bench("--cases", "own.py", "--only", only)


@pytest.mark.parametrize(("ours", "turns"), [(0.1, [5, 5, 5, 5]), (4.2, [10, 10, 5, 5])])
def test_more_turns_go_to_a_close_pair(monkeypatch, ours, turns):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(timing, "time", clock)

    def wait(seconds):
        clock.now += seconds

    seconds = {"accelerated": ours, "plain": 4, "near": 2.2, "best": 2}
    result = standings.standings_of({name: partial(wait, s) for name, s in seconds.items()}, 200)
    assert [len(times) for times in result.seconds.values()] == turns
    assert result.best_peer == "best" and result.speedup("plain") == pytest.approx(4 / ours)


def test_the_next_rival_waits_for_ncnn_to_stop_spinning(monkeypatch):
    events = []
    monkeypatch.setattr(standings, "time", SimpleNamespace(sleep=events.append))
    rivals = {name: partial(events.append, name) for name in ("ncnn", "plain", "accelerated")}
    result = standings.standings_of(rivals, 0)
    after_ncnn = {events[i + 1] for i, name in enumerate(events) if name == "ncnn"}
    assert after_ncnn == {standings.SPINNING}
    assert list(result.seconds) == list(rivals)
