"""`try_tolerances`, and what `report` and `draw` tell of a tolerance."""

import math
import pickle

import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import boxconv
from boxconv.palette import profiling
from boxconv.palette.acceleration import is_accelerated, memory_of
from boxconv.tools import reporting, tolerances
from boxconv.tools.timing import Timing

NAN, INF = math.nan, math.inf


def clip(count=5):
    """A still scene with faint noise, and a bright dot that moves."""
    generator = torch.Generator().manual_seed(0)
    scene = torch.rand(1, 2, 48, 64, generator=generator)
    frames = [scene + 1e-3 * torch.randn(scene.shape, generator=generator) for _ in range(count)]
    for index, frame in enumerate(frames):
        frame[..., 20, 10 + 5 * index] = 3
    return frames


@pytest.fixture
def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(2, 32, 3, padding=1), nn.ReLU(), nn.Conv2d(32, 32, 3, padding=1))


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """A call of torch alone takes `clock["torch"]` seconds, and any other takes one."""
    clock = {"torch": 2}

    def time_once(function, _):
        assert not profiling.listeners
        records = []
        with profiling.listening(records.append):
            function()
        clock["records"] = records
        return 1 if records else clock["torch"]

    monkeypatch.setattr(tolerances, "time_once", time_once)
    monkeypatch.setattr(
        reporting, "time_in_turns", lambda rivals, *_: dict.fromkeys(rivals, Timing(1, 0))
    )
    return clock


def tried(model, frames, score=None, **options):
    options = {"tolerances": (0, 0.1), "progress": False} | options
    return boxconv.try_tolerances(model, frames, score, **options)


def test_a_tolerance_trades_score_for_work(model):
    result = tried(model, clip())
    exact, tolerant = result.rows
    assert (exact.tolerance, exact.share_left, exact.speedup) == (0, 1, 2)
    assert exact.score == pytest.approx(1, abs=1e-5)
    assert tolerant.tolerance == 0.1 and 0 < tolerant.share_left < 0.1
    assert tolerant.skipping_score < tolerant.score < 1 - 1e-4
    assert f"| {tolerant.share_left:.1%}" in str(result) and "relative error" in str(result)
    assert pickle.loads(pickle.dumps(result)) == result


def test_the_scored_run_starts_from_an_empty_memory(model, clock):
    first = clip()[0]
    tried(model, [first, 5 - first], tolerances=[0.1])  # a memory would hold both scenes
    assert sum(record.work_left for record in clock["records"]) > 0


class Numbered(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x, number):
        return {"map": self.network(x), "number": number}


@pytest.mark.parametrize(
    ("speedup", "lags"),
    [(0.5, [0] * 6), (1, [0] * 6), (1.5, [1, 0, 0, 1, 0, 0]), (3, [1, 2, 0] * 2), (9, range(1, 7))],
)
def test_skipping_runs_one_frame_in_as_many_as_the_speedup(model, clock, speedup, lags):
    clock["torch"] = speedup
    frames = zip(clip(7), range(7), strict=True)
    (row,) = tried(
        Numbered(model), frames, lambda y, exact: exact["number"] - y["number"], tolerances=[0.1]
    ).rows
    assert (row.speedup, row.score, row.skipping_score) == (speedup, 0, sum(lags) / 6)


def test_a_score_of_nan_leaves_the_frame_out(model):
    frames = list(zip(clip(4), [9, 1, NAN, 4], strict=True))
    assert tried(Numbered(model), frames, lambda y, _: y["number"]).rows[0].score == 2.5
    assert math.isnan(tried(model, clip(2), lambda *_: NAN).rows[0].score)


def test_reused_buffers_and_work_in_place_change_nothing(model):
    def camera():
        buffer = torch.empty(1, 2, 48, 64)
        return (buffer.copy_(frame) for frame in clip())

    def spoiling(output, exact):
        score = tolerances.similarity(output, exact)
        output.zero_(), exact.zero_()
        return score

    expected = tried(model, [frame * 2 for frame in clip()]).rows
    model.register_forward_pre_hook(lambda _, args: args[0].mul_(2))
    for found, row in zip(tried(model, camera(), spoiling).rows, expected, strict=True):
        assert (found.score, found.skipping_score) == pytest.approx((row.score, row.skipping_score))


@pytest.mark.parametrize("fails", [False, True])
def test_the_model_stays_as_it_was(model, fails):
    def score(output, exact):
        if fails and not torch.equal(output, exact):
            raise KeyError
        return 0

    def run(model):
        if not fails:
            return tried(model, clip(), score)
        with pytest.raises(KeyError):
            tried(model, clip(), score)

    run(model)
    assert model.training and not any(map(is_accelerated, model.modules()))
    boxconv.accelerate(model, memory=2**26, tolerance=0.3)
    with torch.no_grad():
        model(clip()[0])
    memory = memory_of(model)
    (frame,) = memory.frames
    pixels = frame.pixels.clone()
    run(model)
    assert all(memory_of(module) is memory for module in (model, model[0], model[2]))
    assert list(memory.frames) == [frame] and torch.equal(frame.pixels, pixels)
    assert memory.tolerance == 0.3


def test_the_exact_outputs_ignore_the_models_own_tolerance(model):
    expected = tried(model, clip())
    assert tried(boxconv.accelerate(model, memory=2**26, tolerance=0.5), clip()) == expected


def test_it_says_why_all_the_work_is_left(model):
    class Wrapper(nn.Module):
        """Prepares its own input, for a network that is not among its modules."""

        def forward(self, x):
            return model(torch.tensor(x.numpy()))

    for network, frames, remark in [
        (model, torch.cat(clip()), "unbatched"),
        (nn.ReLU(), clip(), "no convolution"),
        (Wrapper(), clip(), "met none of the convolutions"),
    ]:
        result = tried(network, frames)
        assert remark in str(result) and result.rows[1].share_left == 1


@pytest.mark.parametrize(
    ("found", "exact", "expected"),
    [
        ([3.0, 3.0], [3.0, 4.0], 0.8),
        ([3.0, 3.0, NAN, -INF], [3.0, 4.0, NAN, -INF], 0.8),
        ([3e30, 3e30], [3e30, 4e30], 0.8),
        ([NAN, 4.0], [3.0, 4.0], 0),
        ([1.0], [0.0], 0),
        ([0.0], [0.0], 1),
        ([], [], 1),
        ([1.0, 1.0], [1.0], 0),
        ([1, 2, 3, 90], [1, 2, 3, 4], 0.75),
        ([True, False], [True, True], 0.5),
    ],
)
def test_the_default_score(found, exact, expected):
    found, exact = torch.tensor(found), torch.tensor(exact)
    assert tolerances.similarity(found, exact) == pytest.approx(expected)
    nests = [{"a": [x, None], "b": (torch.ones(2), "text")} for x in (found, exact)]
    assert tolerances.similarity(*nests) == pytest.approx((1 + expected) / 2)
    assert tolerances.similarity([exact], [exact, exact]) == 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": len}, TypeError, "nn.Module"),
        ({"frames": "video.mp4"}, TypeError, "iterable of tensors"),
        ({"frames": 3}, TypeError, "iterable of tensors"),
        ({"frames": [torch.ones(1), torch.ones(1).numpy()]}, TypeError, "frame 1 .* ndarray"),
        ({"frames": [torch.ones(1)]}, ValueError, "two or more"),
        ({"score": (0.1, 0.2)}, TypeError, "score must be a function"),
        ({"score": lambda y, exact: y - exact}, TypeError, "one number"),
        ({"score": lambda *_: None}, TypeError, "one number"),
        ({"tolerances": 0.1}, TypeError, "tolerances must be numbers"),
        ({"tolerances": []}, ValueError, "empty"),
        ({"tolerances": [0.1, -1]}, ValueError, "tolerance must be finite"),
        ({"compiled": "yes"}, TypeError, "compiled must be"),
        ({"memory": 0}, ValueError, "needs a memory"),
        ({"model": nn.Identity(), "frames": [(1,), (2,)]}, TypeError, "pass score="),
    ],
)
def test_bad_input(model, arguments, error, message):
    with pytest.raises(error, match=message):
        tried(**{"model": model, "frames": clip(2)} | arguments)


def test_progress(model, capsys):
    tried(model, clip(2))
    assert capsys.readouterr() == ("", "")
    tried(model, clip(2), progress=True)
    out, bar = capsys.readouterr()
    assert not out and "timing at 0.1, frame 2 of 2" in bar and f"[{'#' * 20}] done" in bar


def test_it_is_drawn():
    rows = tolerances.Trial(0.2, 0.1, 4, 0.9, 0.6), tolerances.Trial(0.1, 0.3, 2, 0.95, 0.8)
    ax = boxconv.draw(tolerances.Trials(rows, ()), Figure().subplots())
    ours, skipping = (line.get_xydata().tolist() for line in ax.lines)
    assert ours == [[2, 0.95], [4, 0.9]] and skipping == [[2, 0.8], [4, 0.6]]
    assert [text.get_text() for text in ax.texts] == ["0.1 (30% left)", "0.2 (10% left)"]


def test_report_tells_the_tolerance(model):
    frame = clip()[0]
    exact = boxconv.report(boxconv.accelerate(model, memory=2**26), frame)
    assert exact.tolerance == 0 and "tolerance" not in str(exact)
    boxconv.accelerate(model[2], memory=2**26, tolerance=0.25)
    report = boxconv.report(model, frame)
    assert report.tolerance == 0.25 and "tolerance is 0.25" in str(report)
