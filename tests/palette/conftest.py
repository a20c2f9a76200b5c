import contextlib

import pytest
import torch
from passes import whatever_it_gains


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
