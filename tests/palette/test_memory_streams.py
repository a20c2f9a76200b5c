"""Random programs over random streams give what torch gives, and update every kind of op."""

from collections import Counter

import pytest
import streams
import torch.nn.functional as F
from remembering import Residual, Twins, noise, touched

from boxconv.palette import inference

pytestmark = pytest.mark.usefixtures("one_thread")


def with_rare_ops(factor):
    """Those that random programs seldom hold."""

    def between(m, x):
        shuffled = F.pixel_unshuffle(x[:, : 16 // factor**2], factor)
        means = F.avg_pool2d(x.detach().relu(), factor + 1, factor, 1, count_include_pad=False)
        return shuffled + means

    return Twins(Residual(between))


def test_streams_with_a_memory():
    counts = sum(map(streams.check, range(30)), Counter())
    for name in "partly new", "free repeats", "repeats that forgot", "edits":
        assert counts[name] >= 8, counts
    with streams.counting_updates(counts):
        for twins in map(with_rare_ops, (2, 4)):
            for i in range(5):
                twins(touched(noise(0), i))
    assert all(counts[kind] for kind in inference.OF_KIND if kind.is_local), counts
