"""The random programs and streams, through the backend of `torch.compile`."""

from collections import Counter

import graphs
import pytest

from boxconv.palette.inference import OF_KIND

pytestmark = pytest.mark.usefixtures("one_thread")


def counts_of(seeds, **settings):
    return sum((graphs.check(seed, **settings) for seed in seeds), Counter())


def test_inference_with_and_without_a_memory():
    counts = counts_of(range(70))
    assert counts["replays"] >= 0.6 * counts["compared"] == 0.6 * 350
    assert all(counts[kind, False] for kind in OF_KIND), counts
    assert sum(bool(counts[kind, True]) for kind in OF_KIND) >= 8, counts


def test_each_step_of_a_replay_is_within_the_tolerance():
    counts = counts_of(range(15), tolerance=0.1)
    assert counts["replays"] >= 40 and counts["inputs"] >= 30 and counts["steps"] >= 50, counts


def test_training():
    counts = counts_of(range(30), training=True, calls=2)
    assert counts["compared"] >= 45 and counts["learned"] >= 40, counts


def test_through_dynamo_as_many_steps_are_ours():
    seeds = range(100, 110)
    assert counts_of(seeds, through_dynamo=True, calls=2) == counts_of(seeds, calls=2)
