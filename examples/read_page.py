"""Trains LeNet-5 through BoxletConv2d, then reads a page with it, with and without `accelerate`.

The LeNet has seen only centred digits, and has no class for blank paper. So the ink says where the
digits are, and the LeNet, swept over the whole page, says which they are.

    python examples/read_page.py --offline
"""

import argparse
from functools import partial

import cli
import digits
import lenet
import numpy as np
import pages
import torch
import twins
from lenet import Design, Recipe
from scipy import ndimage
from torch import Tensor, nn

import boxconv

BROKEN_STROKE = 6  # pixels of paper that may lie between the parts of one digit


def locate(ink: Tensor) -> np.ndarray:
    """The corner of each blot's image. MNIST puts a digit's centre of mass in the middle."""
    pixels = ink[0, 0].numpy()
    blots, count = ndimage.label(ndimage.maximum_filter(pixels > 0, BROKEN_STROKE + 1))
    centres = ndimage.center_of_mass(pixels, blots, range(1, count + 1))
    return np.reshape(centres, (-1, 2)) - pages.SIDE / 2


def read(scores: Tensor, corners: np.ndarray) -> pages.Digits:
    """There are scores for every fourth pixel only, so they are interpolated."""
    places = corners.T / lenet.STRIDE
    votes = [ndimage.map_coordinates(s, places, order=1, mode="nearest") for s in scores[0].numpy()]
    return pages.Digits(torch.tensor(corners), torch.tensor(np.argmax(votes, 0)))


def print_reading(written: pages.Digits, found: pages.Digits) -> None:
    for name, labels in ("written", written.labels), ("read", pages.readings(written, found)):
        print(f"{name:>9}", "".join("-" if label < 0 else str(label) for label in labels.tolist()))
    marks = pages.mark(written, found)
    print(
        f"{marks.right} of {len(written.labels)} right: {marks.misread} misread, "
        f"{marks.missed} missed, {marks.false_finds} false finds"
    )


def print_times(plain: nn.Sequential, accelerated: nn.Sequential, ink: Tensor) -> None:
    rivals = {
        "contiguous": lenet.in_layout(plain, torch.contiguous_format),
        "channels_last": lenet.in_layout(plain, torch.channels_last),
        "accelerated": accelerated,
    }
    passes = {name: partial(model, ink) for name, model in rivals.items()}
    times = {name: timing.median for name, timing in boxconv.time_in_turns(passes, 3.0).items()}
    fast = times.pop("accelerated")
    layout = min(times, key=times.__getitem__)
    print(f"\nThe network's time for the whole page (threads: {torch.get_num_threads()})")
    print(f"  without accelerate {1e3 * times[layout]:7.1f} ms  ({layout}, its better layout)")
    print(f"  with accelerate    {1e3 * fast:7.1f} ms  ({times[layout] / fast:.1f}x the speed)")


def trained(args: argparse.Namespace, train: digits.Split, test: digits.Split) -> nn.Sequential:
    """The boxlet LeNet-5. Prints its accuracy, and with --twin the table of both networks."""
    design = Design(lenet.WIDTHS["lenet5"], "auto", (lenet.THRESHOLD,) * 2)
    recipe = Recipe(args.epochs or lenet.usual_epochs(train), seed=args.seed)
    if args.twin:
        models, seconds = twins.train("lenet5", design, recipe, train)
        twins.print_results(models, seconds, test)
        return models["lenet5 boxlet"][1]
    model = design.build(args.seed)
    lenet.train(model, train, recipe, "lenet5 boxlet")
    print(f"{lenet.accuracy(model, test):.2f}% right on {len(test.labels):,} centred test digits")
    return model


def main() -> None:
    parser = cli.parser(__doc__)
    digits.add_arguments(parser)
    lenet.add_arguments(parser)
    parser.add_argument("--twin", action="store_true", help="compare with an nn.Conv2d twin")
    args = pages.parse_arguments(parser, size=(1100, 850), count=60)
    train, test = digits.load(args.dataset, args.data, args.offline)

    model = trained(args, train, test)

    plain = lenet.swept(model).requires_grad_(False)
    accelerated = boxconv.accelerate(lenet.swept(model).requires_grad_(False))
    page = next(pages.scatter(test, args.size, args.digits, args.seed))
    scores, expected = accelerated(page.ink), plain(page.ink)
    found = read(scores, locate(page.ink))
    print(f"\nA {args.size[0]}x{args.size[1]} page of test digits, located by their ink.")
    print("It is read losslessly: the same weights, without the training's thresholds.")
    print_reading(page.written, found)
    print_times(plain, accelerated, page.ink)
    difference = (scores - expected).abs().max() / expected.abs().max()
    print(f"  The two outputs differ by at most {difference:.0e} of the largest score.")
    pages.draw(page, found, args.out / "read_page.png")


if __name__ == "__main__":
    main()
