"""Accelerated networks against the fastest peer, and against themselves without `accelerate`.

python -m benchmarks.networks [--training] [--images DIR] [--cases FILE]
"""

import argparse
import json
import re
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from boxconv.tools.tables import format_table

from ..peers import prepare
from . import cases, measuring, runtimes
from .measuring import EAGER, Row
from .race import CHANNELS_LAST, OURS, PLAIN

METHOD = """\
Medians of rounds taken in turns, after a first call. ± is the standard error. A ratio without it
rests on fewer than three rounds: that rival was far behind the best peer. The error is the largest
difference from the plain model's {0}, over the largest of those."""
MEMORY = "MB is what one step adds to a fresh process at its peak. It is measured on Linux only."


def _ratio(row: Row, name: str) -> str:
    doubt = row.times.doubt(name)
    return f"{row.times.speedup(name):.2f}" + ("" if doubt is None else f" ±{doubt:.0%}")


def _cells(row: Row, training: bool) -> dict[str, str]:
    cells = {
        "network/input": row.case,
        "shape": "x".join(map(str, row.shape)),
        "ms": f"{row.times.median(OURS) * 1e3:.1f}",
    }
    if training:
        cells |= {f"x {name}": _ratio(row, name) for name in (CHANNELS_LAST, PLAIN)}
        for name in EAGER:
            peak = row.megabytes[name]
            cells[f"MB {name}"] = "" if peak is None else f"{peak:.0f}"
    else:
        best = row.times.best_peer
        cells |= {"x best peer": _ratio(row, best), "which": best, "x plain": _ratio(row, PLAIN)}
    return cells | {"error": f"{row.error:.0e}"}


def _record(row: Row) -> dict[str, Any]:
    times = row.times
    return {
        "case": row.case,
        "shape": row.shape,
        "ms": times.median(OURS) * 1e3,
        "best_peer": times.best_peer,
        "ratios": {name: times.speedup(name) for name in times.seconds if name != OURS},
        "error": row.error,
        "megabytes": row.megabytes,
        "notes": row.notes,
        "seconds": times.seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, side = parser.add_argument, measuring.TRAINING_SIDE
    add("--training", action="store_true", help=f"forward and backward, on {side}x{side} at most")
    add("--images", type=Path, metavar="DIR", help=f"yours, cut to {cases.LONGEST_SIDE} a side")
    add("--cases", type=Path, metavar="FILE", help="has CASES = {name: lambda: (model, input)}")
    add("--only", default="", metavar="REGEX", help="rows whose name matches")
    add("--threads", type=int, default=2)
    add("--seconds", type=float, default=8, help="per row at most, after the first three rounds")
    add("--json", type=Path, metavar="FILE", help="also write the rows there, with every time")
    args = parser.parse_args()

    try:
        only = re.compile(args.only)
    except re.error as error:
        raise SystemExit(f"--only {args.only!r}: {error}") from None
    chosen = list(filter(only.search, cases.load(args.images, args.cases)))
    if not chosen:
        raise SystemExit(f"--only {args.only!r} matches no row")
    print(prepare(args.threads))
    print("One training step" if args.training else runtimes.describe())
    measure, rows = measuring.training if args.training else measuring.inference, []
    for name in tqdm(chosen, leave=False):
        rows.append(
            measure(name, partial(cases.build, name, args.images, args.cases), args.seconds)
        )
        if args.json:
            args.json.write_text(json.dumps([_record(row) for row in rows], indent=1))
    cells = [_cells(row, args.training) for row in rows]
    print(format_table(list(cells[0]), (list(row.values()) for row in cells)))
    print(f"{METHOD.format('gradients')}\n{MEMORY}" if args.training else METHOD.format("outputs"))
    for row in rows:
        for note in row.notes:
            print(f"{row.case}: {note}")


if __name__ == "__main__":
    main()
