import contextlib

import pytest
import torch
from passes import whatever_it_gains

from boxconv import core
from boxconv.palette import kernels


@pytest.fixture
def small_maps():
    with contextlib.ExitStack() as patches:
        patches.enter_context(whatever_it_gains())
        yield patches


@pytest.fixture
def one_thread():
    """On a busy machine, threads that wait for each other make small steps many times slower."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(params=core.available())
def threads(request, monkeypatch):
    """Runs on each instruction set, and sets the number of threads that a job is split for."""
    monkeypatch.setattr(core, "isa", request.param)
    return lambda count: monkeypatch.setattr(kernels, "threads_for", lambda work: count)


@pytest.fixture
def fresh_dynamo():
    """It would share graphs between tests, and stop compiling a function after eight variants."""
    torch.compiler.reset()
    yield
    torch.compiler.reset()
