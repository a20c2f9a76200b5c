import dataclasses
import gc
import importlib.util
import os

import pytest
import torch

# Triton reads this as its kernels are defined. With a GPU, the same tests run on it.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["MPLBACKEND"] = "agg"

from contract import Backend, core_backends
from pretend_gpu import enlarge_blocks, hold_triton_to

from boxconv import core, functional
from boxconv.layer.backends import cpu, samples, windows
from boxconv.layer.choice import costs, work


def pytest_collection_finish():
    gc.freeze()  # or each `gc.collect()` would walk all of torch and of the collected tests


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)  # the workers already fill the cores


@pytest.fixture
def fresh_costs():
    """For a test that changes the cost model, whose answers are remembered."""

    def forget():
        costs.costs_of.cache_clear()
        functional._remembered.cache_clear()

    forget()
    yield
    forget()


@pytest.fixture
def without_samples(fresh_costs, monkeypatch):
    """Keeps the plain sum over samples out, so that small inputs reach the impulses."""
    monkeypatch.setattr(work, "MOST_TAPS", 0)
    _check_each_plan(monkeypatch, "samples", lambda call: False)


@pytest.fixture
def only_tiles(without_samples, monkeypatch):
    """Keeps the impulses by windows out too."""
    monkeypatch.setattr(windows, "takes", lambda *_: False)


@pytest.fixture
def only_samples(fresh_costs, monkeypatch):
    """Has the plain sum over samples compute every output and gradient that it can."""
    plan = costs.plan_by_samples
    monkeypatch.setattr(costs, "plan_by_samples", lambda *a: plan(*a)._replace(fixed=1, ceiling=1))
    monkeypatch.setattr(work, "MOST_PACKED", 2**40)

    def applies(call):
        short = call.weight[0].numel() <= samples.MOST_TAPS
        return short and call.degree == 0 and call.dtype.itemsize >= 4

    _check_each_plan(monkeypatch, "samples", applies)


@pytest.fixture
def only_windows(without_samples, monkeypatch):
    """Has the impulses by windows compute every call that they can."""
    plan = costs.plan

    def cheapest(work, method, *rest):
        found = plan(work, method, *rest)
        return found._replace(fixed=1, per_density=1) if method == "windows" else found

    def applies(call):
        return call.degree == 0 and windows.takes(call.weight.shape, call.geometry)

    monkeypatch.setattr(costs, "plan", cheapest)
    _check_each_plan(monkeypatch, "windows", applies)


def _check_each_plan(monkeypatch, method, should_take_it):
    run = cpu.run

    def checked(call, planned):
        assert (planned.plan.method == method) == should_take_it(call)
        return run(call, planned)

    monkeypatch.setattr(cpu, "run", checked)


def _backend_fixture(names):
    @pytest.fixture(params=names)
    def fixture(request, monkeypatch):
        name, *variant = request.param.split("-")
        if name == "cpu":
            assert core.load_error is None
            monkeypatch.setattr(core, "isa", variant[0])
            request.getfixturevalue(f"only_{variant[1]}")
        if name == "triton":
            pytest.importorskip("triton")
            request.getfixturevalue("large_blocks")
            hold_triton_to(request, variant[0])
        return Backend(name, *variant[1:])

    return fixture


@pytest.fixture
def large_blocks(request):
    """For the interpreter's sake. test_triton.py also runs the real blocks and tiles."""
    enlarge_blocks(request)


_BY_TILES, _BY_WINDOWS, _BY_SAMPLES = map(core_backends, ("tiles", "windows", "samples"))
_CORE = [*_BY_TILES, *_BY_WINDOWS, *_BY_SAMPLES]
# In the interpreter, test_triton.py alone holds Triton to its plain sum.
_TRITON = ["triton-impulses"] + ["triton-direct"] * (not Backend("triton").interpreted)
backend = _backend_fixture([*_CORE, "reference", *_TRITON])
full_backend = _backend_fixture([*_CORE, "reference"])
core_backend = _backend_fixture(_BY_TILES)
windows_backend = _backend_fixture(_BY_WINDOWS)
samples_backend = _backend_fixture(_BY_SAMPLES)


@pytest.fixture(scope="session", autouse=True)
def _quicker_interpreter():
    """Triton's interpreter patches its language at each helper call; once a launch will do.

    It also works out whether each 32-bit sum overflows, and then ignores the answer.
    """
    if "TRITON_INTERPRET" not in os.environ or not importlib.util.find_spec("triton"):
        return
    from triton.runtime import interpreter

    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    patched, launch = set(), interpreter.GridExecutor.__call__
    call = interpreter.InterpretedFunction.__call__

    def launch_afresh(self, *args, **kwargs):
        patched.clear()
        return launch(self, *args, **kwargs)

    def call_helper(self, *args, **kwargs):
        if self.fn.__module__ in patched:
            return self.rewrite()(*args, **kwargs)
        patched.add(self.fn.__module__)
        return call(self, *args, **kwargs)

    interpreter.GridExecutor.__call__ = launch_afresh
    interpreter.InterpretedFunction.__call__ = call_helper
