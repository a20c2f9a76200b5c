"""What a model keeps is bounded, and stays valid whatever happens to a call."""

import contextlib
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from passes import assert_same
from remembering import Residual, Twins, kept, noise, touched
from torch import nn

import boxconv
from boxconv.palette.acceleration import memory_of

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = noise(0)
MEMORY_FOLDER = os.path.join("boxconv", "palette", "memory", "")


@pytest.fixture(scope="module")
def one_frame():
    twins = Twins(Residual())
    twins(FRAME)
    return kept(twins.fast)


def test_the_size_counts_what_is_held(one_frame):
    positions = FRAME[0, 0].numel()
    tables = positions * (2 + 16 + 16) * 8
    assert tables + FRAME.nbytes < one_frame < 2 * tables


def test_what_was_used_least_lately_goes_first(one_frame):
    twins = Twins(Residual(), 6 * one_frame)
    for seed in range(1, 12):
        twins(noise(seed))
        assert twins(FRAME) == (seed == 1)
    assert twins(noise(11)) == twins(noise(10)) == 0
    assert twins(noise(1)) == 1


@pytest.mark.parametrize("memory", [1, 5000, 200_000])
def test_any_budget_holds(memory):
    twins = Twins(Residual(), memory)
    assert all(twins(touched(FRAME, i)) > 0.5 for i in range(6))


def test_a_budget_too_small_for_a_frame_keeps_its_first_steps(one_frame):
    twins = Twins(Residual(), 0.85 * one_frame)
    for i in range(4):
        twins(touched(FRAME, i))
    first, second, *_, last = twins.computed()
    assert max(first, second) < 0.1 and last == 1


def test_unrelated_frames_do_not_delay_the_next_hit(one_frame):
    twins = Twins(Residual(), 3 * one_frame)
    assert all(twins(noise(seed)) == 1 for seed in range(20))
    assert twins(touched(noise(19), 0)) < 0.1


@pytest.mark.parametrize(("frames", "most"), [(1.6, 0.7), (2, 0)])
def test_a_module_that_runs_twice_keeps_what_fits_of_both_runs(one_frame, frames, most):
    class Mirrored(Residual):
        def forward(self, x):
            return super().forward(x), super().forward(x.flip(3))

    twins = Twins(Mirrored(), frames * one_frame)
    assert max([twins(FRAME) for _ in range(5)][1:]) <= most


def test_a_long_cycle_of_frames_is_learnt():
    twins = Twins(Residual())
    shares = [twins(noise(i % 10)) for i in range(30)]
    assert shares[20:] == [0] * 10


def test_only_the_layers_after_a_global_gate_are_computed_whole():
    twins = Twins(Residual(lambda m, x: x * x.mean((2, 3), keepdim=True)))
    twins(FRAME), twins(touched(FRAME, 1))
    assert [share == 1 for share in twins.computed()] == [False, False, True, True]


@pytest.mark.parametrize("layer", ["stem", "block"])
def test_a_model_that_stops_changing_is_remembered_at_once(one_frame, layer):
    twins = Twins(Residual(), 1.2 * one_frame)
    for _ in range(8):
        for model in twins:
            getattr(model, layer)[0].weight.data += 0.01
        assert twins(FRAME) > 0.5
    assert twins(FRAME) == 0


def test_many_calls_leave_no_trail():
    twins, counts = Twins(Residual(), 1 << 20), []
    frame = noise(0, 1, 2, 16, 16)
    for i in range(300):
        for model in twins:
            model.scale = 1 + i // 2
        frame = touched(frame, i)
        twins(frame)
        counts.append(sum(len(own.steps) + 1 for own in memory_of(twins.fast).frames))
    assert max(counts[150:]) <= max(counts[:150]) + 20


def test_threads_share_a_model(one_frame):
    twins = Twins(Residual(), 3 * one_frame)

    @torch.no_grad()
    def watch(source):
        for i in range(12):
            x = touched(noise(source + i // 4), i)
            assert_same(twins.fast(x), twins.plain(x))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(watch, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert (twins(FRAME), twins(FRAME))[1] == 0


class Short(Residual):
    def __init__(self):
        super().__init__()
        self.stem, self.block, self.head = self.stem[0], nn.Identity(), nn.MaxPool2d(2)


class Catching(Short):
    """It goes on after an interrupt, so the call ends well and returns its frames."""

    def forward(self, x):
        with contextlib.suppress(KeyboardInterrupt):
            return super().forward(x).numpy()


@pytest.mark.parametrize("make", [Short, Catching])
@torch.no_grad()
def test_an_interrupt_at_any_line_leaves_it_valid(make):
    small, plain, interrupted = noise(0, 1, 2, 20, 20), Short(), set()
    model = boxconv.accelerate(make(), memory=200_000)

    def trace(frame, event, _):
        nonlocal struck
        _, is_ours, name = frame.f_code.co_filename.partition(MEMORY_FOLDER)
        if not is_ours or frame.f_code.co_name == "__del__":
            return None
        if event == "line" and (line := (name, frame.f_lineno, change)) not in interrupted:
            interrupted.add(line)
            struck = True
            raise KeyboardInterrupt
        return trace

    for change in touched, lambda x, i: x + 0.01, lambda x, i: x + i:  # a few, all, another scene
        x, struck = change(small, 3), True
        expected = plain(x)
        while struck:
            memory_of(model).evict_to(0)
            model(small)
            struck = False
            sys.settrace(trace)
            try:
                with contextlib.suppress(KeyboardInterrupt):
                    model(x)
            finally:
                sys.settrace(None)
            assert (torch.as_tensor(model(x)) - expected).abs().max() < 1e-12
    assert {"frames.py", "kept.py", "kernels.py", "updating.py"} == {x[0] for x in interrupted}


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("function", ["update", "evict_to", "_keep"])
def test_a_fork_while_another_thread_is_inside(function):
    twins, inside, done = Twins(Residual()), threading.Event(), threading.Event()
    twins(FRAME)
    x = noise(2) if function == "_keep" else touched(FRAME, 1)

    def pause(frame, event, _):
        code = frame.f_code
        if event == "call" and code.co_name == function and MEMORY_FOLDER in code.co_filename:
            inside.set()
            done.wait()

    @torch.no_grad()
    def call():
        sys.setprofile(pause)
        twins.fast(x)

    (thread := threading.Thread(target=call, daemon=True)).start()
    assert inside.wait(60)
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)
            os._exit((twins(x), twins(x), twins(noise(1)))[1:] != (0, 1))
        finally:
            os._exit(2)
    done.set()
    thread.join()
    assert os.waitpid(child, 0)[1] == 0
    assert twins(x) == 0
