"""Asserts a tolerance's bound at each step of the calls that run inside."""

import contextlib
from collections import Counter
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F

from boxconv.palette import inference, run
from boxconv.palette.entry import recording


def regions_of(shape):
    """The number of each position's region: up to four along an axis, and none under four long."""
    samples, height, width = shape
    down, across = (min(max(side // 4, 1), 4) for side in (height, width))
    y, x = np.arange(height)[:, None] * down // height, np.arange(width) * across // width
    return (np.arange(samples)[:, None, None] * down + y) * across + x


def squared_spreads(x):
    """Of each sample of (N, C, H, W) pixels, without the vectors that are not finite."""
    spreads = []
    for sample in x.double().flatten(2):
        finite = sample[:, sample.isfinite().all(0)]
        centre = finite.mean(1, keepdim=True) if sample.shape[1] > 1 else 0
        spreads.append((finite - centre).square().sum() / max(finite.shape[1], 1))
    return torch.stack(spreads)[:, None, None, None]


def assert_within(kept, exact, tolerance, box=1):
    """Gives whether anything was held back, beyond rounding."""
    share = 1e-10 if exact.dtype == torch.float64 else 1e-4
    kept, exact = kept.double(), exact.double()
    assert torch.equal(kept.isfinite(), exact.isfinite()), "a NaN or an Inf came or went unseen"
    rounding = share * exact.nan_to_num(0, 0, 0).abs().amax((1, 2, 3), keepdim=True)
    squares = (kept - exact).where(exact.isfinite(), 0).square().sum(1, keepdim=True)
    distances = F.avg_pool2d(squares, box, ceil_mode=True).sqrt()
    excess = distances - tolerance * squared_spreads(kept).sqrt() - rounding
    assert (excess <= 0).all(), f"a kept vector is too far, by {excess.max()}"
    return bool((distances > rounding).any())


def pixels_of(palette):
    return palette.table[palette.ids.grid].movedim(-1, 1)


@contextlib.contextmanager
def checking_bounds(tolerance):
    """Gives counts of the steps and inputs that held something back. It spoils a profile."""
    counts, run_step, enter = Counter(), run.run_with_memory, recording.enter_with_memory

    def checked_step(step, nodes):
        run_step(step, nodes)
        # Running a step trims its inputs, which must not change the path of later ones.
        palettes = {node: node.palette for node in nodes if node}
        exact = pixels_of(inference.output_of(step, nodes).palette())
        for node, palette in palettes.items():
            node.palette = palette
        allowed = 0 if step.is_output else tolerance
        counts["steps"] += assert_within(pixels_of(nodes[step.result].palette), exact, allowed)

    def checked_input(node, x, *args):
        enter(node, x, *args)
        box = 4 if x.shape[1] <= 4 else 1
        counts["inputs"] += assert_within(node.palette.pixels(), x, tolerance, box)

    with (
        mock.patch.object(run, "run_with_memory", checked_step),
        mock.patch.object(recording, "enter_with_memory", checked_input),
    ):
        yield counts
