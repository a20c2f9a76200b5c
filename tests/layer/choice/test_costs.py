"""The cost model on processors that this one need not be, and the fit of its rates."""

import itertools
import json

import pytest
import torch

from benchmarks import fit_rates
from benchmarks.sweep import Shape, random_shapes
from boxconv.layer.choice import auto
from boxconv.layer.choice.costs import plan
from boxconv.layer.choice.rates import RATES


def costs_of(shape, isa):
    return fit_rates.Sample(shape, isa, 0, {}).costs()


@pytest.mark.parametrize("isa", ["avx512", "avx2"])
@pytest.mark.parametrize(
    ("input", "weight", "density", "winner"),
    [
        ((1, 1, 480, 854), (1, 1, 31, 31), 0.003, "pixels"),
        ((1, 36, 427, 640), (64, 36, 7, 7), 0.001, "channels"),
        ((1, 36, 427, 640), (64, 36, 7, 7), 1, "dense"),
        ((8, 64, 56, 56), (64, 64, 3, 3), 0.5, "dense"),
        ((256, 32, 14, 14), (64, 32, 5, 5), 0.2, "windows"),
        ((256, 32, 14, 14), (64, 32, 5, 5), 1, "dense"),
        ((1, 3, 8, 8), (4, 3, 3, 3), 0, "dense"),
    ],
)
def test_clear_cases(isa, input, weight, density, winner):
    costs = costs_of(Shape(input, weight, 1, 1, 1, torch.float32, False), isa)
    best = costs.shortlist.best_at(density).plan
    assert (best.method if density < auto.Rival.of(costs).break_even(best) else "dense") == winner


@pytest.mark.parametrize("isa", ["avx512", "avx2"])
def test_a_plan_wins_with_a_margin_that_widens_toward_noise(isa, without_samples):
    crossings = 0
    for shape in itertools.islice(random_shapes(0), 300):
        costs = costs_of(shape, isa)
        rival = auto.Rival.of(costs)
        for way in costs.plans:
            even = rival.break_even(way)
            assert (even > 1) == (way.cost(1) < costs.dense_at_best / auto.REQUIRED_GAIN_IF_ROUGH)
            if way.method == "windows":
                assert not 0 < even < 1 or way.cost(even) == pytest.approx(rival.at_best)
            elif 0 < even <= 1:
                crossings += 1
                assert rival.on_rough < way.cost(even) < rival.on_flat
    assert crossings > 20


@pytest.mark.parametrize("isa", ["avx512", "avx2"])
def test_impulses_have_to_beat_the_plain_sum_where_that_beats_torch(isa):
    crossings = 0
    for shape in itertools.islice(random_shapes(0), 300):
        costs = costs_of(shape, isa)
        for way in costs.plans if costs.winning_samples else ():
            even, limit = auto.Rival.of(costs).break_even(way), costs.by_samples.cost / 1.15
            assert (even > 1) == (way.cost(1) < limit) and (even > 0) == (way.cost(0) < limit)
            if 0 < even <= 1:
                crossings += 1
                assert way.cost(even) == pytest.approx(limit)
    assert crossings > 5


def test_a_dilated_depthwise_layer_with_much_padding_is_slow_in_torch():
    def dense(dilation):
        shape = Shape((1, 32, 28, 28), (32, 1, 15, 15), 1, dilation, 32, torch.float32, True)
        return costs_of(shape, "avx2").dense

    assert dense(2) > 5 * dense(1)


def test_the_fit_finds_every_rate_again(monkeypatch):
    """From stored samples whose times the model made up, and a start that is far off."""
    stored, true = [], dict(RATES)
    densities, isas = itertools.cycle(fit_rates.DENSITIES), itertools.cycle(["avx512", "avx2"])
    for shape, density, isa in zip(itertools.islice(random_shapes(0), 300), densities, isas):  # noqa: B905
        costs = costs_of(shape, isa)
        plans = [*costs.plans, *(plan(costs.work, name, 1, 4) for name in ("sparse", "heckbert"))]
        plans += [costs.by_samples.plan] if costs.by_samples else []
        times = {"dense": costs.dense} | {way.method: way.cost(density) for way in plans}
        stored.append(json.dumps(fit_rates.Sample(shape, isa, density, times).stored()))
    for name, factor in zip(true, itertools.cycle([0.5, 1.7])):
        monkeypatch.setitem(RATES, name, true[name] * factor)
    fitted = fit_rates.fit([fit_rates.Sample.loaded(*json.loads(row)) for row in stored])
    assert fitted == pytest.approx(true, rel=0.25)
