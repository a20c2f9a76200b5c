"""Converted and compiled LeNets, against `nn.Conv2d` and the runtimes, on real digits.

python -m benchmarks.lenets [--data FOLDER] [--normalize] [--only compiled]
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import lenet
import torch
import torch.nn.functional as F
from digits import Split
from torch import Tensor, nn
from tqdm import tqdm

import boxconv
from boxconv.tools.tables import format_table
from boxconv.tools.timing import Timing, time_in_turns

from . import lenet_flags, peers
from .images import PAPER_THRESHOLD
from .networks import compiling, measuring, printing, runtimes
from .only import matching

MEAN, STD = 0.1307, 0.3081  # of the pixels of MNIST's training set
DIGITS = 2048  # that the training steps go round


def lenet5() -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(16 * 5 * 5, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )


def lenet_20_50() -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 20, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(20, 50, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(50 * 4 * 4, 500), nn.ReLU(), nn.Linear(500, 10)),
    )


def wide_lenet() -> nn.Sequential:
    return lenet.in_layout(lenet.Design(lenet.WIDTHS["wide"]).build(), torch.contiguous_format)


def classic_lenet() -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5, padding=2), nn.Tanh(), nn.AvgPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.Tanh(), nn.AvgPool2d(2), nn.Flatten()),
        *(nn.Linear(16 * 5 * 5, 120), nn.Tanh(), nn.Linear(120, 84), nn.Tanh(), nn.Linear(84, 10)),
    )


def pytorch_example() -> nn.Sequential:
    """The layers of the MNIST network in PyTorch's examples. Cross entropy holds its softmax."""
    return nn.Sequential(
        *(nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU()),
        *(nn.MaxPool2d(2), nn.Dropout(0.25), nn.Flatten()),
        *(nn.Linear(64 * 12 * 12, 128), nn.ReLU(), nn.Dropout(0.5), nn.Linear(128, 10)),
    )


class Workload(NamedTuple):
    """What a column times."""

    name: str
    training: bool = True
    threshold: float = 0.0
    layout: torch.memory_format = torch.contiguous_format


LOSSLESS_STEP = Workload("step, lossless")
WORKLOADS = (
    Workload("convolutions, forward", training=False),
    LOSSLESS_STEP,
    Workload(f"step, threshold {PAPER_THRESHOLD}", threshold=PAPER_THRESHOLD),
    Workload("step, channels_last", layout=torch.channels_last),
)


class Case(NamedTuple):
    network: str
    build: Callable[[], nn.Sequential]
    batch: int
    workloads: tuple[Workload, ...]

    def __str__(self) -> str:
        return f"{self.network}, batch {self.batch}"


LENETS = ("LeNet-5", lenet5), ("LeNet 20-50", lenet_20_50)
CASES = [
    *(Case(*network, batch, WORKLOADS) for network in LENETS for batch in (64, 256)),
    *(Case(*network, 1, (LOSSLESS_STEP,)) for network in LENETS),
    *(Case("PyTorch's example", pytorch_example, batch, (LOSSLESS_STEP,)) for batch in (64, 256)),
]


class CompiledCase(NamedTuple):
    network: str
    build: Callable[[], nn.Sequential]
    batch: int
    training: bool

    def __str__(self) -> str:
        work = "step" if self.training else "forward"
        return f"compiled {self.network}, {work}, batch {self.batch}"


COMPILED_CASES = [
    CompiledCase(*network, *work)
    for network in (*LENETS, ("LeNet 32-64", wide_lenet), ("LeNet-5 with tanh", classic_lenet))
    for work in ((64, True), (256, True), (256, False))
]


class Result(NamedTuple):
    dense: Timing  # in its better layout
    converted: Timing
    methods: list[str]  # by layer


def convolutions(model: nn.Sequential, x: Tensor) -> list[tuple[nn.Conv2d, Tensor]]:
    """Each convolution, with the input that it gets when the model is given `x`."""
    return [(layer, model[:i](x)) for i, layer in enumerate(model) if isinstance(layer, nn.Conv2d)]


def forward_convolutions(model: nn.Sequential, batches: list[Split]) -> Callable[[], object]:
    """On the first batch alone, so that the inputs are in the cache, as they are in a network."""
    layers = convolutions(model, batches[0].images)
    return lambda: [layer(input) for layer, input in layers]


def training_step(model: nn.Module, batches: list[Split]) -> Callable[[], object]:
    """Each call takes the next batch: on a single one, the loss and gradients would vanish."""
    optimizer, supply = torch.optim.SGD(model.parameters(), lr=0.01), itertools.cycle(batches)

    def step() -> None:
        images, labels = next(supply)
        optimizer.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()

    return step


def batches_of(data: Split, size: int) -> list[Split]:
    starts = range(0, min(len(data.labels), DIGITS) - size + 1, size)
    return [data.select(slice(i, i + size)) for i in starts]


def measure(case: Case, workload: Workload, data: Split, seconds: float) -> Result:
    torch.manual_seed(0)
    dense = case.build()
    converted = boxconv.convert(lenet.in_layout(dense, workload.layout), workload.threshold)
    batches = batches_of(data, case.batch)
    rival = training_step if workload.training else forward_convolutions
    methods = lenet.methods(converted, batches[0].images)
    models = {str(layout): lenet.in_layout(dense, layout) for layout in peers.LAYOUTS}
    with torch.set_grad_enabled(workload.training):
        rivals = {
            name: rival(m, batches) for name, m in (models | {"converted": converted}).items()
        }
        times = time_in_turns(rivals, seconds)
    ours = times.pop("converted")
    return Result(min(times.values()), ours, methods)


def measure_compiled(case: CompiledCase, data: Split, args: argparse.Namespace) -> measuring.Row:
    torch.manual_seed(0)
    model, batches = case.build(), batches_of(data, case.batch)
    x, step = batches[0].images, partial(training_step, batches=batches)
    if not case.training:
        return measuring.forward(str(case), model, model, x, args.seconds, args.runtimes)
    layouts = zip(measuring.EAGER_PEERS, peers.LAYOUTS, strict=True)
    rivals = {name: step(lenet.in_layout(model, layout)) for name, layout in layouts}
    with compiling.afresh():
        return measuring.against(
            rivals, [], str(case), model, x, measuring.gradients, step, args.seconds
        )


def speed(result: Result) -> str:
    return f"{result.dense.median / result.converted.median:.2f} ({1e3 * result.dense.median:.2f})"


def table(results: dict[Case, dict[Workload, Result]], cell: Callable[[Result], str]) -> str:
    return format_table(
        ("network", *(workload.name for workload in WORKLOADS)),
        (
            (case, *(cell(row[workload]) if workload in row else "" for workload in WORKLOADS))
            for case, row in results.items()
        ),
    )


def print_converted(cases: list[Case], data: Split, seconds: float) -> None:
    results = {
        case: {workload: measure(case, workload, data, seconds) for workload in case.workloads}
        for case in tqdm(cases, leave=False)
    }
    print(
        "\nThe speed after convert, x nn.Conv2d in its better layout, whose ms are in brackets.\n"
    )
    print(table(results, speed))
    print("\nEach layer's method, in the forward pass of the first batch.\n")
    print(table(results, lambda result: ", ".join(result.methods)))


def main() -> None:
    parser = lenet_flags.parser(__doc__)
    parser.add_argument("--normalize", action="store_true", help="by MNIST's mean and std")
    args = parser.parse_args()

    chosen: list[Case | CompiledCase] = matching(args.only, [*CASES, *COMPILED_CASES])
    data, _ = lenet_flags.splits(args)
    if len(data.labels) < (batch := max(case.batch for case in chosen)):
        raise SystemExit(f"--data: {len(data.labels)} digits do not fill a batch of {batch}")
    if args.normalize:
        data = Split((data.images - MEAN) / STD, data.labels)
    print(peers.prepare(args.threads))
    if converted := [case for case in chosen if isinstance(case, Case)]:
        print_converted(converted, data, args.seconds)
    if compiled := [case for case in chosen if isinstance(case, CompiledCase)]:
        print(f"\n{runtimes.describe(args.runtimes)}")
        rows = [measure_compiled(case, data, args) for case in tqdm(compiled, leave=False)]
        print(printing.compiled_alone(rows))


if __name__ == "__main__":
    main()
