"""Shortcuts that only some shapes take, and that random programs therefore seldom meet."""

import pytest
import torch
import torch.nn.functional as F
from passes import assert_same, flat, logged, refusals, seen

from boxconv.palette import kernels
from boxconv.palette.kernels import Slide

pytestmark = pytest.mark.usefixtures("small_maps")


def as_map(x):
    return F.conv2d(seen(x), torch.eye(x.shape[1], dtype=x.dtype)[:, :, None, None])


def assert_stays_compressed_and_agrees(run):
    found, steps = logged(run)
    assert steps and not refusals(steps)
    assert_same(found, run())


PHASES = torch.tensor([[[[9.0, 1], [1, 1]]]], dtype=torch.float64)
WITHOUT_THE_CORNER = {
    "crop": lambda x: x[:, :, 1:],
    "pad": lambda x: F.pad(x, (1, 1, -1, 0)),
    "transposed": lambda x: F.conv_transpose2d(x, PHASES, stride=2, padding=1),
    "resize": lambda x: F.interpolate(x, (4, 16), mode="nearest-exact"),
}


@pytest.mark.parametrize("name", WITHOUT_THE_CORNER)
def test_a_single_sample_loses_the_entries_that_it_no_longer_holds(name):
    """A batch would lose them anyway, as its samples are told apart."""
    x = flat(1, 1, 8, 8)
    x[..., 0, 0] = 1000
    assert_stays_compressed_and_agrees(lambda: WITHOUT_THE_CORNER[name](as_map(x)).amax((2, 3)))


@pytest.mark.parametrize(
    "options", [{}, {"padding": (0, 1)}, {"padding": (1, 0)}, {"divisor_override": 3}]
)
def test_a_pool_as_large_as_the_map(options):
    x = flat(2, 3, 6, 7)
    assert_stays_compressed_and_agrees(lambda: F.avg_pool2d(as_map(x), (6, 7), **options))


def test_a_padded_convolution_to_few_outputs():
    x, layer = flat(2, 8, 9, 10), torch.nn.Conv2d(8, 2, 3, padding=1).double()
    assert_stays_compressed_and_agrees(lambda: layer(as_map(x)))


def test_a_column_that_tells_all_entries_apart_is_still_broadcast():
    x, column = torch.ones(1, 2, 6, 7), torch.randn(6, 1)
    assert_stays_compressed_and_agrees(lambda: as_map(x) + column)


@torch.no_grad()
def test_joined_maps_are_convolved_as_they_were_when_joined():
    x, layer = flat(1, 2, 1, 10), torch.nn.Conv2d(5, 3, 3, padding=1).double()

    def run():
        skip, ramp = as_map(x), torch.arange(10.0, dtype=x.dtype)
        joined = torch.cat([skip, as_map(x.flip(3)), ramp.view(1, 1, 1, 10)], 1)
        skip.mul_(2)
        ramp.neg_()
        return layer(joined)

    assert_stays_compressed_and_agrees(run)


@pytest.mark.parametrize("period", [1, 2, 3])
def test_long_stripes_are_numbered(period):
    words = (torch.arange(200, dtype=torch.int32) % period).repeat(1, 1, 4, 1)
    assert torch.equal(kernels.number(words, Slide(4), Slide(200), period)[0], words[0])


@pytest.mark.parametrize("channels", [1, 3])
def test_the_sum_for_a_background_does_not_drift(channels):
    rows, ids = torch.full((2**16, channels), 0.1), torch.zeros(2**16, dtype=torch.int32)
    torch.testing.assert_close(kernels.sum_by_id(rows, ids, 1), rows[:1] * 2**16)
