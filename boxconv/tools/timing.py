"""Times rivals in turns, so that a busy or warming machine treats them alike."""

import itertools
import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch

TURNS = 5


class Timing(NamedTuple):
    median: float  # seconds
    spread: float  # the interquartile range, as a share of the median
    turns: tuple[float, ...] = ()  # the median seconds of each turn


def time_once(function: Callable[[], object], device: torch.device) -> float:
    queued = device.type != "cpu"
    if queued:
        torch.accelerator.synchronize(device)
    start = time.perf_counter()
    function()
    if queued:
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def time_turn(function: Callable[[], object], seconds: float, device: torch.device) -> list[float]:
    """The times of calls that fill `seconds`: at least one.

    The first call is not counted if more follow: it pays for the last rival's use of the caches and
    the threads.
    """
    end = time.perf_counter() + seconds
    times = [time_once(function, device)]
    while time.perf_counter() < end:
        times.append(time_once(function, device))
    return times[1:] or times


def _summary(turns: list[list[float]]) -> Timing:
    low, mid, high = statistics.quantiles(itertools.chain(*turns), n=4)
    return Timing(mid, (high - low) / mid, tuple(map(statistics.median, turns)))


def time_in_turns(
    rivals: Mapping[str, Callable[[], object]],
    seconds: float = 1.0,
    device: torch.device | str = "cpu",
) -> dict[str, Timing]:
    """Gives each rival a like share of about `seconds` in five turns; a very slow one gets two.

    Each is called once beforehand. On an accelerator, `device` is waited for around every call.
    """
    device = torch.device(device)
    turns: dict[str, list[list[float]]] = {name: [] for name in rivals}
    for function in rivals.values():
        time_once(function, device)
    for _ in range(TURNS):
        for name, function in rivals.items():
            counted = list(itertools.chain(*turns[name]))
            if len(counted) < 2 or sum(counted) <= max(seconds, 1):
                turns[name].append(time_turn(function, seconds / TURNS / len(rivals), device))
    return {name: _summary(own) for name, own in turns.items()}
