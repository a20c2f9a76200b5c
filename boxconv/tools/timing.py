"""Times rivals in turns, so that a busy or warming machine treats them alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch


class Timing(NamedTuple):
    median: float  # seconds
    spread: float  # the interquartile range, as a share of the median


def time_once(function: Callable[[], object], device: torch.device) -> float:
    queued = device.type != "cpu"
    if queued:
        torch.accelerator.synchronize(device)
    start = time.perf_counter()
    function()
    if queued:
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def time_in_turns(
    rivals: Mapping[str, Callable[[], object]],
    seconds: float = 1.0,
    device: torch.device | str = "cpu",
) -> dict[str, Timing]:
    """Gives each rival a like share of about `seconds` in five turns; a very slow one gets two.

    A turn's first call is not counted if more follow: it pays for the last rival's use of the
    caches and the threads.
    """
    device = torch.device(device)
    turns, samples = 5, {name: list[float]() for name in rivals}
    for function in rivals.values():
        time_once(function, device)
    for _ in range(turns):
        for name, function in rivals.items():
            if len(samples[name]) >= 2 and sum(samples[name]) > max(seconds, 1):
                continue
            end = time.perf_counter() + seconds / turns / len(rivals)
            turn = [time_once(function, device)]
            while time.perf_counter() < end:
                turn.append(time_once(function, device))
            samples[name] += turn[1:] or turn
    quartiles = {name: statistics.quantiles(times, n=4) for name, times in samples.items()}
    return {name: Timing(mid, (high - low) / mid) for name, (low, mid, high) in quartiles.items()}
