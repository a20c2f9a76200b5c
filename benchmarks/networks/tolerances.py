"""The rows of one video: at each tolerance its speed against the peers, work left and score."""

import copy
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import boxconv
from boxconv.palette.acceleration import is_accelerated
from boxconv.tools.steps import share_left, trace
from boxconv.tools.timing import time_once
from boxconv.tools.work import count_work

from . import compiling
from .outputs import relative_distance, tensors_of
from .replaying import MEMORY
from .stream_peers import Peers, PeerTimes, times_of
from .streams import Judge

# Few enough for all rivals to meet the same load, and enough for few frames to find cold caches.
FRAMES_IN_A_TURN = 10


@dataclass
class Compiled:
    seconds: list[float]  # of each frame after the first
    distance: float
    agreement: list[float]
    warm_up_seconds: float


@dataclass
class Row:
    video: str
    shape: tuple[int, ...]
    tolerance: float
    seconds: list[float]  # of each frame after the first
    peers: PeerTimes
    notes: list[str]
    work_left: float | None
    distance: float  # from the plain model's outputs
    agreement: list[float]  # empty without a judge
    compiled: Compiled | None  # None if it is left out

    @property
    def mean(self) -> float:
        return statistics.mean(self.seconds)


@dataclass
class _Observed:
    """At one tolerance, with an item for each frame after the first."""

    shares_left: list[float] = field(default_factory=list)
    distances: list[float] = field(default_factory=list)
    detections: list[Any] = field(default_factory=list)


def _accelerated(model: nn.Module, tolerance: float) -> nn.Module:
    return boxconv.accelerate(copy.deepcopy(model), memory=MEMORY, tolerance=tolerance)


def _started(makers: Sequence[Callable[[], nn.Module]], first: Tensor) -> list[nn.Module]:
    """Copies whose memories hold the first frame alone."""
    copies = [make() for make in makers]
    for own in copies:
        own(first)
    return copies


def _time(copies: Sequence[nn.Module], frames: Sequence[Tensor], peers: Peers) -> list[list[float]]:
    seconds: list[list[float]] = [[] for _ in copies]
    for first in range(0, len(frames), FRAMES_IN_A_TURN):
        for own, times in zip(copies, seconds, strict=True):
            for frame in frames[first : first + FRAMES_IN_A_TURN]:
                times.append(time_once(partial(own, frame), frame.device))
        peers.take_turns()
    return seconds


def _traced(model: nn.Module, frame: Tensor, work: int) -> tuple[Any, float | None]:
    """The output, and the share of `work` that it took if the model is accelerated."""
    if not is_accelerated(model):  # a compiled model that is traced would not replay
        return model(frame), None
    outputs = []
    steps = trace(model, lambda: outputs.append(model(frame)))
    return outputs[0], share_left(steps, work)


def _observe(
    model: nn.Module, copies: Sequence[nn.Module], frames: Sequence[Tensor], judge: Judge | None
) -> tuple[list[_Observed], list[Any]]:
    """An untimed pass. Also gives the plain model's detections."""
    work = count_work(partial(model, frames[0])).total()
    observed, exact_detections = [_Observed() for _ in copies], []
    for frame in frames:
        exact = model(frame)
        if judge:
            exact_detections.append(judge.detections(exact))
        for own, seen in zip(copies, observed, strict=True):
            output, left = _traced(own, frame, work)
            seen.distances.append(relative_distance(tensors_of(output), tensors_of(exact)))
            if left is not None:
                seen.shares_left.append(left)
            if judge:
                seen.detections.append(judge.detections(output))
    return observed, exact_detections


@compiling.afresh()
@torch.no_grad()
def measure(
    name: str,
    model: nn.Module,
    frames: Sequence[Tensor],
    tolerances: Sequence[float],
    runtimes: Sequence[str],
    judge: Judge | None,
) -> list[Row]:
    if len(frames) < 2 or len({frame.shape for frame in frames}) > 1:
        raise SystemExit(f"{name}: a video needs two or more frames, all of one shape")
    first, *rest = frames
    peers = Peers(model.eval(), first, runtimes)
    notes = list(peers.notes)
    if judge:
        output = model(first)
        try:
            judge.detections(output)
        except Exception as error:  # one file may hold detectors and other models
            judge, cause = None, str(error).strip().partition("\n")[0]
            notes.append(f"`detections` does not take its output: {type(error).__name__}: {cause}")
    accelerated = [partial(_accelerated, model, tolerance) for tolerance in tolerances]
    compiled = [partial(compiling.compiled, model, memory=MEMORY, tolerance=x) for x in tolerances]
    warm_ups = [compiling.warm_up(make(), lambda own: own(first), notes) for make in compiled]
    makers = accelerated + compiled * (None not in warm_ups)
    seconds = _time(_started(makers, first), rest, peers)
    observed, exact = _observe(model, _started(makers, first), rest, judge)

    def scores(seen: _Observed) -> tuple[float, list[float]]:
        agreement = np.ravel(judge.agreement(seen.detections, exact)).tolist() if judge else []
        return statistics.fmean(seen.distances), agreement

    def row(i: int) -> Row:
        j, shares, warm_up = i + len(tolerances), observed[i].shares_left, warm_ups[i] or 0
        return Row(
            name,
            tuple(first.shape),
            tolerances[i],
            seconds[i],
            times_of([peers], statistics.mean),
            notes,
            statistics.mean(shares) if shares else None,
            *scores(observed[i]),
            Compiled(seconds[j], *scores(observed[j]), warm_up) if j < len(makers) else None,
        )

    return list(map(row, range(len(tolerances))))
