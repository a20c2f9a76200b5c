"""`try_tolerances`: what each tolerance saves on the user's own frames, and what it costs."""

import contextlib
import functools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..palette import acceleration
from ..palette.entry.passes import densely
from ..palette.memory.frames import checked_budget, checked_tolerance
from . import compiling
from .nested import cloned, tensors_in
from .progress import Bar
from .scores import checked_score
from .steps import StepReport, share_left, trace, trace_compiled
from .tables import format_table
from .timing import time_once
from .watching import evaluating, uncompiled
from .work import count_work, left_alone

Arguments = tuple[Any, ...]
Score = Callable[[Any, Any], Any]

THROUGH_BACKEND = f'Measured with torch.compile(backend="{compiling.BACKEND}"), after its warm-up.'
THROUGH_ACCELERATE = "Measured with `accelerate`. For frames of one size, try compiled=True too."


@dataclass(frozen=True)
class Trial:
    """One tolerance's figures, from the second frame on."""

    tolerance: float
    share_left: float  # of the convolutions' multiply-adds
    speedup: float  # against torch alone
    score: float  # the mean over the frames
    skipping_score: float  # of repeating torch's last output, often enough for the same speedup


@dataclass(frozen=True)
class Trials:
    """Print it, `draw` it, or read its `rows`."""

    rows: tuple[Trial, ...]
    remarks: tuple[str, ...]
    compiled: bool = False  # whether they are of our backend of `torch.compile`

    def __str__(self) -> str:
        header = "tolerance", "work left", "x torch", "score", "score of skipping frames"
        cells = [
            (
                f"{row.tolerance:g}",
                f"{row.share_left:.1%}",
                f"{row.speedup:.2f}",
                f"{row.score:.4g}",
                f"{row.skipping_score:.4g}",
            )
            for row in self.rows
        ]
        legend = "Skipping runs torch on just so many frames that it has the row's speed."
        way = THROUGH_BACKEND if self.compiled else THROUGH_ACCELERATE
        return "\n".join([format_table(header, cells), way, legend, *self.remarks])

    __repr__ = __str__


def _tensor_similarity(found: Tensor, exact: Tensor) -> float:
    if found.shape != exact.shape:
        return 0.0
    same = (found == exact) | (found.isnan() & exact.isnan())
    if same.all():
        return 1.0
    if not (exact.is_floating_point() or exact.is_complex()):
        return int(same.sum()) / same.numel()
    wide = torch.promote_types(exact.dtype, torch.float64)
    found, exact = found.cpu().to(wide), exact.cpu().to(wide)
    error = float((found - exact)[~same.cpu()].norm())
    length = float(exact[exact.isfinite()].norm())
    return 1 - error / length if error < length else 0.0


def similarity(output: Any, exact: Any) -> float:
    """From 0 to 1, the mean over the tensors of a nest.

    Floats score 1 minus their relative error in norm, and labels the share that is equal.
    """
    found, expected = tensors_in(output), tensors_in(exact)
    if not found and not expected:
        raise TypeError(
            f"the default score finds no tensor in the model's output, a {type(exact).__name__};"
            " pass score=, a function of (output, exact)"
        )
    if len(found) != len(expected):
        return 0.0
    return statistics.fmean(map(_tensor_similarity, found, expected))


def _checked_frames(frames: Any) -> list[Arguments]:
    if isinstance(frames, str | bytes) or not isinstance(frames, Iterable):
        raise TypeError(f"frames must be an iterable of tensors, got {type(frames).__name__}")
    calls = []
    for index, frame in enumerate(frames):
        if not isinstance(frame, Tensor | tuple):
            raise TypeError(
                f"frames must hold tensors, or tuples of the model's arguments; frame {index} is"
                f" of type {type(frame).__name__}"
            )
        # A camera may reuse its buffer for the next frame.
        calls.append(cloned(frame if isinstance(frame, tuple) else (frame,)))
    if len(calls) < 2:
        raise ValueError(f"frames must hold two or more, as the first is exact; got {len(calls)}")
    return calls


def _checked_tolerances(tolerances: Any, budget: int) -> list[float]:
    if isinstance(tolerances, str) or not isinstance(tolerances, Iterable):
        raise TypeError(f"tolerances must be numbers, such as (0.1, 0.2), got {tolerances!r}")
    if not (checked := [checked_tolerance(tolerance, budget) for tolerance in tolerances]):
        raise ValueError("tolerances is empty")
    return checked


def _scored(score: Score, output: Any, exact: Any) -> float:
    return checked_score("score", score(cloned(output), cloned(exact)))


def _mean(scores: Iterable[float]) -> float:
    known = [score for score in scores if not math.isnan(score)]
    return statistics.fmean(known) if known else math.nan


def _shown_when_skipping(count: int, speedup: float) -> list[int]:
    """For each frame, the latest that was computed, if only one in `speedup` is."""
    shown = [0]
    for index in range(1, count):
        is_due = index // speedup > (index - 1) // speedup
        shown.append(index if is_due else shown[-1])
    return shown


class _Runs:
    """Passes of a model over all the frames, with a bar on stderr."""

    def __init__(self, model: nn.Module, frames: list[Arguments], runs: int, shown: bool) -> None:
        self.frames, self.bar = frames, Bar("try_tolerances", shown)
        self.done, self.total = 0, runs * len(frames)
        tensors = [*tensors_in(frames[0]), *model.parameters()]
        self.device = next((x.device for x in tensors if not x.is_meta), torch.device("cpu"))

    def show(self, note: str, end: str = "") -> None:
        self.bar.show(self.done / self.total, note, end)

    def calls(self, note: str, call: Callable[..., Any]) -> Iterator[Callable[[], Any]]:
        for index, frame in enumerate(self.frames):
            self.show(f"{note}, frame {index + 1} of {len(self.frames)}")
            yield functools.partial(call, *cloned(frame))
            self.done += 1

    def timed(self, call: Callable[[], Any]) -> tuple[Any, float]:
        outputs = []
        seconds = time_once(lambda: outputs.append(call()), self.device)
        return outputs[0], seconds


def _steps(
    tracer: Callable[..., Iterable[StepReport]], calls: Iterable[Callable[[], Any]]
) -> list[StepReport]:
    """The steps of all calls but the first, without their maps, which would pile up over a clip."""
    _, *traces = ([replace(s, ids=None, new=None) for s in tracer(call)] for call in calls)
    return [step for steps in traces for step in steps]


def try_tolerances(
    model: nn.Module,
    frames: Iterable[Tensor | Arguments],
    score: Score | None = None,
    *,
    tolerances: Iterable[float] = (0, 0.05, 0.1, 0.2, 0.4),
    memory: float = 2**30,
    compiled: bool | None = None,
    progress: bool = True,
) -> Trials:
    """Measures the model with that `memory` on a clip, for each tolerance.

    Print the result, or `draw` it. Each row has the work left, the speed against torch, the mean
    score, and as a yardstick the score of skipping frames at the same speed. The first frame only
    fills the memory, and counts in none of them.

    The model runs in eval mode and without gradients. It may be accelerated or compiled already,
    and is left as it was, with all that it remembers.

    Args:
        frames: two or more, in order, each a tensor or a tuple of the model's arguments. They are
            all held at once, so cut a camera's stream short, as `itertools.islice` does.
        score: `score(output, exact)` gives a number for one frame, or NaN to leave it out. The
            default is 1 minus the relative error in norm, or for integers the share that is equal,
            averaged over the output's tensors. Feature maps often move far more than the decisions
            that are made of them, so score those if you can.
        compiled: True measures our backend of `torch.compile`, without its warm-up, and False
            `accelerate`. The default is whether the model is compiled with our backend.
        progress: whether to print a bar on stderr.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("try_tolerances cannot see inside TorchScript; give it the eager model")
    if score is not None and not callable(score):
        raise TypeError(f"score must be a function of (output, exact), got {score!r}")
    if compiled is None:
        compiled = compiling.is_compiled(model)
    if not isinstance(compiled, bool):
        raise TypeError(f"compiled must be True, False or None, got {compiled!r}")
    tracer = trace_compiled if compiled else functools.partial(trace, model)
    scored = functools.partial(_scored, similarity if score is None else score)
    tolerances = _checked_tolerances(tolerances, checked_budget(memory))
    with torch.no_grad():
        runs = _Runs(model, _checked_frames(frames), 2 + 2 * len(tolerances), progress)
    rows, exact, dense_seconds = [], [], []
    met_none = False  # whether we met no convolution, at some tolerance
    try:
        with uncompiled(), evaluating(model), contextlib.ExitStack() as stack:
            _, *works = map(count_work, runs.calls("counting", model))
            work = sum(works[1:], works[0])
            for call in runs.calls("torch", model):
                output, seconds = runs.timed(functools.partial(densely, call))
                exact.append(cloned(output))
                dense_seconds.append(seconds)
            scored(exact[0], exact[0])  # a faulty score fails before the long part
            ours = stack.enter_context(compiling.compiled(model)) if compiled else model
            for tolerance in tolerances:
                scores, times = [], []
                with acceleration.accelerated(model):
                    acceleration.accelerate(model, memory=memory, tolerance=tolerance)
                    steps = _steps(tracer, runs.calls(f"counting at {tolerance:g}", ours))
                    # Counting and compiling take time, so the timed run is another, from an empty
                    # memory.
                    acceleration.accelerate(model, memory=memory, tolerance=tolerance)
                    for index, call in enumerate(runs.calls(f"timing at {tolerance:g}", ours)):
                        output, seconds = runs.timed(call)
                        if index:
                            scores.append(scored(output, exact[index]))
                            times.append(seconds)
                met_none |= not any(step.work for step in steps)
                left = share_left(steps, work.total())
                left = 1.0 if left is None else left
                speedup = sum(dense_seconds[1:]) / sum(times)
                held = [exact[index] for index in _shown_when_skipping(len(exact), speedup)]
                skipping = _mean(map(scored, held[1:], exact[1:]))
                rows.append(Trial(tolerance, left, speedup, _mean(scores), skipping))
    finally:
        runs.show("done" if runs.done == runs.total else "stopped", end="\n")
    remarks = left_alone(work) if work else ("These frames reach no convolution.",)
    if work["2-D"] and met_none:
        remarks += (
            "The backend met none of the convolutions. Try compiled=False."
            if compiled
            else "`accelerate` met none of the convolutions. If the model runs a copy of its"
            " network, give the network itself.",
        )
    if score is None:
        remarks = ("The score is 1 minus the output's relative error.", *remarks)
    return Trials(tuple(rows), remarks, compiled)
