"""Single operations on large maps of noise, accelerated and in torch, in both memory layouts.

python -m benchmarks.operations [--only REGEX] [--cases N] [--seconds S]
"""

import argparse
import copy
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

import boxconv
from boxconv.palette import profiling
from boxconv.tools.tables import format_table
from boxconv.tools.timing import time_in_turns

from .networks.outputs import relative_error, tensors_of
from .only import matching
from .operation_cases import KINDS, Case, cases
from .peers import LAYOUTS, prepare

METHOD = """\
A ratio is torch's median time over ours, in the same layout. A convolution is a model by itself.
Any other operation follows a light convolution, which makes a map for it and is timed for both
rivals. "taken" is what `accelerate` did not leave to torch. The error is the largest difference
from torch's result, over its largest value."""


@dataclass
class Row:
    kind: str
    case: Case
    layout: torch.memory_format
    seconds: float
    ratio: float
    error: float
    convolution_taken: bool
    reason: str | None  # why torch did the convolution, or else what follows it


def _taken(model: nn.Module, x: Tensor) -> tuple[bool, str | None]:
    """Whether the convolution was, and the first reason for leaving something to torch."""
    records: list[profiling.Record] = []
    with profiling.listening(records.append):
        model(x)
    reason = next((record.reason for record in records if record.reason), None)
    taken = any("conv" in record.operation and not record.reason for record in records)
    return taken, reason if taken else reason or "the convolution was not recorded"


def measure(kind: str, case: Case, layout: torch.memory_format, seconds: float) -> Row:
    operation, (samples, channels, *sides), convolution = case
    if convolution is not None:
        operation, channels = nn.Sequential(convolution, operation), convolution.in_channels
    in_layout: dict[str, Any] = {"memory_format": layout}
    x = torch.randn(samples, channels, *sides).contiguous(**in_layout)
    plain = copy.deepcopy(operation).to(**in_layout).eval()
    ours = boxconv.accelerate(copy.deepcopy(plain))
    error = relative_error(tensors_of(ours(x)), tensors_of(plain(x)))
    times = time_in_turns({"ours": partial(ours, x), "torch": partial(plain, x)}, seconds, x.device)
    median = times["ours"].median
    return Row(kind, case, layout, median, times["torch"].median / median, error, *_taken(ours, x))


def _by_kind(rows: Sequence[Row]) -> str:
    lines = []
    for kind in dict.fromkeys(row.kind for row in rows):
        own = [row for row in rows if row.kind == kind]
        ratios = [row.ratio for row in own]
        counts = len(own), sum(r.convolution_taken for r in own), sum(not r.reason for r in own)
        error = float(torch.tensor([row.error for row in own]).max())  # keeps a NaN
        figures = f"{statistics.median(ratios):.2f}", f"{min(ratios):.2f}", f"{error:.0e}"
        lines.append([kind, *map(str, counts), *figures])
    titles = ["kind", "cases", "convolution taken", "all taken", "median", "worst", "error"]
    return format_table(titles, lines)


def _by_case(rows: Sequence[Row]) -> str:
    lines = (
        [
            repr(row.case.operation),
            "x".join(map(str, row.case.shape)),
            "channels_last" if row.layout == torch.channels_last else "contiguous",
            f"{row.seconds * 1e3:.1f}",
            f"{row.ratio:.2f}",
            row.reason or "",
        ]
        for row in rows
    )
    return format_table(["worst cases", "map", "layout", "ms", "x torch", "left to torch"], lines)


def _flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", default="", metavar="REGEX", help=f"kinds that match: {', '.join(KINDS)}")
    add("--cases", type=int, default=4, help="of random geometry, for each kind")
    add("--seed", type=int, default=0, help="of that geometry")
    add("--seconds", type=float, default=0.03, help="for each case in each layout")
    add("--worst", type=int, default=20, help="how many cases to list")
    add("--threads", type=int, default=2)
    args = parser.parse_args()
    args.kinds = matching(args.only, KINDS)
    return args


@torch.no_grad()
def main() -> None:
    args = _flags()
    print(prepare(args.threads))
    torch.manual_seed(args.seed)
    rows = [
        measure(kind, case, layout, args.seconds)
        for kind in tqdm(args.kinds, leave=False)
        for case in cases(kind, args.cases, args.seed)
        for layout in LAYOUTS
    ]
    worst = sorted(rows, key=lambda row: row.ratio)[: args.worst]
    print(_by_kind(rows), _by_case(worst), METHOD, sep="\n\n")


if __name__ == "__main__":
    main()
