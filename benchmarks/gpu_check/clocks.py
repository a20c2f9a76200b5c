"""Times on the device's own clock, in CUDA graphs, which leave the host's work out."""

import statistics
from collections.abc import Callable, Mapping

import torch

from boxconv.tools.timing import time_in_turns, time_once

TURNS = 9
MOST_CALLS = 20  # in a graph. Several hide the gap before the first.
GRAPH_SECONDS = 2e-3  # that are enough to hide it


def _captured(function: Callable[[], object]) -> tuple[torch.cuda.CUDAGraph, int]:
    """A graph of some calls, and their number."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # libraries keep a workspace for each stream
        seconds = min(time_once(function, stream.device) for _ in range(3))
    calls = max(1, min(MOST_CALLS, int(GRAPH_SECONDS / seconds)))
    with torch.cuda.graph(graph, stream=stream):
        for _ in range(calls):
            function()
    return graph, calls


def _replay_seconds(graph: torch.cuda.CUDAGraph) -> float:
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    graph.replay()  # so that the device is busy until the host has queued the rest
    start.record()
    graph.replay()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1e3


def in_graphs(rivals: Mapping[str, Callable[[], object]], device: torch.device) -> dict[str, float]:
    """The median seconds of a call of each. A rehearsal on the CPU takes the host's clock."""
    if device.type != "cuda":
        return {name: time_once(function, device) for name, function in rivals.items()}
    graphs = {name: _captured(function) for name, function in rivals.items()}
    turns = [
        {name: _replay_seconds(graph) / calls for name, (graph, calls) in graphs.items()}
        for _ in range(TURNS)
    ]
    return {name: statistics.median(turn[name] for turn in turns) for name in rivals}


def eagerly(
    rivals: Mapping[str, Callable[[], object]], device: torch.device, seconds: float
) -> dict[str, float]:
    """The median seconds from a call until the device is done. A rehearsal calls each once."""
    if device.type != "cuda":
        return {name: time_once(function, device) for name, function in rivals.items()}
    return {name: timing.median for name, timing in time_in_turns(rivals, seconds, device).items()}
