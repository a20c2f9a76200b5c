"""Sweeps penalty and threshold, and plots accuracy against forward time.

Each network stands beside its dense twin, and beside dense networks that are simply narrower.
Scores are from a validation split unless --test is given. Trained networks are kept in --out, so
a stopped sweep goes on where it was.

    python examples/speed_experiment.py --data FOLDER --penalties 0.1 0.3 1 --thresholds 1 2
"""

import argparse
import itertools
import statistics
from pathlib import Path

import digits
import lenet
from lenet import Design, Recipe
from matplotlib.figure import Figure
from tabulate import tabulate
from torch import nn

TWIN = "dense twin"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    digits.add_arguments(parser)
    parser.add_argument("--model", choices=lenet.WIDTHS, default="wide")
    parser.add_argument("--penalties", type=lenet.positive, nargs="+", default=[0.1, 0.3, 1.0])
    parser.add_argument(
        "--thresholds",
        type=lenet.not_negative,
        nargs="+",
        default=[1.0, 2.0],
        help="of the second layer, as multiples of its input's variance",
    )
    parser.add_argument(
        "--narrow",
        type=lenet.positive_int,
        nargs="*",
        default=[16],
        help="first-layer widths of the narrowed dense networks",
    )
    parser.add_argument("--epochs", type=lenet.positive_int, default=6)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--test", action="store_true", help="train on all, and score the test set")
    parser.add_argument("--train-only", action="store_true", help="leave the timing for later")
    parser.add_argument("--out", type=Path, default=Path("results"))
    return parser.parse_args()


def contenders(args: argparse.Namespace) -> dict[str, tuple[Design, float, float]]:
    """By name: the design, the penalty and the relative threshold."""
    widths = lenet.WIDTHS[args.model]
    found = {TWIN: (Design(widths), 0.0, 0.0)}
    for penalty, threshold in itertools.product(args.penalties, args.thresholds):
        name = f"boxlet, penalty {penalty:g}, threshold {threshold:g}"
        found[name] = Design(widths, "auto"), penalty, threshold
    for first in args.narrow:
        found[f"dense ({first}, {widths[1]})"] = Design((first, widths[1])), 0.0, 0.0
    return found


def trained(
    design: Design, recipe: Recipe, data: digits.Split, args: argparse.Namespace
) -> nn.Sequential:
    key = args.dataset, len(data.labels), *design.widths, design.backend, *vars(recipe).values()
    path = args.out / ("-".join(map(str, key)) + ".pt")
    if not path.exists():
        model = design.build(recipe.seed)
        lenet.train(model, data, recipe, path.stem)
        lenet.save(path, {"model": (design, model)})
    return lenet.load(path)["model"][1]


def compare(groups: dict[str, list[nn.Sequential]], data: digits.Split, plot: Path) -> None:
    """Means over the seeds. Speeds are against the twin, in one interleaved run."""
    models = {f"{name}#{i}": m for name, group in groups.items() for i, m in enumerate(group)}
    times = {batch: lenet.best_milliseconds(models, data.images[:batch]) for batch in (256, 1)}

    def ms(name: str, batch: int, part: str) -> float:
        return statistics.mean(times[batch][f"{name}#{i}"][part] for i in range(len(groups[name])))

    figure, rows = Figure((7, 4), layout="constrained"), []
    ax = figure.subplots()
    for name, group in groups.items():
        scores = [lenet.accuracy(model, data) for model in group]
        flatness = [r for m in group for r in lenet.pixels_per_impulse(m, data.images[:256])[1:]]
        live = [int(m[:3](data.images[:256]).sum((0, 2, 3)).count_nonzero()) for m in group]
        speeds = [
            ms(TWIN, b, part) / ms(name, b, part) for b in times for part in ("conv2", "whole")
        ]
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
    figure.savefig(plot, dpi=110)
    print(f"Wrote {plot}")


def main() -> None:
    args = parse_arguments()
    train, test = digits.load(args.dataset, args.data, args.offline)
    if not args.test:
        train, test = digits.hold_out(train)
    groups = {
        name: [
            trained(design, Recipe(args.epochs, penalty, threshold, seed), train, args)
            for seed in args.seeds
        ]
        for name, (design, penalty, threshold) in contenders(args).items()
    }
    if not args.train_only:
        compare(groups, test, args.out / "accuracy_against_time.png")


if __name__ == "__main__":
    main()
