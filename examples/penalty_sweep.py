"""Networks trained to be flat, beside their dense twin and dense networks that are narrower."""

import statistics
from pathlib import Path

import cli
import digits
import lenet
from matplotlib.figure import Figure
from tabulate import tabulate
from torch import nn

TWIN = "dense twin"


def compare(groups: dict[str, list[nn.Sequential]], data: digits.Split, plot: Path) -> None:
    """Means over the seeds. Speeds are against the twin, in one interleaved run."""
    models = {f"{name}#{i}": m for name, group in groups.items() for i, m in enumerate(group)}
    parts = "conv2", "whole"
    times = {b: lenet.best_milliseconds(models, data.images[:b], parts) for b in (256, 1)}

    def ms(name: str, batch: int, part: str) -> float:
        return statistics.mean(times[batch][f"{name}#{i}"][part] for i in range(len(groups[name])))

    figure, rows = Figure((7, 4), layout="constrained"), []
    ax = figure.subplots()
    for name, group in groups.items():
        scores = [lenet.accuracy(model, data) for model in group]
        flatness = [r for m in group for r in lenet.pixels_per_impulse(m, data.images[:256])[1:]]
        live = [int(m[:3](data.images[:256]).sum((0, 2, 3)).count_nonzero()) for m in group]
        speeds = [ms(TWIN, b, part) / ms(name, b, part) for b in times for part in parts]
        rows.append(
            (
                name,
                f"{statistics.mean(scores):.2f} ({', '.join(f'{s:.2f}' for s in scores)})",
                f"{statistics.mean(flatness):.1f}" if flatness else "",
                f"{statistics.mean(live):.0f}",
                f"{ms(name, 256, 'whole'):.1f}",
                *(f"{speed:.2f}" for speed in speeds),
            )
        )
        marker = "o" if flatness else "s"
        ax.plot(ms(name, 256, "whole"), statistics.mean(scores), marker, label=name)
    header = "network", "accuracy % (seeds)", "px/impulse", "live maps", "ms"
    gains = "x layer 2", "x whole", "batch 1: x layer 2", "x whole"
    print(tabulate(rows, (*header, *gains), "github", disable_numparse=True))
    ax.set(xlabel="forward pass at batch 256, ms", ylabel="accuracy, %")
    ax.legend(fontsize="small")
    cli.save(figure, plot, dpi=110)
