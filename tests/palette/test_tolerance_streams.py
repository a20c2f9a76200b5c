"""Random programs over noisy streams: the bound holds at each step of each frame."""

import random
import warnings
from collections import Counter

import pytest
import torch
from bounds import checking_bounds
from passes import Calling
from programs import Kind
from streams import EditedProgram, costs_of, first_frame
from torch.utils._pytree import tree_leaves

import boxconv

pytestmark = pytest.mark.usefixtures("one_thread")


def noisy_stream(seed, kind, length):
    choose, generator = random.Random(f"noisy {seed}"), torch.Generator().manual_seed(seed)
    scene = first_frame(seed, kind).clone()
    for _ in range(length):
        event = choose.choice(["still", "patch", "patch", "fade", "dim", "cut", "black", "spoilt"])
        top, left = map(choose.randrange, scene.shape[2:])
        if event == "patch":
            scene[-1, :, top : top + 3, left : left + 3] = choose.gauss(0, 2)
        elif event in ("fade", "dim"):
            scene[-1] *= 0.93 if event == "fade" else 0.6
        elif event == "cut":
            scene = scene.flip(2)
        noise = torch.randn(scene.shape, generator=generator, dtype=scene.dtype)
        x = scene + noise * choose.choice([0, 0.01, 0.03, 0.1])
        if event == "spoilt":
            x[0, 0, top, left] = choose.choice([torch.nan, torch.inf, -torch.inf])
        yield torch.zeros_like(x) if event == "black" else x


@torch.no_grad()
def outputs(seed, length, **settings):
    # In float32, rounding would carry some value across the jump of a threshold.
    kind = Kind.of(seed, training=False)._replace(values="usual", dtype=torch.float64)
    model, found = boxconv.accelerate(Calling(), memory=2**28, **settings), []
    with warnings.catch_warnings(), costs_of(kind):
        warnings.simplefilter("ignore")
        for x in noisy_stream(seed, kind, length):
            torch.manual_seed(seed)
            found += tree_leaves(model(EditedProgram(seed, kind, x, []).run))
    return [x for x in found if isinstance(x, torch.Tensor)]


def check(seed):
    tolerance = random.Random(seed).choice([0.02, 0.1, 0.2, 0.5])
    with checking_bounds(tolerance) as counts:
        try:
            outputs(seed, 8, tolerance=tolerance)
        except AssertionError as error:
            raise AssertionError(f"check({seed}): {error}") from error
    return counts


def test_each_step_is_within_the_tolerance_of_what_its_kept_inputs_give():
    counts = sum(map(check, range(30)), Counter())
    assert counts["inputs"] >= 30 and counts["steps"] >= 100, counts


@pytest.mark.parametrize("seed", range(8))
def test_a_tolerance_of_0_gives_the_bits_that_none_gives(seed):
    with checking_bounds(0) as counts:
        found = outputs(seed, 5, tolerance=0)
    for a, b in zip(found, outputs(seed, 5), strict=True):
        assert a.numpy().tobytes() == b.numpy().tobytes()
    assert not +counts
