"""`report` on a model with a memory."""

import pickle
import sys
import threading

import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import boxconv
from boxconv.palette import profiling
from boxconv.palette.acceleration import memory_of
from boxconv.tools import reporting
from boxconv.tools.steps import trace
from boxconv.tools.timing import Timing

FRAME = torch.rand(1, 2, 48, 64, generator=torch.Generator().manual_seed(0))
EDITED = FRAME.index_fill(3, torch.tensor(20), 0).where(torch.arange(48)[:, None] == 30, FRAME)


@pytest.fixture
def timed(monkeypatch):
    """The steps of the calls that are timed."""
    steps = []

    def time_in_turns(rivals, *_):
        with profiling.listening(steps.append):
            for rival in [*rivals.values()] * 2:
                rival()
        return dict.fromkeys(rivals, Timing(1, 0))

    monkeypatch.setattr(reporting, "time_in_turns", time_in_turns)
    return steps


@pytest.fixture
def model():
    layers = nn.Conv2d(2, 32, 3, padding=1), nn.ReLU(), nn.Conv2d(32, 32, 3, padding=1)
    model = boxconv.accelerate(nn.Sequential(*layers).requires_grad_(False), memory=2**26)
    model(FRAME)
    return model


def test_it_tells_what_is_new_and_draws_it(model, timed):
    report = boxconv.report(model, EDITED)
    assert report.share_left == 1 and 9 / 3072 < report.share_new < 25 / 3072
    assert f"{report.share_new:.1%} of the work is new" in str(report)
    expected = torch.zeros(48, 64, dtype=torch.bool)
    expected[28:33, 18:23] = True
    assert torch.equal(report.memory_steps[-1].new[0], expected)
    ax = boxconv.draw(report.memory_steps[-1], Figure().subplots())
    assert (ax.images[0].get_array()[..., 1] < 0.5).tolist() == expected.tolist()
    assert pickle.loads(pickle.dumps(report)).share_new == report.share_new
    assert boxconv.report(model, FRAME).share_new == 0


def test_it_times_no_repeat(model, timed):
    boxconv.report(model, FRAME)
    products = [step for step in timed if step.work]
    assert products and all(step.work_left == step.work for step in products)


def test_it_leaves_the_memory_as_it_was(model, timed):
    def state():
        results = [x for frame in memory.frames for x in (frame.source, *frame.steps.values())]
        return [(x.serial, x.version, x.palette.table.tolist()) for x in results], memory.size()

    memory = memory_of(model)
    before, first = state(), boxconv.report(model, EDITED)
    assert memory_of(model) is memory and state() == before
    assert boxconv.report(model, EDITED).share_new == first.share_new > 0


def test_it_may_run_beside_callers(model, timed):
    expected, done, outcomes = boxconv.revert(pickle.loads(pickle.dumps(model))), [], []

    def serve():
        while not done:
            for x in FRAME, EDITED:
                try:
                    outcomes.append(torch.allclose(model(x), expected(x), atol=1e-5))
                except Exception as error:
                    outcomes.append(error)

    def inspect():
        done.extend([boxconv.report(model, FRAME) for _ in range(3)])

    threads = [threading.Thread(target=f, daemon=True) for f in (serve, serve, inspect)]
    memory, interval = memory_of(model), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        [thread.start() for thread in threads]
        threads[-1].join(120)
    finally:
        done.append(None)
        sys.setswitchinterval(interval)
    [thread.join(60) for thread in threads]
    assert len(done) == 4 and not any(thread.is_alive() for thread in threads)
    assert set(outcomes) == {True} and memory_of(model) is memory


def test_a_model_without_one_has_no_such_figures(model, timed):
    report = boxconv.report(boxconv.accelerate(model, memory=0), FRAME)
    assert report.share_new is None and not report.memory_steps and "memory" not in str(report)


def test_another_threads_call_does_not_rename_the_steps(model):
    inside, may_leave = threading.Event(), threading.Event()

    def take_turns(*_):  # the other call begins before the trace, and ends within its last layer
        if threading.current_thread() is other:
            inside.set()
            may_leave.wait(60)
        else:
            may_leave.set()
            other.join(60)

    model[2].register_forward_pre_hook(take_turns)
    other = threading.Thread(target=model, args=(FRAME,), daemon=True)
    other.start()
    assert inside.wait(60)
    assert [step.name for step in trace(model, lambda: model(EDITED))] == ["0", "2"]
