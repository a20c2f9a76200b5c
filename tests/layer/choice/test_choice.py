"""`backend="auto"`: what it picks, never how long that takes."""

import pytest
import torch
from contract import blocks, scene

import boxconv
from boxconv import core, functional
from boxconv.layer.backends import cpu
from boxconv.layer.choice import planning
from boxconv.options import Options


def choice_for(x, weight, padding=0, groups=1, **options):
    """`explain` would also run the call."""
    return functional.foresee(2, x, weight, None, (1, padding, 1, groups), Options(**options))


@pytest.mark.parametrize(
    ("make", "weight", "threshold", "backend", "reason"),
    [
        (lambda: blocks(1, 32, 200, 200, side=50), (64, 32, 7, 7), 0, "cpu", "flat enough"),
        (lambda: torch.rand(1, 32, 200, 200), (64, 32, 7, 7), 0, "dense", "too many impulses"),
        (lambda: torch.rand(1, 32, 200, 200), (64, 32, 7, 7), 99, "cpu", "flat enough"),
        (lambda: torch.zeros(1, 1, 8, 8), (1, 1, 3, 3), 0, "dense", "too little work"),
    ],
)
def test_explain_names_the_backend_that_runs(make, weight, threshold, backend, reason, monkeypatch):
    x, weight, runs, run = make(), torch.randn(weight), [], cpu.run
    explanation = boxconv.explain(x, weight, threshold=threshold)
    assert explanation.backend == backend and reason in explanation.reason
    assert explanation == boxconv.explain(x.clone(), weight, threshold=threshold)
    monkeypatch.setattr(cpu, "run", lambda *arguments: runs.append(1) or run(*arguments))
    boxconv.boxlet_conv2d(x, weight, threshold=threshold)
    assert len(runs) == (backend == "cpu")


@pytest.mark.parametrize(
    ("input", "weight", "groups", "backend"),
    [
        # Modelled as gains, because torch copies windows. Some processors do that much faster.
        ((256, 12, 14, 14), (12, 4, 3, 3), 3, "dense"),
        ((256, 12, 1, 196), (12, 4, 1, 9), 3, "dense"),
        ((16, 32, 28, 28), (32, 8, 3, 3), 4, "dense"),
        ((4, 32, 56, 56), (32, 1, 7, 7), 32, "dense"),  # a narrow gain
        ((1, 1, 512, 512), (1, 1, 15, 15), 1, "cpu"),
        ((1, 1, 700, 700), (1, 1, 3, 3), 1, "cpu"),
        ((1, 3, 400, 400), (3, 1, 3, 3), 3, "cpu"),
        ((1, 8, 56, 56), (16, 1, 31, 31), 8, "cpu"),
    ],
)
def test_noise_needs_a_wide_margin(input, weight, groups, backend, monkeypatch, without_samples):
    monkeypatch.setattr(core, "isa", "avx512")  # only for its costs, so it need not be there
    monkeypatch.setattr(planning, "estimate_density", lambda *_: 1.0)
    layer = {"padding": "same", "groups": groups}
    assert choice_for(torch.rand(input), torch.randn(weight), **layer).backend == backend


@pytest.mark.parametrize("isa", ["avx512", "avx2"])
@pytest.mark.parametrize(
    ("input", "weight", "options", "by_samples"),
    [
        ((64, 1, 28, 28), (6, 1, 5, 5), {"padding": 2}, True),
        ((64, 6, 14, 14), (16, 6, 5, 5), {}, True),
        ((256, 20, 12, 12), (50, 20, 5, 5), {"threshold": 1e-3}, True),
        ((64, 6, 14, 14), (16, 6, 5, 5), {"threshold": 1e-3, "degree": 1}, False),
        ((8, 64, 56, 56), (64, 64, 3, 3), {}, False),
        # Modelled as narrow gains, and measured as losses.
        ((16, 64, 28, 28), (128, 64, 1, 1), {}, False),
        ((32, 96, 14, 14), (96, 1, 3, 3), {"padding": 1, "groups": 96}, False),
        ((32, 256, 4, 4), (256, 256, 3, 3), {"padding": 1}, False),
        ((1, 1, 512, 2048), (1, 1, 15, 15), {}, False),
    ],
)
def test_small_maps_take_the_plain_sum_over_samples(
    isa, input, weight, options, by_samples, monkeypatch, fresh_costs
):
    monkeypatch.setattr(core, "isa", isa)  # only for its costs, so it need not be there
    monkeypatch.setattr(planning, "estimate_density", lambda *_: 1.0)
    choice = choice_for(torch.rand(input), torch.randn(weight), **options)
    assert ("`samples`" in choice.describe()) == by_samples


def test_impulses_still_take_small_maps_that_are_flat_enough():
    x, weight = torch.zeros(64, 4, 28, 28), torch.randn(16, 4, 13, 13)
    x[..., 5:20, 8:22] = 1
    assert "flat enough" in boxconv.explain(x, weight, padding=6).reason
    assert "`samples`" in boxconv.explain(torch.rand_like(x), weight, padding=6).reason


def test_layers_explain_themselves():
    layer = boxconv.BoxletConv1d(1, 1, 3, backend="reference")
    assert str(layer.explain(torch.ones(1, 1, 9))) == "reference, impulses: it was asked for"


def test_auto_avoids_unfolding_terabytes():
    noise = torch.rand(4096, 4096, dtype=torch.float64)[None, None]
    assert choice_for(noise, torch.randn(1, 1, 131, 131, dtype=torch.float64)).backend == "cpu"


@pytest.mark.parametrize("shape", [(1, 1, 512, 700), (64, 16, 28, 28)])
@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_the_estimate_is_near_the_count(core_backend, shape, threshold):
    for x in (scene(*shape), blocks(*shape, side=8), torch.rand(shape)):
        where = boxconv.quantize(x, threshold).impulses()[0]
        exact = ((where[:, 2] < shape[2]) & (where[:, 3] < shape[3])).sum() / x.numel()
        assert planning.estimate_density(x, threshold, 16, 1, 1e9) == pytest.approx(exact, rel=0.25)


def test_the_core_is_compiled():
    assert core.load_error is None and "portable" in core.available()


@pytest.mark.parametrize("threshold", [0.0, 1e-9])
@pytest.mark.parametrize("across", [False, True])
def test_a_busy_band_is_not_overlooked(threshold, across):
    for start in range(0, 425, 12):
        x = torch.zeros(1, 1, 512, 512)
        (x if across else x.mT)[..., start : start + 87, :] = torch.rand(87, 512)  # 17% of it
        assert 0.03 < planning.estimate_density(x, threshold, 16, 1, budget=0) < 0.4
