"""The compiled model and Inductor in the benchmarks. These really compile, but never with C++."""

import json
import threading
from types import SimpleNamespace

import pytest
import torch
from contract import blocks
from scripts import column, run, untimed
from torch import nn

from benchmarks import impulses, lenet_flags, lenets
from benchmarks.networks import __main__ as networks
from benchmarks.networks import compiling, measuring, printing, runtimes, standings, stream_peers
from boxconv.palette.compiled.backend import CompiledGraph
from boxconv.tools.timing import Timing

pytestmark = pytest.mark.usefixtures("really_compiling")

OWN = """
import torch
from torch import nn

def network():
    return nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 8, 3))

def video():
    scene = torch.rand(1, 3, 64, 72)
    return network(), [scene + 1e-3 * torch.randn_like(scene) for _ in range(3)]

def detections(output):
    return output

def agreement(ours, exact):
    return len(ours)

CASES = {
    "own": lambda: (network(), torch.rand(1, 3, 40, 40)),
    "linear": lambda: (nn.Linear(4, 4), torch.rand(2, 4)),
}
STREAMS = {
    "video": video,
    "sizes": lambda: (network(), [torch.rand(1, 3, 48, 48 + i) for i in range(3)]),
}
"""
SECONDS = {"compiled": 1, "accelerated": 2, "channels_last": 3, "plain": 4}


@pytest.fixture(autouse=True)
def timed(monkeypatch):
    """For each rival, the threads on which a timed call ran a graph of our backend."""
    timed, threads, run_graph = {}, [], CompiledGraph.run

    def noting(graph, *inputs):
        threads.append(threading.get_ident())
        return run_graph(graph, *inputs)

    def time_in_turns(rivals, *_):
        for name, rival in rivals.items():
            threads.clear()
            rival()
            timed[name] = threads.copy()
        return {name: Timing(SECONDS[name], 0, (SECONDS[name],)) for name in rivals}

    monkeypatch.setattr(CompiledGraph, "run", noting)
    monkeypatch.setattr(standings, "time_in_turns", time_in_turns)
    monkeypatch.setattr(stream_peers, "TURN", 0)
    return timed


@pytest.fixture
def bench(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)

    def bench(*flags):
        common = "--cases", "own.py", "--runtimes", "--json", "rows.json"
        output = run(networks, *common, "--threads", torch.get_num_threads(), *flags)
        table = output.partition(printing.COMPILED_HEADING)[2]
        return table, json.loads((tmp_path / "rows.json").read_text())

    return bench


def through_backend(timed):
    return {name for name, threads in timed.items() if threads}


@pytest.mark.parametrize("flags", [(), ("--training",)])
def test_neither_of_ours_is_a_peer(bench, timed, flags, monkeypatch):
    monkeypatch.setattr(measuring, "peak_megabytes", lambda _: None)
    table, (row, linear) = bench(*flags)
    assert through_backend(timed) == {"compiled"}
    assert [column(table, i) for i in range(6)] == [
        [cell] for cell in ("own", "1000.00", "3.00", "channels_last", "4.00", "2.00")
    ]
    assert row["ratios"] == {"plain": 2, "channels_last": 1.5}
    assert row["compiled"]["ratios"] == {"plain": 4, "channels_last": 3, "accelerated": 2}
    assert row["compiled"]["error"] < 1e-5 and row["compiled"]["warm_up_seconds"] > 0
    assert linear["compiled"] is None and "linear: compiled is left out" in table


def test_callers_share_each_model(bench, timed):
    _, (row,) = bench("--callers", 2, "--only", "own")
    calls = 2 * measuring.CALLS_IN_A_ROUND
    assert through_backend(timed) == {"compiled"} and len(timed["compiled"]) == calls
    assert threading.get_ident() not in timed["compiled"]
    assert row["compiled"]["ms"] == 1000 / calls and row["compiled"]["ratios"]["plain"] == 4


@pytest.mark.parametrize("flags", [("0",), ("2", "--peak-memory"), ("2", "--runtimes", "ncnn")])
def test_bad_callers(bench, capsys, flags):
    with pytest.raises(SystemExit):
        bench("--callers", *flags)
    assert "--callers must be" in capsys.readouterr().err


@torch.no_grad()
def test_no_row_times_uncompiled_code(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_VARIANTS", 1)
    notes = []

    def warms_up(side):
        model, x = compiling.compiled(nn.Conv2d(3, 16, 3)), torch.rand(1, 3, side, side)
        return compiling.warm_up(model, lambda own: own(x), notes) is not None

    with compiling.afresh():
        assert warms_up(40) and not warms_up(41)
    with compiling.afresh():
        assert warms_up(41)
        with torch.compiler.set_stance("force_eager"):
            assert not warms_up(41)
    assert "RecompileLimit" in notes[0] and "ran none of it" in notes[1]


def test_streams(bench):
    table, (row,) = bench("--streams", "--only", "sizes", "--replays", 2)
    own = row["compiled"]
    assert column(table, 0) == ["sizes"] and "the warm-up saw each of its 3 shapes" in table
    assert len(own["seconds"]) == 2 and own["error"] < 1e-5
    assert own["ratios"]["accelerated"] == pytest.approx(row["ms"] / own["ms"])


def test_videos(bench):
    table, rows = bench("--videos", "--only", "video", "--tolerances", 0, 0.1)
    exact, tolerant = (row["compiled"] for row in rows)
    assert column(table, 1) == ["0", "0.1"] and exact["agreement"] == [2]
    assert exact["distance"] < 1e-5 < tolerant["distance"] < 0.1


@pytest.mark.parametrize("fails", [False, True])
def test_inductor_freezes_each_layout_or_is_left_out(fails, monkeypatch):
    from torch._inductor import config

    def compile(model, backend, dynamic):
        def call(x):
            if fails:
                raise RuntimeError("no compiler\nat all")
            calls.append((backend, config.freezing, torch.is_grad_enabled(), x.is_contiguous()))

        return call

    calls = []
    monkeypatch.setattr(torch, "compile", compile)
    monkeypatch.setattr(runtimes, "_is_installed", lambda _: True)
    rivals, notes = runtimes.rivals(nn.Conv2d(3, 4, 3), torch.rand(1, 3, 9, 9), ["inductor"])
    if fails:
        assert not rivals and notes == ["Inductor is left out: RuntimeError: no compiler"]
    else:
        assert list(rivals) == ["Inductor", "Inductor channels_last"] and not config.freezing
        assert calls == [("inductor", True, False, True), ("inductor", True, False, False)]


@pytest.fixture
def few_digits(monkeypatch):
    data = lenets.Split(blocks(8, 1, 28, 28).abs().clamp(max=1), torch.arange(8))
    monkeypatch.setattr(lenet_flags, "digits", SimpleNamespace(bundled_digits=lambda: (data, data)))
    monkeypatch.setattr(lenets.peers, "prepare", lambda threads: "")


@pytest.mark.parametrize("work", ["step, batch 64", "forward"])
def test_lenets(work, few_digits, timed, monkeypatch):
    (case,) = lenets.matching(f"32-64, {work}", lenets.COMPILED_CASES)
    monkeypatch.setattr(lenets, "COMPILED_CASES", [case._replace(batch=8)])
    output = run(lenets, "--only", "compiled", "--runtimes")
    assert column(output, 2) == ["3.00"] and float(column(output, 6)[0]) < 1e-4
    assert through_backend(timed) == {"compiled"}


def test_the_peers_of_the_trained_lenet_do_not_quantize(few_digits, timed, monkeypatch):
    def peers(model, *rest):
        kinds.append(type(model.conv2))
        return real(model, *rest)

    kinds, real = [], measuring.peers
    monkeypatch.setattr(measuring, "peers", peers)
    monkeypatch.setattr(impulses, "time_in_turns", untimed)
    output = run(impulses, "--only", "at 8", "--epochs", 2, "--runtimes")
    table = output.partition(printing.COMPILED_HEADING)[2]
    assert column(table, 0) == ["32→64, trained at 8, forward"] and kinds == [nn.Conv2d]
    assert through_backend(timed) == {"compiled"} and float(column(table, 6)[0]) < 1e-4
