"""How the examples time things."""

import statistics
from collections.abc import Callable, Mapping

import torch
from torch.utils.benchmark import Timer

TURNS = 5


def median_seconds(
    rivals: Mapping[str, Callable[[], object]], seconds: float = 1.0
) -> dict[str, float]:
    """The rivals share about `seconds` in turns, so that a busy machine treats them alike."""
    threads = torch.get_num_threads()  # a Timer would use one
    timers = {
        name: Timer("rival()", globals={"rival": rival}, num_threads=threads)
        for name, rival in rivals.items()
    }
    turn = seconds / TURNS / len(rivals)
    calls = {name: max(int(turn / timer.timeit(1).median), 1) for name, timer in timers.items()}
    turns = [
        {name: timer.timeit(calls[name]).median for name, timer in timers.items()}
        for _ in range(TURNS if seconds else 1)
    ]
    return {name: statistics.median(times[name] for times in turns) for name in rivals}
