"""Plots what quantizing costs a LeNet in accuracy, and what it gains in forward time.

--sweep times impulses, the plain sum and nn.Conv2d at one threshold after another. First the same
weights get each threshold. They are from a checkpoint of train_mnist.py, or else trained first.
Then a LeNet is trained at each of --trained-at. A narrower dense LeNet is the yardstick.

    python examples/speed_experiment.py --sweep
    python examples/speed_experiment.py --sweep lenets.pt --thresholds 0 0.154 1 --trained-at 8

Without --sweep, a network is trained to be flat for each penalty and threshold. Each stands beside
its dense twin, and beside dense networks that are simply narrower.

    python examples/speed_experiment.py --data FOLDER --penalties 0.1 0.3 1 --thresholds 1 2

Scores are from a validation split, unless --test or a checkpoint is given. Trained networks are
kept in --out, so a stopped run goes on where it was.
"""

import argparse
import copy
import itertools
from dataclasses import replace
from pathlib import Path

import cli
import digits
import lenet
import penalty_sweep
import threshold_sweep
from digits import Split
from lenet import Design, Recipe
from threshold_sweep import BASELINE, NARROWER, SAME_WEIGHTS, TRAINED_AT
from torch import nn

import boxconv

RELATIVE_THRESHOLDS = [2.0, lenet.RELATIVE_THRESHOLD, 24.0]


def parse_arguments() -> argparse.Namespace:
    parser = cli.parser(__doc__)
    digits.add_arguments(parser)
    parser.add_argument(
        "--sweep", type=Path, nargs="?", const=True, metavar="CHECKPOINT", help="sweep thresholds"
    )
    parser.add_argument(
        "--network",
        metavar="NAME",
        help="of those in the checkpoint; default: the widest that was trained with nn.Conv2d",
    )
    parser.add_argument("--model", choices=lenet.WIDTHS, help="default: wide")
    parser.add_argument("--backend", choices=("auto", "cpu", "dense"), default="auto")
    parser.add_argument("--penalties", type=cli.positive, nargs="+", help="default: 0.1 0.3 1")
    parser.add_argument(
        "--thresholds",
        type=cli.not_negative,
        nargs="+",
        help="of the second layer, as multiples of its input's variance (default: 1 2);\n"
        "with --sweep, of both layers, as BoxletConv2d takes them (default: 0 to 4)",
    )
    parser.add_argument(
        "--trained-at",
        type=cli.positive,
        nargs="*",
        help="with --sweep, the second layer's thresholds to train at, as multiples of its\n"
        "input's variance (default: 2 8 24)",
    )
    parser.add_argument(
        "--narrow",
        type=cli.positive_int,
        nargs="*",
        help="first-layer widths of the narrowed dense networks (default: half the width)",
    )
    parser.add_argument(
        "--epochs",
        type=cli.positive_int,
        help="default: 6; with --sweep, 4 of all MNIST, or as many steps",
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="default: 0")
    parser.add_argument("--test", action="store_true", help="train on all, and score the test set")
    parser.add_argument("--train-only", action="store_true", help="leave the timing for later")
    args = parser.parse_args()
    args.checkpoint = args.sweep if isinstance(args.sweep, Path) else None
    if problem := conflict(args):
        parser.error(problem)
    return args


def conflict(args: argparse.Namespace) -> str | None:
    """What is wrong with the arguments, if anything. A flag with no effect is refused."""
    if args.network and not args.checkpoint:
        return "--network names a network in a checkpoint, so it needs --sweep CHECKPOINT"
    if args.sweep and (args.penalties or len(args.seeds) > 1):
        return "--sweep takes no --penalties and no second seed"
    if args.trained_at is not None and not args.sweep:
        return "--trained-at needs --sweep; without it, --thresholds are those to train at"
    if args.checkpoint and args.model:
        return "a checkpoint takes no --model; --network picks one of its networks"
    return None


def trained(design: Design, recipe: Recipe, data: Split, args: argparse.Namespace) -> nn.Sequential:
    key = args.dataset, len(data.labels), *design.widths, design.backend, *vars(recipe).values()
    path = args.out / ("-".join(map(str, key)) + ".pt")
    if not path.exists():
        model = design.build(recipe.seed)
        lenet.train(model, data, recipe, path.stem)
        lenet.save(path, {"model": (design, model)})
    return lenet.load(path)["model"][1]


def from_checkpoint(path: Path, name: str | None) -> tuple[str, Design, nn.Sequential]:
    """By default a network that never saw a threshold, so that training favours none of them."""
    models = lenet.load(path)
    designs = {name: design for name, (design, _) in models.items()}
    name = name or max(designs, key=lambda name: (not designs[name].backend, designs[name].widths))
    if name not in models:
        raise SystemExit(f"--network: {path} holds no {name!r}, only {list(models)}")
    return name, *models[name]


def narrower(args: argparse.Namespace, widths: tuple[int, int]) -> list[Design]:
    firsts = [(widths[0] + 1) // 2] if args.narrow is None else args.narrow
    return [Design((first, widths[1])) for first in firsts]


def sweep_thresholds(args: argparse.Namespace, train: Split, test: Split) -> None:
    recipe = Recipe(args.epochs or lenet.usual_epochs(train), seed=args.seeds[0])
    if args.checkpoint:
        name, design, model = from_checkpoint(args.checkpoint, args.network)
    else:
        widths = args.model or "wide"
        name, design = f"{widths} nn.Conv2d", Design(lenet.WIDTHS[widths])
        model = trained(design, recipe, train, args)
    boxlet = Design(design.widths, args.backend)
    networks = {BASELINE: boxconv.revert(copy.deepcopy(model))}
    for threshold in sorted(args.thresholds or threshold_sweep.THRESHOLDS):
        networks[SAME_WEIGHTS, f"{threshold:g}"] = boxconv.convert(copy.deepcopy(model), threshold)
    for relative in sorted(RELATIVE_THRESHOLDS if args.trained_at is None else args.trained_at):
        own = replace(recipe, relative_threshold=relative)
        networks[TRAINED_AT, f"{relative:g}"] = trained(boxlet, own, train, args)
    for narrow in narrower(args, design.widths):
        networks[NARROWER, str(narrow.widths)] = trained(narrow, recipe, train, args)
    if not args.train_only:
        split = "test" if args.test or args.checkpoint else "validation"
        print(f"The weights of {name!r}, scored on {len(test.labels):,} {split} images")
        threshold_sweep.compare(networks, args.backend, test, args.out / "threshold_sweep.png")


def sweep_penalties(args: argparse.Namespace, train: Split, test: Split) -> None:
    widths = lenet.WIDTHS[args.model or "wide"]
    dense, boxlet = Recipe(args.epochs or 6), Design(widths, args.backend)
    contenders = {penalty_sweep.TWIN: (Design(widths), dense)}
    penalties, thresholds = args.penalties or [0.1, 0.3, 1.0], args.thresholds or [1.0, 2.0]
    for penalty, threshold in itertools.product(penalties, thresholds):
        flat = replace(dense, penalty=penalty, relative_threshold=threshold)
        contenders[f"boxlet, penalty {penalty:g}, threshold {threshold:g}"] = boxlet, flat
    contenders |= {f"dense {narrow.widths}": (narrow, dense) for narrow in narrower(args, widths)}
    groups = {
        name: [trained(design, replace(recipe, seed=seed), train, args) for seed in args.seeds]
        for name, (design, recipe) in contenders.items()
    }
    if not args.train_only:
        penalty_sweep.compare(groups, test, args.out / "accuracy_against_time.png")


def main() -> None:
    args = parse_arguments()
    train, test = digits.load(args.dataset, args.data, args.offline)
    # train_mnist.py trains on the validation split too, so its checkpoints need the test set.
    if not (args.test or args.checkpoint):
        train, test = digits.hold_out(train)
    (sweep_thresholds if args.sweep else sweep_penalties)(args, train, test)


if __name__ == "__main__":
    main()
