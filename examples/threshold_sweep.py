"""The paper's experiment, on a LeNet: what each threshold costs, and gains by each method."""

import copy
from pathlib import Path
from typing import NamedTuple

import cli
import lenet
from digits import Split
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tabulate import tabulate
from torch import Tensor, nn

import boxconv

THRESHOLDS = [0.0, 0.05, lenet.THRESHOLD, 0.5, 1.0, 2.0, 4.0]
DENSE = "nn.Conv2d"
METHODS = {"impulses": "impulses", "plain_sum": "plain sum"}  # by the backend that forces each
PARTS = {"conv1": "layer 1", "conv2": "layer 2", "whole": "whole network"}
SAME_WEIGHTS, TRAINED_AT, NARROWER = "threshold", "trained at", "narrower"
SWEEPS = {
    SAME_WEIGHTS: "threshold of both layers, same weights",
    TRAINED_AT: "trained at this many variances, layer 2",
}

Key = tuple[str, str]  # a network's kind, such as TRAINED_AT, and its threshold or its widths
BASELINE = DENSE, ""


class Point(NamedTuple):
    accuracy: float
    pixels_per_impulse: list[float]  # by layer; empty for a dense network
    ms: dict[str, dict[str, float]]  # by backend, or DENSE for a dense network, and then by part


def on_backend(model: nn.Sequential, backend: str) -> nn.Sequential:
    model = copy.deepcopy(model)
    for layer in model:
        if isinstance(layer, boxconv.BoxletConv2d):
            layer.backend = backend
    return model


def measure(
    networks: dict[Key, nn.Sequential], backend: str, data: Split, images: Tensor
) -> dict[Key, Point]:
    """Times all the networks on `images` in one interleaved run."""
    ways = {key: [*METHODS, backend] if key[0] in SWEEPS else [DENSE] for key in networks}
    timed = {f"{key} {way}": on_backend(networks[key], way) for key in ways for way in ways[key]}
    times, points = lenet.best_milliseconds(timed, images, PARTS), {}
    for key, model in networks.items():
        ms = {way: times[f"{key} {way}"] for way in ways[key]}
        flatness = lenet.pixels_per_impulse(model, images)
        points[key] = Point(lenet.accuracy(model, data), flatness, ms)
    return points


def table(points: dict[Key, Point], part: str, backend: str) -> str:
    """The last column is the speed over the dense network's, by `backend` or by nn.Conv2d."""
    ways, rows = {**METHODS, DENSE: DENSE, backend: backend}, []
    for key, point in points.items():
        ms = {way: times[part] for way, times in (points[BASELINE].ms | point.ms).items()}
        speed = points[BASELINE].ms[DENSE][part] / ms.get(backend, ms[DENSE])
        cells = (f"{ms[way]:.2f}" if way in ms else "" for way in ways)
        flatness = lenet.listed(point.pixels_per_impulse)
        rows.append((" ".join(key), f"{point.accuracy:.2f}%", flatness, *cells, f"{speed:.2f}"))
    times = (f"{label} ms" for label in ways.values())
    header = PARTS[part], "accuracy", "pixels per impulse", *times, f"x {DENSE}"
    return tabulate(rows, header, "github", disable_numparse=True)


def draw_row(axes: list[Axes], kind: str, points: dict[Key, Point], backend: str) -> None:
    """The thresholds are evenly spaced, since a logarithmic axis has no place for 0."""
    sweep = {threshold: point for (own, threshold), point in points.items() if own == kind}
    names, (accuracy, *timings) = list(sweep), axes
    styles = {DENSE: "--", NARROWER: ":"}
    yardsticks = [(" ".join(k), p, styles[k[0]]) for k, p in points.items() if k[0] in styles]
    accuracy.plot(names, [point.accuracy for point in sweep.values()], "o-k")
    accuracy.set(title="accuracy, %", xlabel=SWEEPS[kind])
    for label, dense, style in yardsticks:
        accuracy.axhline(dense.accuracy, color="k", linestyle=style, label=label)
    for ax, (part, title) in zip(timings, PARTS.items(), strict=True):
        for way, label in (METHODS | {backend: backend}).items():
            ax.plot(names, [point.ms[way][part] for point in sweep.values()], "o-", label=label)
        for label, dense, style in yardsticks:
            ax.axhline(dense.ms[DENSE][part], color="k", linestyle=style, label=label)
        ax.set(title=f"{title}, ms", xlabel=SWEEPS[kind], ylim=(0, None))
    timings[-1].legend(fontsize="small")


def draw(points: dict[Key, Point], backend: str) -> Figure:
    kinds = dict.fromkeys(kind for kind, _ in points if kind in SWEEPS)
    figure = Figure((14, 3.4 * len(kinds)), layout="constrained")
    grid = figure.subplots(len(kinds), 1 + len(PARTS), squeeze=False)
    for axes, kind in zip(grid, kinds, strict=True):
        draw_row(list(axes), kind, points, backend)
    return figure


def compare(networks: dict[Key, nn.Sequential], backend: str, data: Split, plot: Path) -> None:
    batch = min(len(data.labels), 256)
    points = measure(networks, backend, data, data.images[:batch])
    print(f"Times are of a forward pass at batch {batch}, each in its better memory layout.")
    for part in PARTS:
        print(f"\n{table(points, part, backend)}")
    cli.save(draw(points, backend), plot)
