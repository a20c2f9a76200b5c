"""The benchmark of single operations."""

import pytest
import torch
from scripts import column, run
from torch import nn
from torch.overrides import TorchFunctionMode

from benchmarks import operation_cases, operations
from benchmarks.operation_cases import KINDS, Call, Case, cases
from boxconv.palette import costs
from boxconv.palette.ops import RULES


@pytest.fixture(autouse=True)
def small_maps(monkeypatch):
    monkeypatch.setattr(operation_cases, "THIN", [(1, 3, 32, 40), (1, 4, 32, 40)])
    monkeypatch.setattr(operation_cases, "WIDE", [(1, 16, 32, 40)])
    monkeypatch.setattr(operation_cases, "RANDOM_VALUES", 2**14)
    monkeypatch.setattr(costs, "pays_to_record", lambda *_: True)


def test_every_rule_has_a_case():
    reached = set()

    class Noting(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func in RULES:
                reached.add(RULES[func].apply)
            return func(*args, **(kwargs or {}))

    for case in [case for kind in KINDS for case in cases(kind, 0, 0)]:
        with Noting():
            case.operation(torch.zeros(case.shape))
    # Synonyms lead to other rules, and boxlet layers have a benchmark of their own.
    names = {
        f"{apply.__module__}.{apply.__name__}"
        for apply in {r.apply for r in RULES.values()} - reached
    }
    assert not {name for name in names if "synonyms" not in name and "boxlet_layers" not in name}


def test_the_seed_decides_the_geometry():
    first, again, other = (repr(list(cases("pooling", 3, seed))) for seed in (0, 0, 1))
    assert first == again != other


def test_the_tables():
    flags = "--cases", 1, "--seconds", 0, "--worst", 3, "--threads", torch.get_num_threads()
    kinds, worst, _ = run(operations, "--only", "gate|1x1", *flags).split("\n\n")
    assert (column(kinds, 0), column(kinds, 1)) == (["1x1 convolution", "gate"], ["10", "14"])
    assert column(kinds, 2)[1] == "14" and max(map(float, column(kinds, 6))) < 1e-5
    assert len(column(worst, 4)) == 3 and column(worst, 4)[0] == min(column(kinds, 5), key=float)


@pytest.mark.parametrize(
    ("case", "taken"),
    [
        (Case(nn.ReLU(), (1, 16, 32, 40), nn.Conv2d(3, 16, 1)), (True, True)),
        (Case(Call(torch.cumsum, 2), (1, 16, 32, 40), nn.Conv2d(3, 16, 1)), (True, False)),
        (Case(nn.Conv2d(3, 1, 1), (1, 3, 32, 40), None), (False, False)),
    ],
)
@torch.no_grad()
def test_it_tells_what_was_left_to_torch(case, taken):
    row = operations.measure("", case, torch.channels_last, 0)
    assert (row.convolution_taken, row.reason is None) == taken
