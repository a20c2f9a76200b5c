"""What `report` and `try_tolerances` measure through the backend of `torch.compile`."""

import dataclasses

import pytest
import torch
from torch import nn

import boxconv
from boxconv import internals
from boxconv.palette import profiling
from boxconv.palette.compiled.backend import CompiledGraph
from boxconv.tools import compiling, reporting, tolerances
from boxconv.tools.steps import StepReport, share_left, trace_compiled
from boxconv.tools.timing import Timing

pytestmark = pytest.mark.usefixtures("really_compiling")

FRAME = torch.rand(1, 2, 48, 64, generator=torch.Generator().manual_seed(0))
EDITED = FRAME.index_fill(3, torch.tensor(20), 0).where(torch.arange(48)[:, None] == 30, FRAME)
OPTIONS = {"memory": 2**26, "tolerance": 0.1}
takes_breaks = pytest.mark.skipif(not compiling.CAN_ISOLATE, reason="needs isolate_recompiles")


class Network(nn.Module):
    def __init__(self, breaks=False):
        super().__init__()
        self.first, self.second, self.breaks = nn.Conv2d(2, 32, 3), nn.Conv2d(32, 32, 3), breaks
        self.requires_grad_(False).eval()

    def forward(self, x):
        x = self.first(x).relu()
        if self.breaks:
            torch._dynamo.graph_break()
        return self.second(x)


@pytest.fixture
def graphs(monkeypatch):
    """Those that our backend has run."""
    graphs, run = [], CompiledGraph.run
    monkeypatch.setattr(CompiledGraph, "run", lambda own, *x: graphs.append(own) or run(own, *x))
    return graphs


@pytest.fixture(autouse=True)
def timed(graphs, monkeypatch):
    """For each of `report`'s rivals: whether the backend ran it, and its convolutions' records."""
    timed, seconds = {}, {"ours": 1, "dense": 1, "model": 8, "accelerated": 4, "compiled": 2}

    def time_in_turns(rivals, *_):
        for name, rival in rivals.items():
            graphs.clear()
            with profiling.listening((records := []).append):
                rival()
            timed[name] = bool(graphs), [record for record in records if record.work]
        return {name: Timing(seconds[name], 0) for name in rivals}

    monkeypatch.setattr(reporting, "time_in_turns", time_in_turns)
    return timed


def test_report_advises_it_and_spells_it_out(timed):
    found = boxconv.report(Network(), FRAME)
    assert [name for name, (ran, _) in timed.items() if ran] == ["compiled"]
    assert (found.advice, found.compiled_speedup) == ("compile", 4) and found.compile_seconds > 0
    verdict, *lines = str(found).splitlines()
    assert verdict.startswith("Yes: compile it") and "4.00x compiled" in verdict
    assert '    model = torch.compile(model, backend="boxconv")' in lines
    assert "steady size" in str(found) and max(map(len, lines)) <= 120


@pytest.mark.parametrize(
    ("compiled", "accelerated", "converted", "advice"),
    [
        (2.3, 2, 1, "compile"),
        (2.1, 2, 1, "accelerate"),
        (2.1, 1, 2, "convert"),
        (2.25, 2.1, 2, "convert"),
        (1.2, 0.5, 1, "compile"),
        (1.05, 0.5, 1, "neither"),
        (None, 2, 1, "accelerate"),
    ],
)
def test_it_has_to_beat_the_others_clearly(compiled, accelerated, converted, advice):
    layer = reporting.LayerReport("", 0, 1, 0, "cpu", "", 1, converted)
    step = StepReport("", ("conv2d",), 1, 0.5, None, False, None)
    found = reporting.Report([layer], 0, [], (), (step,), accelerated, 1, (), (), 0, compiled, 1)
    assert found.advice == advice and ("torch.compile" in str(found)) == (advice == "compile")
    light = dataclasses.replace(found, remarks=(reporting.TOO_LIGHT,), accelerated_speedup=9)
    assert (light.advice == "compile") == ((compiled or 0) >= 1.1 * converted)


def test_a_step_that_pools_counts_as_ours():
    """It leaves no table, which is how other steps show that our kernels ran."""
    model = nn.Sequential(nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2))
    assert boxconv.report(model, torch.rand(64, 1, 28, 28)).advice == "compile"


def by_options(model):
    return torch.compile(model, backend="boxconv", options=OPTIONS)


def in_place(model):
    model.compile(backend="boxconv", options=OPTIONS)
    return model


def accelerated_first(model):
    return torch.compile(boxconv.accelerate(model, **OPTIONS), backend="boxconv")


@pytest.mark.parametrize(
    ("way", "breaks"),
    [
        pytest.param(by_options, True, marks=takes_breaks),
        (in_place, False),
        (accelerated_first, False),
    ],
)
def test_a_compiled_models_memory_is_told_but_neither_timed_nor_changed(way, breaks, timed):
    model = way(Network(breaks))
    with torch.no_grad():
        model(FRAME)
        found = boxconv.report(model, EDITED)
        assert found.share_new == share_left(trace_compiled(lambda: model(EDITED)), found.work)
    assert 0 < found.share_new < 0.02 and (found.tolerance, found.advice) == (0.1, "compile")
    assert [x.work_left / x.work for x in timed["compiled"][1]] == [1, 1]


@torch.no_grad()
def test_older_torch_does_not_time_a_model_with_a_break(monkeypatch):
    monkeypatch.setattr(compiling, "CAN_ISOLATE", False)
    (model := by_options(Network(breaks=True)))(FRAME)
    found = boxconv.report(model, EDITED)
    assert found.compiled_speedup is None and "Compiling was not measured" in str(found)


@takes_breaks
@torch.no_grad()
def test_the_users_own_compiling_goes_as_it_would_have():
    """After a graph break, Dynamo compiles the model's own code."""

    def backend(graph, inputs):
        sizes.extend(x for x in inputs if not torch.is_tensor(x))
        compiled.append(graph)
        return graph.forward

    model, compiled, sizes = Network(breaks=True), [], []
    with torch._dynamo.config.patch(recompile_limit=1):
        for height in 48, 47:
            assert boxconv.report(model, FRAME[:, :, :height]).compiled_speedup
        torch.compile(model, backend=backend)(FRAME[:, :, :46])
    assert len(compiled) == 2 and not sizes


@takes_breaks
@torch.no_grad()
def test_a_part_does_not_run_its_own_backend():
    model, compiled = Network(breaks=True), []
    part = torch.compile(model, backend=lambda graph, _: compiled.append(graph) or graph.forward)
    assert boxconv.report(nn.Sequential(part), FRAME).compiled_speedup and not compiled
    part(FRAME)
    assert compiled


class Disabled(nn.Conv2d):
    forward = torch.compiler.disable(nn.Conv2d.forward)


@pytest.mark.parametrize(
    ("model", "x", "cause"),
    [
        (nn.Conv1d(2, 4, 3), FRAME[:, :, 0], "no batched 2-D convolution"),
        pytest.param(Disabled(2, 32, 3), FRAME, "leaves this pass to torch", marks=takes_breaks),
        (Network(), FRAME, "failed with BackendCompilerFailed"),
    ],
)
def test_report_says_why_it_did_not_measure_it(model, x, cause, monkeypatch):
    monkeypatch.setattr(CompiledGraph, "__init__", lambda *_: 1 / 0)
    found = boxconv.report(model, x)
    assert found.compiled_speedup is found.compile_seconds is None and found.work
    assert cause in found.remarks[-1] and "Compiling was not measured" in str(found)


def test_another_device_is_not_compiled_for():
    assert "cuda" in reporting._obstacle(Network(), {"2-D": 1}, torch.device("cuda"))


def test_what_compiled_a_module():
    assert internals.compilation_of(Network()) == (None, None, {})
    assert internals.compilation_of(in_place(Network()))[1:] == ("boxconv", OPTIONS)
    assert compiling.is_compiled(by_options(Network()))
    assert not compiling.is_compiled(torch.compile(Network(), backend="eager"))


@pytest.mark.parametrize(
    ("way", "compiled", "expected"),
    [(by_options, None, True), (by_options, False, False), (boxconv.accelerate, True, True)],
)
def test_tolerances_are_tried_either_way(way, compiled, expected, graphs, monkeypatch):
    def time_once(function, _):
        before = len(graphs)
        function()
        warm.append(set(graphs[before:]) <= set(graphs[:before]))
        return 1 if len(graphs) > before else 3

    warm, frames = [], [FRAME + 1e-3 * torch.randn_like(FRAME) for _ in range(3)]
    monkeypatch.setattr(tolerances, "time_once", time_once)
    found = boxconv.try_tolerances(
        way(Network()), frames, tolerances=(0, 0.1), compiled=compiled, progress=False
    )
    exact, tolerant = found.rows
    assert found.compiled == expected == ("torch.compile" in str(found))
    assert exact.speedup == tolerant.speedup == (3 if expected else 1) and all(warm)
    assert exact.share_left == 1 and tolerant.share_left < 0.1
    assert tolerant.score < 1 - 1e-4 < exact.score
