"""The rows of one video: at each tolerance its speed against the peers, work left and score."""

import contextlib
import copy
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import boxconv
from boxconv.tools.steps import share_left, trace
from boxconv.tools.timing import time_once
from boxconv.tools.work import count_work

from .outputs import relative_distance, tensors_of
from .replaying import MEMORY
from .stream_peers import Peers, PeerTimes, times_of
from .streams import Judge

# Few enough for all rivals to meet the same load, and enough for few frames to find cold caches.
FRAMES_IN_A_TURN = 10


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

    @property
    def mean(self) -> float:
        return statistics.mean(self.seconds)


@dataclass
class _Observed:
    """At one tolerance, with an item for each frame after the first."""

    shares_left: list[float] = field(default_factory=list)
    distances: list[float] = field(default_factory=list)
    detections: list[Any] = field(default_factory=list)


@contextlib.contextmanager
def _started(
    model: nn.Module, first: Tensor, tolerances: Sequence[float]
) -> Iterator[list[nn.Module]]:
    """A copy for each tolerance, whose memory holds the first frame alone."""
    copies = [
        boxconv.accelerate(copy.deepcopy(model), memory=MEMORY, tolerance=tolerance)
        for tolerance in tolerances
    ]
    for own in copies:
        own(first)
    yield copies
    for own in copies:
        boxconv.revert(own)  # frees its memory now, and not while something else is timed


def _time(copies: Sequence[nn.Module], frames: Sequence[Tensor], peers: Peers) -> list[list[float]]:
    seconds: list[list[float]] = [[] for _ in copies]
    for first in range(0, len(frames), FRAMES_IN_A_TURN):
        for own, times in zip(copies, seconds, strict=True):
            for frame in frames[first : first + FRAMES_IN_A_TURN]:
                times.append(time_once(partial(own, frame), frame.device))
        peers.take_turns()
    return seconds


def _traced(model: nn.Module, frame: Tensor, work: int) -> tuple[Any, float | None]:
    """The output, and the share of `work` that it took."""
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
    with _started(model, first, tolerances) as copies:
        seconds = _time(copies, rest, peers)
    with _started(model, first, tolerances) as copies:
        observed, exact = _observe(model, copies, rest, judge)
    return [
        Row(
            name,
            tuple(first.shape),
            tolerance,
            times,
            times_of([peers], statistics.mean),
            notes,
            statistics.mean(seen.shares_left) if seen.shares_left else None,
            statistics.fmean(seen.distances),
            np.ravel(judge.agreement(seen.detections, exact)).tolist() if judge else [],
        )
        for tolerance, times, seen in zip(tolerances, seconds, observed, strict=True)
    ]
