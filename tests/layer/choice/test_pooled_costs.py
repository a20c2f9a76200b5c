"""Where the step of a convolution, an activation and a pooling applies."""

import itertools

import pytest
import torch
from contract import as_call

from boxconv import core
from boxconv.layer.choice.auto import choose
from boxconv.layer.choice.planning import costs_of_call
from boxconv.layer.choice.pooled import pooled_costs_of
from boxconv.layer.dispatch.pooled import Pooling, nanoseconds

USUAL = Pooling("max", (2, 2), "relu")


def call_of(input=(64, 1, 28, 28), weight=(6, 1, 5, 5), dtype=torch.float32, **options):
    device = options.pop("device", "cpu")
    operands = (torch.empty(shape, dtype=dtype, device=device) for shape in (input, weight))
    return as_call(*operands, **options)


@pytest.mark.parametrize("isa", core.INSTRUCTION_SETS)
@pytest.mark.parametrize("backend", ["auto", "cpu", "plain_sum"])
@pytest.mark.parametrize("pooling", [USUAL, Pooling("average", (2, 2), "tanh")])
def test_a_lenets_first_layer_gains(monkeypatch, isa, backend, pooling):
    monkeypatch.setattr(core, "isa", isa)
    forward, both = (nanoseconds(call_of(), backend, pooling, learns) for learns in (False, True))
    assert 0 < forward < both


@pytest.mark.parametrize(
    "call, backend, pooling",
    [
        (call_of(degree=1), "auto", USUAL),
        (call_of(dtype=torch.bfloat16), "auto", USUAL),
        (call_of(device="meta"), "auto", USUAL),
        (call_of((0, 1, 28, 28)), "auto", USUAL),
        (call_of((2, 3, 512, 512), (16, 3, 3, 3)), "auto", USUAL),
        (call_of((1, 1, 8, 8), (4, 1, 3, 3)), "auto", USUAL),
        *((call_of(), backend, USUAL) for backend in ("dense", "reference", "triton")),
        (call_of(), "auto", USUAL._replace(size=(25, 2))),
        (call_of(), "auto", USUAL._replace(activation="gelu")),
    ],
    ids=itertools.count(),  # or `-k triton` would select one
)
def test_no_price_where_it_does_not_apply_or_pay(call, backend, pooling):
    assert nanoseconds(call, backend, pooling, False) is None
    assert nanoseconds(call, backend, pooling, True) is None


def test_impulses_that_auto_picks_are_kept():
    flat = as_call(torch.ones(64, 32, 14, 14), torch.randn(64, 32, 5, 5))
    rough = as_call(torch.randn(64, 6, 14, 14), torch.randn(16, 6, 5, 5))
    for call in flat, rough:
        costs = pooled_costs_of(costs_of_call(call), USUAL)
        assert costs.takes_samples(choose(call, "auto")) == (call is rough)


def test_no_price_without_the_core(monkeypatch):
    monkeypatch.setattr(core, "load_error", "it is missing")
    assert nanoseconds(call_of(), "auto", USUAL, False) is None
