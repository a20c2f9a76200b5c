"""Accelerated networks against the fastest peer, and against themselves without `accelerate`.

python -m benchmarks.networks [--training | --streams] [--images DIR] [--cases FILE]
"""

import argparse
import json
import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from tqdm import tqdm

from ..peers import prepare
from . import cases, measuring, printing, replaying, runtimes, streams


def _flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add, side = parser.add_argument, measuring.TRAINING_SIDE
    table = parser.add_mutually_exclusive_group().add_argument
    table("--training", action="store_true", help=f"forward and backward, on {side}x{side} at most")
    table("--streams", action="store_true", help="frames in order, with a memory between calls")
    add("--images", type=Path, metavar="DIR", help=f"yours, cut to {cases.LONGEST_SIDE} a side")
    add(
        "--cases",
        type=Path,
        metavar="FILE",
        help="has CASES = {name: lambda: (model, input)}, or STREAMS with (model, frames)",
    )
    add("--only", default="", metavar="REGEX", help="rows whose name matches")
    packages = list(runtimes.NAMES)
    add("--runtimes", nargs="*", choices=packages, default=packages, help="besides eager torch")
    add("--peak-memory", action="store_true", help="of inference, against the plain model's")
    add("--stretches", nargs="+", type=streams.stretch, default=(), metavar="[NAME=]FIRST-LAST")
    add("--replays", type=int, default=3, help="of each stream")
    add("--threads", type=int, default=2)
    add("--seconds", type=float, default=8, help="per row at most, after the first three rounds")
    add("--json", type=Path, metavar="FILE", help="also write the rows there, with every time")
    args = parser.parse_args()
    if args.streams and (args.images or args.peak_memory):
        parser.error("--streams takes neither --images nor --peak-memory")
    if args.stretches and not args.streams:
        parser.error("--stretches needs --streams")
    if args.replays < 1:
        parser.error("--replays must be at least 1")
    try:
        re.compile(args.only)
    except re.error as error:
        raise SystemExit(f"--only {args.only!r}: {error}") from None
    return args


def _chosen(names: Iterable[str], only: str) -> list[str]:
    if not (chosen := [name for name in names if re.search(only, name)]):
        raise SystemExit(f"--only {only!r} matches no row")
    return chosen


def _network_rows(args: argparse.Namespace) -> Iterator[measuring.Row]:
    found = cases.load(args.images, args.cases)
    if args.training and found is cases.BUNDLED and not args.only:
        found = cases.TRAINED
    for name in tqdm(_chosen(found, args.only), leave=False):
        build = partial(cases.build, name, args.images, args.cases)
        if args.training:
            yield measuring.training(name, build, args.seconds)
        else:
            yield measuring.inference(name, build, args.seconds, args.runtimes, args.peak_memory)


def _stream_rows(args: argparse.Namespace) -> Iterator[replaying.Row]:
    found = streams.load(args.cases)
    for name in tqdm(_chosen(found, args.only), leave=False):
        built = streams.build(name, found[name], args.stretches)
        yield from replaying.measure(name, *built, args.runtimes, args.replays)


def main() -> None:
    args = _flags()
    print(prepare(args.threads))
    print("One training step" if args.training else runtimes.describe(args.runtimes))
    rows: list = []
    for row in _stream_rows(args) if args.streams else _network_rows(args):
        rows.append(row)
        if args.json:
            args.json.write_text(json.dumps(list(map(printing.record, rows)), indent=1))
    print(printing.streams(rows) if args.streams else printing.networks(rows, args.training))


if __name__ == "__main__":
    main()
