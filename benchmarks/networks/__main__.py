"""Accelerated and compiled networks against the fastest peer, and against the plain model.

python -m benchmarks.networks [--training | --streams | --videos [FILE] | --callers N]
    [--images DIR] [--cases FILE]
"""

import argparse
import json
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tqdm import tqdm

from ..only import matching
from ..peers import prepare
from . import cases, measuring, printing, replaying, runtimes, streams, tolerances

TOLERANCES = [0, 0.1, 0.2]


def _flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add, side = parser.add_argument, measuring.TRAINING_SIDE
    table = parser.add_mutually_exclusive_group().add_argument
    table("--training", action="store_true", help=f"forward and backward, on {side}x{side} at most")
    table("--streams", action="store_true", help="frames in order, with a memory between calls")
    table(
        "--videos",
        nargs="?",
        const="",
        metavar="FILE",
        help="frames in order, with a tolerance: of your video, shrunk to"
        f" {streams.LONGEST_SIDE} a side, or else of a drawn one",
    )
    table(
        "--callers", type=int, metavar="N", help="threads that share a model, against eager torch"
    )
    add("--images", type=Path, metavar="DIR", help=f"yours, cut to {cases.LONGEST_SIDE} a side")
    add(
        "--cases",
        type=Path,
        metavar="FILE",
        help="has CASES = {name: lambda: (model, input)}, or STREAMS with (model, frames);"
        " and for --videos maybe detections(output) and agreement(ours, exact)",
    )
    add("--only", default="", metavar="REGEX", help="rows whose name matches")
    packages = list(runtimes.NAMES)
    add("--runtimes", nargs="*", choices=packages, help="besides eager; all, but no ncnn on videos")
    add("--peak-memory", action="store_true", help="of inference, against the plain model's")
    add("--stretches", nargs="+", type=streams.stretch, default=(), metavar="[NAME=]FIRST-LAST")
    add("--replays", type=int, default=3, help="of each stream")
    add("--tolerances", nargs="+", type=float, help=f"for --videos: {TOLERANCES}")
    add("--frames", type=int, help=f"of a video: {streams.VIDEO_FRAMES}, or all that --cases gives")
    add("--threads", type=int, default=2)
    add("--seconds", type=float, default=8, help="per row; half if far from the plain model")
    add("--json", type=Path, metavar="FILE", help="also write the rows there, with every turn")
    args = parser.parse_args()
    args.video, args.videos = Path(args.videos) if args.videos else None, args.videos is not None
    if args.callers is not None:
        if args.callers < 1 or args.runtimes or args.peak_memory:
            parser.error("--callers must be at least 1, and takes no --runtimes or --peak-memory")
        args.runtimes = []
    if args.runtimes is None:
        args.runtimes = [name for name in packages if not (args.videos and name == "ncnn")]
    if (args.streams or args.videos) and (args.images or args.peak_memory):
        parser.error("a table of frames takes neither --images nor --peak-memory")
    if args.video and args.cases:
        parser.error("--cases brings its own frames, so --videos takes no file with it")
    if args.frames is not None and (args.frames < 2 or not args.videos):
        parser.error("--frames needs --videos, and must be at least 2")
    if args.tolerances and not args.videos:
        parser.error("--tolerances needs --videos")
    args.tolerances = args.tolerances or TOLERANCES
    if not all(0 <= tolerance < math.inf for tolerance in args.tolerances):
        parser.error("--tolerances must be finite, and not negative")
    if args.stretches and not args.streams:
        parser.error("--stretches needs --streams")
    if args.replays < 1:
        parser.error("--replays must be at least 1")
    return args


def _network_rows(args: argparse.Namespace) -> Iterator[measuring.Row]:
    found = cases.load(args.images, args.cases)
    if args.training and found is cases.BUNDLED and not args.only:
        found = cases.TRAINED
    for name in tqdm(matching(args.only, found), leave=False):
        build = partial(cases.build, name, args.images, args.cases)
        if args.training:
            yield measuring.training(name, build, args.seconds)
        elif args.callers:
            yield measuring.shared(name, build, args.seconds, args.callers)
        else:
            yield measuring.inference(name, build, args.seconds, args.runtimes, args.peak_memory)


def _stream_rows(args: argparse.Namespace) -> Iterator[replaying.Row]:
    found = streams.from_file(args.cases) if args.cases else streams.BUNDLED
    for name in tqdm(matching(args.only, found), leave=False):
        built = streams.build(name, found[name], args.stretches)
        yield from replaying.measure(name, *built, args.runtimes, args.replays)


def _video_rows(args: argparse.Namespace) -> Iterator[tolerances.Row]:
    if args.cases:
        found = streams.from_file(args.cases)
    else:
        found = streams.of_video(args.video, args.frames or streams.VIDEO_FRAMES)
    for name in tqdm(matching(args.only, found), leave=False):
        model, frames, _ = streams.build(name, found[name])
        yield from tolerances.measure(
            name, model, frames[: args.frames], args.tolerances, args.runtimes, found[name].judge
        )


def main() -> None:
    args = _flags()
    print(prepare(args.threads))
    print("One training step" if args.training else runtimes.describe(args.runtimes))
    rows: list = []
    measure = _video_rows if args.videos else _stream_rows if args.streams else _network_rows
    for row in measure(args):
        rows.append(row)
        if args.json:
            args.json.write_text(json.dumps(list(map(printing.record, rows)), indent=1))
    if args.videos:
        print(printing.videos(rows))
    elif args.streams:
        print(printing.streams(rows))
    else:
        print(printing.networks(rows, args.training, args.callers))


if __name__ == "__main__":
    main()
