"""The paper's experiment, on a network: the same trained weights at one threshold after another."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import lenet
from digits import Split
from lenet import Design
from matplotlib.figure import Figure
from tabulate import tabulate
from torch import nn

import boxconv

THRESHOLDS = [0.0, 0.05, lenet.THRESHOLD, 0.5, 1.0, 2.0, 4.0]
DENSE = "nn.Conv2d"
PARTS = {"conv1": "layer 1", "conv2": "layer 2", "whole": "whole network"}


class Point(NamedTuple):
    accuracy: float
    pixels_per_impulse: list[float]  # by layer; empty for nn.Conv2d
    ms: dict[str, float]  # by part


def at_thresholds(
    design: Design, model: nn.Sequential, thresholds: list[float], backend: str
) -> dict[str, nn.Sequential]:
    """Copies of `model`: one of `nn.Conv2d`, and one for each threshold, which both layers take."""
    copies = {DENSE: boxconv.revert(copy.deepcopy(model))}
    for threshold in sorted(thresholds):
        boxlet = replace(design, backend=backend, thresholds=(threshold, threshold)).build()
        boxlet.load_state_dict(model.state_dict())
        copies[f"{threshold:g}"] = boxlet
    return copies


def print_table(points: dict[str, Point]) -> None:
    dense = points[DENSE]
    rows = [
        (
            name,
            f"{point.accuracy:.2f}%",
            lenet.listed(point.pixels_per_impulse),
            *(f"{point.ms[part]:.2f}" for part in PARTS),
            f"{dense.ms['whole'] / point.ms['whole']:.2f}",
        )
        for name, point in points.items()
    ]
    times = (f"{label} ms" for label in PARTS.values())
    header = "threshold", "accuracy", "pixels per impulse", *times, f"x {DENSE}"
    print(tabulate(rows, header, "github", disable_numparse=True))


def draw(points: dict[str, Point], batch: int) -> Figure:
    """The thresholds are evenly spaced, since a logarithmic axis has no place for 0."""
    dense, names = points[DENSE], [name for name in points if name != DENSE]
    figure = Figure((13, 4), layout="constrained")
    accuracy, flatness, time = figure.subplots(1, 3, sharex=True)
    accuracy.plot(names, [points[name].accuracy for name in names], "o-k", label="BoxletConv2d")
    accuracy.axhline(dense.accuracy, color="k", linestyle="--", label=DENSE)
    for i, label in enumerate((PARTS["conv1"], PARTS["conv2"])):
        ratios = [points[name].pixels_per_impulse[i] for name in names]
        flatness.plot(names, ratios, "o-", color=f"C{i}", label=label)
    for colour, (part, label) in zip(("C0", "C1", "k"), PARTS.items(), strict=True):
        time.plot(names, [points[name].ms[part] for name in names], "o-", color=colour, label=label)
        time.axhline(dense.ms[part], color=colour, linestyle="--")
    accuracy.set(title="accuracy, %")
    flatness.set(title="pixels per impulse", ylim=(0, None))
    time.margins(y=0.15)  # room for the legend
    time.set(title=f"forward ms at batch {batch} (dashed: {DENSE})", ylim=(0, None))
    for ax in accuracy, flatness, time:
        ax.set(xlabel="threshold")
        ax.legend(fontsize="small", ncols=3)
    return figure


def compare(models: dict[str, nn.Sequential], data: Split, plot: Path) -> None:
    """Takes the result of `at_thresholds`, and times all its networks in one interleaved run."""
    images = data.images[:256]
    times = lenet.best_milliseconds(models, images, PARTS)
    points = {
        name: Point(
            lenet.accuracy(model, data), lenet.pixels_per_impulse(model, images), times[name]
        )
        for name, model in models.items()
    }
    print_table(points)
    print(f"Times are of a forward pass at batch {len(images)}, each in its better memory layout.")
    draw(points, len(images)).savefig(plot, dpi=110)
    print(f"Wrote {plot}")
