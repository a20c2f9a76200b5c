"""What the tests of the backend of `torch.compile` share."""

import contextlib
from collections import Counter
from unittest import mock

import torch

from boxconv.layer.dispatch import pooled
from boxconv.palette import inference, training
from boxconv.palette.compiled import backend, owners
from boxconv.palette.ops.convolution import Convolution


def compiled(model, dynamic=None, fullgraph=False, **options):
    settings = {"dynamic": dynamic, "fullgraph": fullgraph, "options": options}
    return torch.compile(model, backend="boxconv", **settings)


def memories():
    return [memory for own in owners.memories.values() for memory in own.values() if memory]


@contextlib.contextmanager
def counting():
    """Counts what runs inside. A profiler could not, as no call is replayed while one listens.

    The kind of each op counts its steps in replays, and with `True` those in single places.
    """
    counts, replaying = Counter(), []

    def spying(owner, name, note):
        function = getattr(owner, name)

        def spy(*args):
            with note(*args) or contextlib.nullcontext():
                return function(*args)

        return mock.patch.object(owner, name, spy)

    @contextlib.contextmanager
    def replay(*_):
        counts["replays"] += 1
        replaying.append(True)
        try:
            yield
        finally:
            replaying.pop()

    def step(step, nodes, places=None):
        counts[type(step.op), places is not None] += bool(replaying)
        if type(step.op) is Convolution:
            counts["whole" if places is None else "in places"] += 1

    def learning_step(step, nodes):
        counts["learned"] += type(step.op) is Convolution

    with (
        spying(backend.CompiledGraph, "_replay", replay),
        spying(inference, "output_of", step),
        spying(training, "result_of", learning_step),
        spying(pooled, "convolve_and_pool", lambda *_: counts.update(["pooled"])),
    ):
        yield counts
