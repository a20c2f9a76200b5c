"""Random programs give what torch gives, and between them take every way."""

from collections import Counter

import programs
import pytest
import streams
from operations import COMPRESSED

pytestmark = pytest.mark.usefixtures("one_thread")
NAMES = {operation.__name__ for operation in COMPRESSED}


def test_inference():
    counts = sum(map(programs.check, range(250)), Counter())
    assert all(counts[name] >= 15 for name in NAMES), counts
    for way in "by window", "by tile", "by tap", "depthwise":
        assert counts[way, "numbered"] and counts[way, "unnumbered"], way
    assert counts["by entry", "numbered"] and counts["by torch", "unnumbered"]
    # What the real costs made of the inputs.
    assert counts["flat", "numbered"] and counts["repeats", "numbered"]
    assert counts["noise", "unnumbered"] and counts["half noise", "unnumbered"]


def test_training():
    counts = sum((programs.check(seed, True) for seed in range(180)), Counter())
    assert all(counts[name] >= 15 for name in NAMES - {"bilinear"}), counts
    assert all(counts[way, "numbered"] for way in ("by window", "by entry", "depthwise")), counts


def test_streams_with_a_memory():
    counts = sum(map(streams.check, range(50)), Counter())
    for name in "partly new", "resting", "free repeats", "repeats that forgot", "edits":
        assert counts[name] >= 8, counts
