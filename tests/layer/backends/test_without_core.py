"""An install without a compiler gives right results, and says once how to get speed."""

import warnings

import pytest
import torch
from contract import scene

import boxconv
from boxconv import core, functional


def train(x, **options):
    torch.manual_seed(1)
    layer = boxconv.BoxletConv2d(1, 2, 3, **options)
    y = layer(x)
    return y, torch.autograd.grad(y.mean(), layer.weight)


@pytest.mark.parametrize(
    "use",
    [
        train,
        lambda x: train(x, threshold=0.1, degree=1, padding=1, padding_mode="circular"),
        lambda x: boxconv.boxlet_conv1d(x[0, 0], x[0, :, :, :3], threshold=0.1),
        lambda x: boxconv.quantize(x, 0.1).to_dense(),
        lambda x: boxconv.quantize(x, partition="greedy").boxes(),
        lambda x: boxconv.run_length_distance(x > 0, x[..., :3, :4] > 0),
    ],
)
def test_same_results_and_one_warning(use, monkeypatch):
    x = scene(1, 1, 14, 17)
    expected = use(x)
    monkeypatch.setattr(core, "library", None)
    monkeypatch.setattr(core, "load_error", "no core")
    core.warn_once.cache_clear()
    functional._remembered.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.testing.assert_close([use(x), use(x)], [expected] * 2)
    functional._remembered.cache_clear()
    assert [str(w.message) for w in caught] == ["boxconv is no faster than nn.Conv2d: no core"]
