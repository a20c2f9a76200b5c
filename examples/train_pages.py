"""Trains a fully convolutional LeNet to find and read digits on pages, with `accelerate` and dense.

The twins start from the same weights, see the same pages and run the same loop. Rounding differs,
and training amplifies that, so judge a gap between them by the spread between seeds.

    python examples/train_pages.py --offline --seeds 0 1 2
"""

import itertools
import math
import statistics
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cli
import digits
import lenet
import pages
import torch
import torch.nn.functional as F
from lenet import STRIDE
from pages import Digits, Marks, Page
from tabulate import tabulate
from torch import Tensor, nn
from tqdm import tqdm

import boxconv

NOTHING = 10  # the class of all other places, whose score is always 0
IGNORED = -100  # by cross_entropy
TEST_DIGITS = 2000  # or all, if there are fewer


class Result(NamedTuple):
    marks: Marks
    seconds: float


def build(model: str, seed: int) -> nn.Sequential:
    """In channels_last, the faster layout for dense training."""
    network = lenet.swept(lenet.Design(lenet.WIDTHS[model]).build(seed))
    nn.init.constant_(network.get_parameter("fc3.bias"), -7)  # nearly every place is empty
    return network


def loss_of(scores: Tensor, written: Digits) -> Tensor:
    """The 2x2 places around a digit should name it. The ring around those may say anything."""
    target = torch.full(scores.shape[2:], NOTHING)
    places = (written.corners // STRIDE).tolist()
    for (y, x), label in zip(places, written.labels.tolist(), strict=True):
        target[max(y - 1, 0) : y + 3, max(x - 1, 0) : x + 3] = IGNORED
        target[y : y + 2, x : x + 2] = label
    with_nothing = F.pad(scores, (0, 0, 0, 0, 0, 1))
    return F.cross_entropy(with_nothing, target[None], reduction="sum") / (4 * len(places))


@torch.no_grad()
def find(model: nn.Module, ink: Tensor) -> Digits:
    """The 2x2 places where a digit is likelier than nothing, and than anywhere nearby."""
    scores = F.avg_pool2d(model(ink), 2, stride=1)[0]
    odds = scores.logsumexp(0)
    peaks = (odds > 0) & (odds == F.max_pool2d(odds[None], 9, stride=1, padding=4)[0])
    return Digits(STRIDE * (peaks.nonzero() + 0.5), scores[:, peaks].argmax(0))


def train(model: nn.Module, supply: Iterator[Page], steps: int, label: str) -> float:
    """A page a step. Gives the seconds that it took, with making the pages."""
    descend = lenet.one_cycle(model, steps)
    start = time.perf_counter()
    for page in tqdm(itertools.islice(supply, steps), label, total=steps, mininterval=1):
        descend(loss_of(model(page.ink), page.written))
    return time.perf_counter() - start


def evaluate(model: nn.Module, test: Iterable[Page]) -> Marks:
    each = [pages.mark(page.written, find(model, page.ink)) for page in test]
    return Marks(*map(sum, zip(*each, strict=True)))


def print_results(results: dict[str, list[Result]], seeds: list[int]) -> None:
    rows = [
        (name, seed, *marks, f"{marks.accuracy:.1f}%", f"{seconds:.1f}")
        for name, runs in results.items()
        for seed, (marks, seconds) in zip(seeds, runs, strict=True)
    ]
    header = "network", "seed", "right", "misread", "missed", "false finds", "accuracy", "seconds"
    print(tabulate(rows, header, "github", disable_numparse=True))
    print("Accuracy is the digits found and read, of those written plus the false finds.\n")
    times = {name: statistics.mean(run.seconds for run in runs) for name, runs in results.items()}
    for name, runs in results.items():
        scores = [run.marks.accuracy for run in runs]
        spread = f" (seeds: {min(scores):.1f} to {max(scores):.1f})" if len(runs) > 1 else ""
        print(f"{name}: {statistics.mean(scores):.1f}%{spread}, trained in {times[name]:.1f} s")
    print(f"accelerate took {times['accelerated'] / times['dense']:.2f} of the time")


def main() -> None:
    parser = cli.parser(__doc__)
    digits.add_arguments(parser)
    parser.add_argument("--model", choices=lenet.WIDTHS, default="lenet5")
    parser.add_argument("--steps", type=cli.positive_int, default=1000, help="of one page each")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args = pages.parse_arguments(parser, size=(512, 512), count=16)
    train_digits, test_digits = digits.load(args.dataset, args.data, args.offline)
    count = math.ceil(min(len(test_digits.labels), TEST_DIGITS) / args.digits)
    test = list(itertools.islice(pages.scatter(test_digits, args.size, args.digits, 0), count))

    results: dict[str, list[Result]] = {"accelerated": [], "dense": []}
    for seed in args.seeds:
        twins = {
            "accelerated": boxconv.accelerate(build(args.model, seed)),
            "dense": build(args.model, seed),
        }
        for name, model in twins.items():
            supply = pages.scatter(train_digits, args.size, args.digits, seed)
            seconds = train(model, supply, args.steps, f"{name}, seed {seed}")
            results[name].append(Result(evaluate(model, test), seconds))
    pages.draw(test[0], find(twins["accelerated"], test[0].ink), args.out / "train_pages.png")
    print_results(results, args.seeds)


if __name__ == "__main__":
    main()
