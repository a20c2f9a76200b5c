import contextlib

import pytest
from passes import whatever_it_gains


@pytest.fixture
def small_maps():
    with contextlib.ExitStack() as patches:
        patches.enter_context(whatever_it_gains())
        yield patches
