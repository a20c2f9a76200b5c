"""Random programs over random streams give what torch gives, and update every kind of op."""

from collections import Counter

import pytest
import streams
import torch.nn.functional as F
from remembering import Residual, Twins, noise, touched

from boxconv.palette.op import Op

pytestmark = pytest.mark.usefixtures("one_thread")


def subclasses(kind):
    return {x for child in kind.__subclasses__() for x in (child, *subclasses(child))}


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
    leaves = {kind for kind in subclasses(Op) if not kind.__subclasses__()}
    local = {kind for kind in leaves if kind.run_at is not Op.run_at}
    assert not local - counts.keys()
