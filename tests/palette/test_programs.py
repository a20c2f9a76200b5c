"""Random programs give what torch gives, and between them take every way."""

from collections import Counter

import programs
import pytest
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
    assert counts["gradients compared"] >= 130, {
        k: n for k, n in counts.items() if "gradients" in k
    }


@pytest.mark.parametrize(("training", "count"), [(False, 60), (True, 30)])
def test_with_nothing_patched_and_nobody_listening(training, count):
    seeds = range(1000, 1000 + count)
    counts = sum((programs.check(seed, training, as_users_do=True) for seed in seeds), Counter())
    assert counts["maps"] >= count / 3
    assert counts["gradients compared"] >= training * count * 2 / 3
