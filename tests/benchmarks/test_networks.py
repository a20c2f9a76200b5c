"""The benchmark of whole networks."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from scripts import column, run

from benchmarks.networks import __main__ as networks
from benchmarks.networks import cases, memory, race, runtimes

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
    monkeypatch.setattr(race, "SHORT", 1e-9)
    (tmp_path / "corners.py").write_text(CORNERS)

    def bench(*flags):
        common = "--seconds", 0, "--threads", torch.get_num_threads(), "--json", "rows.json"
        return run(networks, *common, *flags), json.loads((tmp_path / "rows.json").read_text())

    return bench


def test_every_network_runs_without_the_runtimes(bench):
    output, rows = bench("--cases", "corners.py")
    assert column(output, 0) == list(cases.BUNDLED)
    assert "Missing, so not compared: ONNX Runtime and OpenVINO" in output
    assert all(set(row["ratios"]) == {"plain", "channels_last"} for row in rows)
    assert 0 < max(row["error"] for row in rows) < 1e-4 and not any(row["notes"] for row in rows)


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
        ("CASES = {'a': lambda: 1}", "b", "matches no row"),
        ("", "(", "--only"),
    ],
)
def test_bad_flags(bench, tmp_path, source, only, message):
    (tmp_path / "own.py").write_text(source)
    with pytest.raises(SystemExit, match=message):
        bench("--cases", "own.py", "--only", only)


@pytest.mark.parametrize(("ours", "rounds"), [(0.1, [9, 1, 3, 3]), (4.2, [12, 12, 3, 3])])
def test_repeats_go_where_they_matter(monkeypatch, ours, rounds):
    elapsed = []
    monkeypatch.setattr(race, "time", SimpleNamespace(perf_counter=lambda: sum(elapsed)))
    seconds = {"accelerated": ours, "plain": 4, "near": 2.2, "best": 2}
    result = race.race({name: partial(elapsed.append, s) for name, s in seconds.items()}, 1000)
    assert [len(times) for times in result.seconds.values()] == rounds
    assert result.best_peer == "best" and result.speedup("plain") == pytest.approx(4 / ours)
