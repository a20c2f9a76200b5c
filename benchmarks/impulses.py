"""LeNets that were trained at a threshold, against `nn.Conv2d` in its better layout.

The wide one is also compiled, against the runtimes, which run its weights in `nn.Conv2d`.

python -m benchmarks.impulses [--data FOLDER]
"""

import math
from typing import NamedTuple

import cli
import lenet
import torch
from digits import Split
from lenet import Design, Recipe
from torch import nn

import boxconv
from boxconv.tools.tables import format_table
from boxconv.tools.timing import time_in_turns

from . import lenet_flags, peers
from .networks import measuring, printing, runtimes
from .only import matching

BATCH = 256
PARTS = "conv2", "whole"


class Case(NamedTuple):
    widths: tuple[int, int]
    relative_threshold: float  # of the second layer, in variances of its input

    def __str__(self) -> str:
        how = f"trained at {self.relative_threshold:g}" if self.relative_threshold else "lossless"
        return f"{self.widths[0]}→{self.widths[1]}, {how}"


CASES = [
    *(Case((32, 64), threshold) for threshold in (0, 8, 24)),
    *(Case((20, 50), threshold) for threshold in (0, 4, 16)),
    *(Case((6, 16), threshold) for threshold in (0, 4)),
]
COMPILED_CASE = Case(lenet.WIDTHS["wide"], lenet.RELATIVE_THRESHOLD)


def speeds(model: nn.Sequential, images: torch.Tensor, part: str, seconds: float) -> list[str]:
    """The ms of nn.Conv2d in its better layout, and our speed over that in each layout."""
    rivals = {}
    for layout in peers.LAYOUTS:
        dense = boxconv.revert(lenet.in_layout(model, layout))
        for name, network in ("dense", dense), ("ours", lenet.in_layout(model, layout)):
            rivals[f"{name}/{layout}"] = lenet.forward_passes(network, images)[part]
    times = {name: timing.median for name, timing in time_in_turns(rivals, seconds).items()}
    best = min(times[f"dense/{layout}"] for layout in peers.LAYOUTS)
    return [f"{1e3 * best:.1f}", *(f"{best / times[f'ours/{x}']:.2f}" for x in peers.LAYOUTS)]


def trained(case: Case, data: Split, epochs: int) -> nn.Sequential:
    model = Design(case.widths, "auto").build()
    lenet.train(model, data, Recipe(epochs, relative_threshold=case.relative_threshold), str(case))
    return model


def row(case: Case, model: nn.Sequential, test: Split, seconds: float) -> list[str]:
    images = test.images[:BATCH]
    return [
        str(case),
        f"{lenet.accuracy(model, test):.2f}",
        f"{lenet.pixels_per_impulse(model, images)[1]:.1f}",
        lenet.methods(model, images)[1],
        *(cell for part in PARTS for cell in speeds(model, images, part, seconds)),
    ]


def main() -> None:
    parser = lenet_flags.parser(__doc__)
    parser.add_argument(
        "--epochs", type=cli.positive_int, help="default: 1 of all MNIST, or as many steps"
    )
    args = parser.parse_args()

    chosen = matching(args.only, CASES)
    train, test = lenet_flags.splits(args)
    epochs = args.epochs or math.ceil(60_000 / len(train.labels))
    print(peers.prepare(args.threads))
    models = {case: trained(case, train, epochs) for case in chosen}
    rows = [row(case, model, test, args.seconds) for case, model in models.items()]
    print(f"\nForward passes at batch {BATCH}. The ms are nn.Conv2d's, in its better layout.\n")
    header = "second layer", "accuracy, %", "px/impulse", "method"
    layouts = "x, contiguous", "x, channels_last"
    print(format_table((*header, "layer ms", *layouts, "network ms", *layouts), rows))
    if model := models.get(COMPILED_CASE):
        print(f"\n{runtimes.describe(args.runtimes)}")
        dense = boxconv.revert(lenet.in_layout(model, torch.contiguous_format))
        name, images = f"{COMPILED_CASE}, forward", test.images[:BATCH]
        compiled = measuring.forward(name, model, dense, images, args.seconds, args.runtimes)
        print(printing.compiled_alone([compiled]))


if __name__ == "__main__":
    main()
