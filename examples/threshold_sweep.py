"""The paper's experiment, on a LeNet: what each threshold costs, and gains by each method."""

import copy
from pathlib import Path
from typing import NamedTuple

import lenet
from digits import Split
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tabulate import tabulate
from torch import nn

import boxconv

THRESHOLDS = [0.0, 0.05, lenet.THRESHOLD, 0.5, 1.0, 2.0, 4.0]
DENSE = "nn.Conv2d"
METHODS = {"impulses": "impulses", "plain_sum": "plain sum"}  # by the backend that forces each
PARTS = {"conv1": "layer 1", "conv2": "layer 2", "whole": "whole network"}


class Networks(NamedTuple):
    dense: nn.Sequential
    same_weights: dict[float, nn.Sequential]  # as `dense`, by the threshold of both layers
    trained_at: dict[float, nn.Sequential]  # by the second layer's threshold, in variances
    narrower: dict[tuple[int, int], nn.Sequential]  # dense, by their widths


class Point(NamedTuple):
    accuracy: float
    pixels_per_impulse: list[float]  # by layer; empty for a dense network
    ms: dict[str, dict[str, float]]  # by backend, or DENSE for a dense network, and then by part


class Results(NamedTuple):
    """A `Point` in place of each of the `Networks`."""

    dense: Point
    same_weights: dict[float, Point]
    trained_at: dict[float, Point]
    narrower: dict[tuple[int, int], Point]


def on_backend(model: nn.Sequential, backend: str) -> nn.Sequential:
    model = copy.deepcopy(model)
    for layer in model:
        if isinstance(layer, boxconv.BoxletConv2d):
            layer.backend = backend
    return model


def measure(networks: Networks, backend: str, data: Split, batch: int) -> Results:
    """Times all the networks in one interleaved run."""
    images, variants = data.images[:batch], {}
    for model in networks.dense, *networks.narrower.values():
        variants[model] = {DENSE: model}
    for model in *networks.same_weights.values(), *networks.trained_at.values():
        variants[model] = {name: on_backend(model, name) for name in (*METHODS, backend)}
    timed = {f"{id(model)} {way}": m for model, ways in variants.items() for way, m in ways.items()}
    times = lenet.best_milliseconds(timed, images, PARTS)

    def point(model: nn.Sequential) -> Point:
        ms = {way: times[f"{id(model)} {way}"] for way in variants[model]}
        return Point(lenet.accuracy(model, data), lenet.pixels_per_impulse(model, images), ms)

    return Results(
        point(networks.dense),
        {key: point(model) for key, model in networks.same_weights.items()},
        {key: point(model) for key, model in networks.trained_at.items()},
        {key: point(model) for key, model in networks.narrower.items()},
    )


def table(results: Results, part: str, backend: str) -> str:
    """The last column is the speed over the dense network's, by `backend` or by nn.Conv2d."""
    points = {
        DENSE: results.dense,
        **{f"threshold {key:g}": point for key, point in results.same_weights.items()},
        **{f"trained at {key:g}": point for key, point in results.trained_at.items()},
        **{f"narrower {key}": point for key, point in results.narrower.items()},
    }
    ways, rows = {**METHODS, DENSE: DENSE, backend: backend}, []
    for name, point in points.items():
        ms = {way: times[part] for way, times in (results.dense.ms | point.ms).items()}
        speed = results.dense.ms[DENSE][part] / ms.get(backend, ms[DENSE])
        cells = (f"{ms[way]:.2f}" if way in ms else "" for way in ways)
        flatness = lenet.listed(point.pixels_per_impulse)
        rows.append((name, f"{point.accuracy:.2f}%", flatness, *cells, f"{speed:.2f}"))
    times = (f"{label} ms" for label in ways.values())
    header = PARTS[part], "accuracy", "pixels per impulse", *times, f"x {DENSE}"
    return tabulate(rows, header, "github", disable_numparse=True)


def draw_row(axes: list[Axes], points: dict[float, Point], results: Results, backend: str) -> None:
    """The thresholds are evenly spaced, since a logarithmic axis has no place for 0."""
    names, (accuracy, *timings) = [f"{key:g}" for key in points], axes
    yardsticks = [(DENSE, results.dense, "--")]
    yardsticks += [(f"narrower {key}", point, ":") for key, point in results.narrower.items()]
    accuracy.plot(names, [point.accuracy for point in points.values()], "o-k")
    accuracy.set(title="accuracy, %")
    for label, dense, style in yardsticks:
        accuracy.axhline(dense.accuracy, color="k", linestyle=style, label=label)
    for ax, (part, title) in zip(timings, PARTS.items(), strict=True):
        for way, label in (METHODS | {backend: backend}).items():
            ax.plot(names, [point.ms[way][part] for point in points.values()], "o-", label=label)
        for label, dense, style in yardsticks:
            ax.axhline(dense.ms[DENSE][part], color="k", linestyle=style, label=label)
        ax.set(title=f"{title}, ms", ylim=(0, None))
    timings[-1].legend(fontsize="small")


def draw(results: Results, backend: str) -> Figure:
    sweeps = {"threshold of both layers, same weights": results.same_weights}
    if results.trained_at:
        sweeps["trained at this many variances, layer 2"] = results.trained_at
    figure = Figure((14, 3.4 * len(sweeps)), layout="constrained")
    grid = figure.subplots(len(sweeps), 1 + len(PARTS), squeeze=False)
    for axes, (label, points) in zip(grid, sweeps.items(), strict=True):
        draw_row(list(axes), points, results, backend)
        for ax in axes:
            ax.set(xlabel=label)
    return figure


def compare(networks: Networks, backend: str, data: Split, plot: Path) -> None:
    batch = min(len(data.labels), 256)
    results = measure(networks, backend, data, batch)
    print(f"Times are of a forward pass at batch {batch}, each in its better memory layout.")
    for part in PARTS:
        print(f"\n{table(results, part, backend)}")
    draw(results, backend).savefig(plot, dpi=100)
    print(f"\nWrote {plot}")
