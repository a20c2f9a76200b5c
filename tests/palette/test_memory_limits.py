"""What a model keeps is bounded, and stays valid whatever happens to a call."""

import linecache
import os
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from passes import assert_same
from remembering import Residual, Twins, kept, noise, touched
from torch import nn

from boxconv.palette import costs
from boxconv.palette.acceleration import memory_of

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = noise(0)


@pytest.fixture(scope="module")
def one_frame():
    twins = Twins(Residual())
    twins(FRAME)
    return kept(twins.fast)


def test_the_size_counts_what_is_held(one_frame):
    positions = FRAME[0, 0].numel()
    tables = positions * (2 + 16 + 16) * 8
    assert tables + positions * 2 * 9 * 4 < one_frame < 3 * tables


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


def test_a_budget_too_small_for_a_frame_keeps_what_saves_most():
    torch.manual_seed(0)
    cheap_and_large, costly_and_small = nn.Conv2d(2, 128, 1), nn.Conv2d(128, 16, 3, padding=1)
    twins = Twins(nn.Sequential(cheap_and_large, costly_and_small).double(), 1_500_000)
    shares = [twins(touched(FRAME, i)) for i in range(8)]
    assert max(shares[2:]) < 0.1
    assert [step.work_left == step.work for step in twins.steps] == [True, False]


def test_steps_that_never_hit_stop_being_remembered():
    twins = Twins(Residual())
    for seed in range(costs.MISSES):
        twins(noise(seed))
    things = memory_of(twins.fast).kept.values()
    sizes = [thing.size() for thing in things]
    for seed in range(costs.MISSES, 20):
        twins(noise(seed))
        assert not any(twins.remembered())
    assert [thing.size() for thing in things] == sizes
    shares = [twins(touched(noise(19), i)) for i in range(3)]
    assert max(shares[1:]) < 0.1


def test_sources_that_push_each_other_out_stop_being_remembered(one_frame):
    twins, remembered = Twins(Residual(), 1.5 * one_frame), []
    for i in range(40):
        twins(noise(i % 2))
        remembered.append(any(twins.remembered()))
    assert all(remembered[: costs.MISSES]) and sum(remembered) < 12


def test_a_module_that_runs_twice_keeps_the_best_of_both_runs(one_frame):
    class Mirrored(Residual):
        def forward(self, x):
            return super().forward(x), super().forward(x.flip(3))

    twins = Twins(Mirrored(), 1.6 * one_frame)
    assert max([twins(FRAME) for _ in range(8)][3:]) < 0.7


def test_a_long_cycle_of_frames_is_learnt():
    twins = Twins(Residual())
    shares = [twins(noise(i % 10)) for i in range(30)]
    assert shares[20:] == [0] * 10


def test_only_the_layers_after_a_global_gate_rest():
    twins = Twins(Residual(lambda m, x: x * x.mean((2, 3), keepdim=True)))
    for i in range(costs.MISSES + 2):
        twins(touched(FRAME, i))
    assert twins.remembered() == [True, True, False, False]


def test_light_last_layers_rest_where_keeping_costs_more_than_it_saves():
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 128, 1), nn.Conv2d(128, 128, 3), nn.Conv2d(128, 2, 1), nn.Conv2d(2, 2, 3)
    twins, x = Twins(nn.Sequential(*layers).double()), FRAME.clone()
    for seed in range(costs.MISSES + 2):
        x[..., :12] = noise(seed + 1)[..., :12]
        twins(x)
    assert twins.remembered() == [True, True, False, False]
    assert [twins(x) for _ in range(2)][-1] == 0


@pytest.mark.parametrize(("changes", "wait"), [(costs.MISSES + 1, 12), (140, 34)])
def test_a_model_that_stops_changing_is_remembered_again(changes, wait):
    twins = Twins(Residual())
    for _ in range(changes):
        for model in twins:
            model.stem[0].weight.data += 0.01
        twins(FRAME)
    assert not any(twins.remembered())
    assert [twins(FRAME) for _ in range(wait)][-1] == 0


def test_many_calls_leave_no_trail():
    twins, counts = Twins(Residual(), 1 << 20), []
    frame = noise(0, 1, 2, 16, 16)
    for i in range(300):
        for model in twins:
            model.scale = 1 + i // 2
        frame = touched(frame, i)
        twins(frame)
        counts.append(len(memory_of(twins.fast).kept))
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
    assert any(twins(FRAME) == 0 for _ in range(140))  # together they may have crowded a table out


@torch.no_grad()
def test_an_interrupt_at_any_line_leaves_it_valid():
    small, choose = noise(0, 1, 2, 14, 14), random.Random(0)
    twins, interrupted = Twins(Residual(), 400_000), set()

    def trace(frame, event, _):
        nonlocal countdown
        if "memory" not in frame.f_code.co_filename.split(os.sep):
            return None
        # Python itself raises nothing between a block's last line and the release of its lock.
        if event == "line" and frame.f_lasti > 0 and not _leaves_a_block(frame):
            countdown -= 1
            if countdown == 0:
                interrupted.add(os.path.basename(frame.f_code.co_filename))
                raise KeyboardInterrupt
        return trace

    for i in range(150):
        x, countdown = touched(small + i // 2, i), choose.randrange(1, 2500)
        sys.settrace(trace)
        try:
            twins.fast(x)
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(None)
        twins(x)
    assert {"forgetting.py", "lasting.py", "kept.py", "store.py"} <= interrupted


def _leaves_a_block(frame):
    return linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip().startswith("with ")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_while_another_thread_holds_it():
    twins, holding, done = Twins(Residual()), threading.Event(), threading.Event()
    twins(FRAME)

    def hold():
        with memory_of(twins.fast).lock:
            holding.set()
            done.wait()

    (thread := threading.Thread(target=hold)).start()
    holding.wait()
    if (child := os.fork()) == 0:
        try:
            os._exit((twins(noise(1)), twins(noise(1))) != (1, 0))
        finally:
            os._exit(2)
    done.set()
    thread.join()
    assert os.waitpid(child, 0)[1] == 0
    assert twins(FRAME) == 0
