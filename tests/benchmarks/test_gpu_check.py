"""`make gpu-check`, without a GPU."""

import contextlib
import io
import os
import pickle
import re
import subprocess
import sys
from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from scripts import column, run

from benchmarks.gpu_check import __main__ as gpu_check
from benchmarks.gpu_check import clocks, inputs, isolation, layers, lenet, suite
from benchmarks.gpu_check.isolation import Failure
from benchmarks.gpu_check.report import Report
from benchmarks.gpu_check.settings import Settings

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="run the real one")
TINY = Settings(torch.device("cpu"), (8, 16), 0, 1, 1, None, None)
CASE = layers.Case("mask", 1, 1, 3, threshold=0.1)


@pytest.fixture
def check(monkeypatch, tmp_path):
    """Runs the command with its jobs in this process, and gives its report and its verdict."""

    def in_this_process(worker, jobs, patience):
        results = []
        worker(jobs, results.append)
        return zip(jobs, results, strict=True)

    def check(*arguments):
        out = tmp_path / "new" / "report.md"
        try:
            printed = run(gpu_check, "--interpret", "--processes", 1, "--out", out, *arguments)
        except SystemExit as stop:
            assert stop.code == 1
            return out.read_text(), False
        assert printed.startswith(out.read_text())
        return printed, True

    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(gpu_check, "isolated", in_this_process)
    monkeypatch.setattr(layers, "CASES", [CASE])
    return check


def test_it_says_that_there_is_no_gpu_and_fails():
    with pytest.raises(SystemExit, match="needs a GPU"):
        run(gpu_check)


def test_its_tables_run_through_in_the_interpreter(check, monkeypatch):
    monkeypatch.setattr(lenet, "VARIANTS", [lenet.Variant("auto", 0.0)])
    monkeypatch.setattr(layers, "variants", lambda case, every=layers.variants: every(case)[1:2])
    report, passed = check("--parts", *gpu_check.PARTS[1:], "--sweep")
    assert passed and "Triton's interpreter" in report and "gpu-check passed" in report
    errors, kernels, graphs, eager, trained, _, swept = report.split("\n## ")[1:]
    assert column(errors, 0) == ["mask 1→1 3x3"] and float(column(errors, 2)[0]) < 1e-5
    assert all(float(column(kernels, step)[0]) > 0 for step in range(1, 6))
    for table in graphs, eager:
        triton, _, cudnn, fft = (float(column(table, i)[0]) for i in range(1, 5))
        assert float(column(table, 6)[0]) == pytest.approx(min(cudnn, fft) / triton, abs=0.01)
    assert column(trained, 1) == column(trained, 2) and "tile 8x32x1" in swept


def test_a_wrong_result_fails_it_and_loses_no_other(check, monkeypatch):
    def convolve(call, **_):
        return call.new_output(call.dtype).fill_(torch.nan)

    monkeypatch.setattr("boxconv.layer.backends.gpu.convolve", convolve)
    monkeypatch.setattr("boxconv.layer.backends.gpu.quantize", lambda x, *_: x)
    report, passed = check("--parts", "errors", "eager")
    assert not passed and "FAILED mask 1→1 3x3\n    its errors" in report
    assert column(report.split("## Eager")[1], 0) == ["mask 1→1 3x3"]


def test_a_lenet_that_learns_less_than_its_twin_fails_it(monkeypatch):
    monkeypatch.setattr(lenet, "_train", lambda variant, _: (90 if variant else 95, None))
    assert isinstance(lenet.compare(TINY, lenet.VARIANTS[0]), Failure)


def test_the_drawn_digits_can_be_learnt():
    assert lenet._train(None, TINY._replace(steps=120, batch=32))[0] > 60


@pytest.mark.parametrize("case", layers.CASES, ids=str)
def test_each_case_has_a_picture(case):
    x = inputs.picture(case.kind, (300, 200))
    assert x.shape == (1, case.inputs, 300, 200) and x.std((2, 3)).max() > 0.1


def test_each_way_to_fail_costs_only_its_own_job():
    """The jobs are Python's own functions, so that the processes start quickly."""
    jobs = ["1", "1 / 0", "__import__('os')._exit(3)", "__import__('time').sleep(99)", "5"]
    worker = partial(isolation.one_by_one, eval)
    with mock.patch("multiprocessing.connection.Connection.poll", _impatient_at(4)):
        results = list(isolation.side_by_side([isolation.isolated(worker, jobs, 60)]))
    assert [job for job, _ in results] == jobs
    first, raised, ended, hung, last = (result for _, result in results)
    assert (first, last) == (1, 5) and "ZeroDivisionError" in raised.message
    assert "code 3" in ended.message and "was stopped" in hung.message


def test_a_job_that_cannot_be_started_is_not_passed_over():
    with pytest.raises((AttributeError, pickle.PicklingError), match="lambda"):
        list(isolation.side_by_side([isolation.isolated(lambda *_: None, [1], 60)]))


def _impatient_at(number):
    """A `poll` that gives up at that wait, counted from 0, so that no test depends on a clock."""
    waits = iter(range(99))
    return lambda pipe, seconds: next(waits) != number


def test_a_test_that_fails_or_crashes_loses_no_other(tmp_path, monkeypatch):
    monkeypatch.setenv("CI", "true")  # pytest then explains a failure at its greatest length
    (tmp_path / "test_broken_triton.py").write_text("import nothing_of_that_name")
    (tmp_path / "test_triton.py").write_text(
        "import os, pytest\n"
        "def test_crashes(): os._exit(9)\n"
        "def test_fails(): assert [1 + 1] == [3]\n"
        "def test_skips(): pytest.skip()\n"
        "def test_passes(): pass\n"
    )
    report = Report(io.StringIO())
    gpu_check.run_tests(report, [str(tmp_path)], 1, 300)
    saved = report.file.getvalue()
    failed = [name.rpartition("test_")[2] for name in report.failures]
    assert failed == ["broken_triton.py", "crashes", "fails"] and "assert [2] == [3]" in saved
    assert re.search(
        r"^passed .*::test_passes\n4 of 4 tests: 1 passed, 2 failed, 1 sk", saved, re.M
    )


def test_it_finds_all_of_tritons_tests_without_the_core_or_other_packages():
    code = """if True:
        import sys
        missing = "boxconv._core cv2 matplotlib mlxtend PIL scipy skimage torchvision tqdm"
        sys.modules.update(dict.fromkeys(missing.split()))
        from benchmarks.gpu_check import __main__, suite
        print(*{name.partition("::")[0] for name in suite.collect(["tests/layer"])[0]})
    """
    files = subprocess.check_output([sys.executable, "-c", code], cwd=suite.ROOT, text=True)
    assert sorted(files.split()) == sorted(suite.FILES)


def test_a_graphs_time_is_that_of_one_call(monkeypatch):
    """On a stand-in for CUDA, whose clock a call moves on by 3 ms when it is replayed."""
    state = SimpleNamespace(now=0, captured=None)

    class Graph:
        def replay(self):
            state.now += 3 * len(self.calls)

    class Event(SimpleNamespace):
        def record(self):
            self.time = state.now

        def elapsed_time(self, end):
            return end.time - self.time

        synchronize = mock.Mock()

    @contextlib.contextmanager
    def capture(graph, stream):
        graph.calls = state.captured = []
        yield

    cuda = mock.MagicMock(CUDAGraph=Graph, Event=Event, graph=capture)
    monkeypatch.setattr(clocks, "torch", SimpleNamespace(cuda=cuda))
    monkeypatch.setattr(clocks, "time_once", lambda *_: clocks.GRAPH_SECONDS / 4.5)
    times = clocks.in_graphs({"call": lambda: state.captured.append(1)}, torch.device("cuda"))
    assert times == {"call": pytest.approx(3e-3)} and len(state.captured) == 4
