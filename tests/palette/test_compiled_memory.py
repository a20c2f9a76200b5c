"""What a compiled model keeps: whose it is, its bound, and threads, forks and interrupts."""

import contextlib
import copy
import gc
import os
import signal
import sys
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from compiling import compiled, counting, memories
from passes import assert_same
from remembering import PLENTY, Residual, noise, touched
from torch import nn

import boxconv
from boxconv.palette import workspace
from boxconv.palette.compiled import owners

pytestmark = pytest.mark.usefixtures("one_thread", "fresh_dynamo")
FRAME = noise(0)
FAINT = FRAME + 1e-4 * noise(1)


@pytest.fixture(autouse=True)
def no_gradients():
    gc.collect()
    with torch.no_grad():
        yield


def work_of(model, plain, x):
    """The convolutions that were computed whole, and those that were in single places."""
    with counting() as counts:
        assert_same(model(x), plain(x))
    return counts["whole"], counts["in places"]


def with_a_break(m, x):
    torch._dynamo.graph_break()
    return x


def test_only_what_changed_is_computed():
    model = compiled(plain := Residual(), memory=PLENTY)
    frames = FRAME, FRAME, touched(FRAME, 1)
    assert [work_of(model, plain, x) for x in frames] == [(4, 0), (0, 0), (0, 4)]


def test_an_accelerated_model_keeps_its_memory_unless_it_is_given_options():
    plain = Residual()
    accelerated = boxconv.accelerate(copy.deepcopy(plain), memory=PLENTY)
    for options, again in ({}, 0), ({"memory": 0}, 4):
        model = compiled(accelerated, **options)
        assert [work_of(model, plain, FRAME) for _ in range(2)][1] == (again, 0)


def by_function(first, second, **options):
    run = compiled(lambda x, model: model(x), **options)
    return lambda x: run(x, first), lambda x: run(x, second)


def after_another_model(first, second, **options):
    run, other = compiled(lambda other, model, x: model(x), **options), nn.Identity()
    second.stem = first.stem
    return lambda x: run(other, first, x), lambda x: run(other, second, x)


def in_place(first, second, **options):
    for model in first, second:
        model.compile(backend="boxconv", options=options)
    return first, second


WAYS = {
    "modules": lambda *models, **options: [compiled(m, **options) for m in models],
    "one module twice": lambda model, _, **options: [compiled(model, **options) for _ in "ab"],
    "methods": lambda *models, **options: [compiled(m.forward, **options) for m in models],
    "in place": in_place,
    "one function": by_function,
    "a second argument": after_another_model,
}


@pytest.mark.parametrize("way", WAYS)
def test_two_models_of_one_class_never_share_a_memory(way):
    plain = Residual()
    first, second = WAYS[way](Residual(), Residual(), memory=PLENTY, tolerance=0.2)
    first(FRAME)
    assert work_of(second, plain, FAINT) == (4, 0)
    held = first(FRAME)
    assert torch.equal(first(FAINT), held) and not torch.equal(second(FRAME), held)


@pytest.mark.parametrize("budget", [400_000, 1_000_000])
def test_one_bound_holds_for_all_of_a_models_graphs_and_sizes(budget):
    model = compiled(plain := Residual(with_a_break), memory=budget)
    for i in range(6):
        work_of(model, plain, touched(FRAME, i)[..., : 52 - i // 2])
        (memory,) = memories()
        assert 0 < memory.size() <= budget


CALLS = {
    "module": lambda model, **options: compiled(model, **options),
    "function": lambda model, **options: compiled(lambda *args: model(*args), **options),
    "second argument": lambda model, **options: partial(
        compiled(lambda _, own, *args: own(*args), **options), nn.Identity(), model
    ),
}


class Broken(nn.Module):
    """Three graphs, of which the first and the last have no convolution."""

    def __init__(self):
        super().__init__()
        self.before, self.after = nn.PReLU(init=2).double(), nn.PReLU().double()
        self.layers = Residual()

    def forward(self, x, gain):
        x = self.before(-x)
        torch._dynamo.graph_break()
        x = self.layers(x)
        torch._dynamo.graph_break()
        return self.after(x) * gain


@pytest.mark.parametrize("call", CALLS)
def test_a_changed_weight_is_not_tolerated_behind_a_graph_break(call):
    model = CALLS[call](plain := Broken(), memory=PLENTY, tolerance=0.2)
    held = [model(FRAME, 1) for _ in range(2)][1]
    assert torch.equal(model(FAINT, 1), held)
    plain.before.weight.mul_(1.0001)
    assert_same(model(FRAME, 1), plain(FRAME, 1))


@pytest.mark.parametrize("learner", ["weight", "argument"])
@pytest.mark.parametrize("call", CALLS)
def test_a_call_that_needs_gradients_is_exact(call, learner):
    plain, gain = Broken().eval().requires_grad_(False), torch.ones(1)
    (plain.after.weight if learner == "weight" else gain).requires_grad_()
    model = CALLS[call](plain, memory=PLENTY, tolerance=0.2)
    with torch.enable_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in FRAME, FAINT, FRAME, FAINT:
            assert_same(model(x, gain), plain(x, gain))
    assert call != "module" or any("gradients on" in str(own.message) for own in caught)


def test_a_dict_of_options_may_be_changed_and_used_again():
    options = {"memory": PLENTY}
    for options["tolerance"] in 0.2, 0, 0.2:
        model = torch.compile(Residual(), backend="boxconv", options=options)
        assert torch.equal(model(FRAME), model(FAINT)) == bool(options["tolerance"])


@pytest.mark.parametrize("make", [Residual, lambda: Residual().head[1:]])
def test_a_dropped_model_takes_all_that_it_kept_with_it(make):
    model = compiled(make(), memory=PLENTY)
    x = noise(0, 1, next(model.parameters()).shape[1], 30, 30)
    model(x), model(x)
    (own,) = (own for table in owners._workspaces.values() for own in table.values())
    things = [weakref.ref(thing) for thing in (own, *memories(), *model.parameters())]
    del model, own
    gc.collect()
    assert len(things) > 2 and not any(thing() is not None for thing in things)


def test_copies_of_old_weights_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(workspace, "_SPARE_OPERANDS", 2**16)
    made, copy_of = [], workspace._copy
    monkeypatch.setattr(
        workspace, "_copy", lambda x: (own := copy_of(x), made.append(weakref.ref(own)))[0]
    )
    model = compiled(plain := nn.Conv2d(2, 64, 5, bias=False).double())  # of 25 kB
    for _ in range(30):
        plain.weight.add_(1)
        assert work_of(model, plain, FRAME) == (1, 0)
    assert len(made) == 30 and sum(own() is not None for own in made) <= 4


def test_threads_share_a_model():
    model = compiled(plain := Residual(), memory=PLENTY)
    model(FRAME)

    @torch.no_grad()
    def watch(source):
        for i in range(10):
            x = touched(noise(source + i // 4), i)
            assert_same(model(x), plain(x))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool, counting() as counts:
            list(pool.map(watch, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert counts["replays"] >= 30 and counts["in places"]


def test_an_interrupt_at_any_line_of_a_replay_leaves_it_valid():
    model, interrupted = compiled(plain := Residual(), memory=PLENTY), set()
    small = noise(0, 1, 2, 20, 20)
    x, struck = touched(small, 3), True

    def trace(frame, event, _):
        nonlocal struck
        if "boxconv/palette" not in frame.f_code.co_filename:
            return None
        if (
            event == "line"
            and (line := (frame.f_code.co_filename, frame.f_lineno)) not in interrupted
        ):
            interrupted.add(line)
            struck = True
            raise KeyboardInterrupt
        return trace

    while struck:
        model(small)
        struck = False
        sys.settrace(trace)
        try:
            with contextlib.suppress(KeyboardInterrupt):
                model(x)
        finally:
            sys.settrace(None)
        assert_same(model(x), plain(x))
    names = {os.path.basename(name) for name, _ in interrupted}
    assert {"backend.py", "replay.py", "program.py", "run.py", "kept.py"} <= names


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_while_another_thread_replays():
    model = compiled(plain := Residual(), memory=PLENTY)
    model(FRAME)
    inside, done, x = threading.Event(), threading.Event(), touched(FRAME, 1)

    def pause(frame, event, _):
        if event == "call" and frame.f_code.co_name == "_bring_up_to_date":
            inside.set(), done.wait()

    @torch.no_grad()
    def call():
        sys.setprofile(pause)
        model(x)

    (thread := threading.Thread(target=call, daemon=True)).start()
    assert inside.wait(60)
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL), signal.alarm(60)
            os._exit([work_of(model, plain, x) for _ in range(2)] != [(4, 0), (0, 0)])
        finally:
            os._exit(2)
    done.set(), thread.join()
    assert os.waitpid(child, 0)[1] == 0
