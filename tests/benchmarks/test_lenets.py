"""The benchmark of LeNets: what it times, and what it prints."""

import re

import pytest
import torch
from contract import blocks
from scripts import column, run

import boxconv
from benchmarks import impulses, lenet_flags, lenets
from boxconv.tools.timing import Timing


@pytest.fixture
def calls(monkeypatch):
    """Calls each rival once, and gives for each what its convolutions saw. Nothing is timed."""
    data = lenets.Split(blocks(64, 1, 28, 28).abs().clamp(max=1), torch.arange(64) % 10)
    monkeypatch.setattr(lenet_flags.digits, "bundled_digits", lambda: (data, data))
    monkeypatch.setattr(lenets.peers, "prepare", lambda threads: "")
    seen = []

    def record(layer, inputs):
        if isinstance(layer, torch.nn.Conv2d):
            seen[-1].append((layer, inputs[0], layer.weight.clone()))

    def once(rivals, _):
        with torch.nn.modules.module.register_module_forward_pre_hook(record):
            for rival in rivals.values():
                seen.append([])
                rival()
        return dict(zip(rivals, (Timing(t, 0) for t in (0.004, 0.003, 0.002)), strict=True))

    monkeypatch.setattr(lenets, "time_in_turns", once)
    return seen


def test_each_column_times_what_it_says(calls):
    output = run(lenets, "--only", "LeNet-5, batch 64")
    assert [column(output, i)[0] for i in range(5)] == ["LeNet-5, batch 64"] + ["1.50 (3.00)"] * 4
    assert re.fullmatch(r"(plain sum|torch), (plain sum|torch)", column(output, 1)[-1])
    # Per column: whether it trains, its threshold, and whether it is in channels_last.
    columns = (False, 0, False), (True, 0, False), (True, 0.154, False), (True, 0, True)
    for i, (trains, threshold, last) in enumerate(columns):
        dense, converted = calls[3 * i + last], calls[3 * i + 2]
        assert [type(layer) for layer, _, _ in dense] == [torch.nn.Conv2d] * 2
        assert [(c.backend, c.threshold) for c, _, _ in converted] == [("auto", threshold)] * 2
        torch.testing.assert_close(dense[0][1:], converted[0][1:], atol=0, rtol=0)
        for _, (second, input, weight) in dense, converted:
            assert input.shape == (64, 6, 14, 14) and input.requires_grad == trains
            assert input.is_contiguous(memory_format=torch.channels_last) == last
            assert torch.equal(second.weight, weight) != trains


def test_rows_of_a_lossless_step_alone_on_normalized_digits(calls, monkeypatch):
    monkeypatch.setattr(lenets, "CASES", [case._replace(batch=2) for case in lenets.CASES[5:7]])
    output = run(lenets, "--normalize", "--only", "batch 2$")
    assert column(output, 0)[:2] == ["LeNet 20-50, batch 2", "PyTorch's example, batch 2"]
    assert [column(output, i)[1] for i in range(1, 5)] == ["", "1.50 (3.00)", "", ""]
    assert calls[0][0][1].max() == pytest.approx((1 - 0.1307) / 0.3081)


def test_layers_trained_at_a_threshold_against_the_better_layout(calls, monkeypatch):
    def timed(rivals, _):
        for name, rival in rivals.items():
            last = next(w for w in rival.func.parameters() if w.dim() == 4 and w.shape[1] > 1)
            assert last.is_contiguous() == ("contiguous" in name)
            assert bool(boxconv.thresholds(rival.func)) == ("ours" in name)
        return dict(zip(rivals, (Timing(t / 1e3, 0) for t in (9, 3, 6, 2)), strict=True))

    monkeypatch.setattr(impulses, "time_in_turns", timed)
    output = run(impulses, "--only", "6→16", "--epochs", 2)
    assert column(output, 0) == ["6→16, lossless", "6→16, trained at 4"]
    assert [column(output, i)[0] for i in range(4, 10)] == ["6.0", "2.00", "3.00"] * 2
    lossless, trained = map(float, column(output, 2))
    assert trained > lossless


@pytest.mark.parametrize(
    ("only", "message"),
    [("AlexNet", "matches none of"), ("(", "no regular expression"), ("256", "do not fill")],
)
def test_bad_arguments_are_explained(calls, only, message):
    with pytest.raises(SystemExit, match=message):
        run(lenets, "--only", only)
