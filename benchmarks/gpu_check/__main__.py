"""Tests and times the Triton path on a GPU. It builds and downloads nothing.

python -m benchmarks.gpu_check [--sweep] [--out FILE]
"""

import argparse
import collections
import importlib.util
import os
import platform
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

import boxconv

from ..only import matching
from . import layers, lenet
from .isolation import Failure, isolated, one_by_one, side_by_side
from .report import Report
from .settings import Settings

PARTS = "tests", "errors", "kernels", "graphs", "eager", "lenet"
MOST_PROCESSES = 16
BYTES_PER_PROCESS = 3 * 2**30  # of the GPU's memory


def describe(device: torch.device) -> str:
    card = "A rehearsal in Triton's interpreter, so the times mean nothing"
    if device.type == "cuda":
        own = torch.cuda.get_device_properties(device)
        card = (
            f"{own.name}, capability {own.major}.{own.minor}, {own.total_memory >> 30} GB,"
            f" cuDNN {torch.backends.cudnn.version()}"
        )
    return (
        f"{card}\nboxconv {boxconv.__version__}, torch {torch.__version__},"
        f" triton {importlib.import_module('triton').__version__},"
        f" Python {platform.python_version()}, {platform.platform()}"
    )


def _usual_processes(device: torch.device) -> int:
    room = MOST_PROCESSES
    if device.type == "cuda":
        room = torch.cuda.get_device_properties(device).total_memory // BYTES_PER_PROCESS
    return max(1, min(os.cpu_count() or 1, MOST_PROCESSES, room))


def run_tests(report: Report, paths: list[str], processes: int, patience: float) -> None:
    """Prints failures and counts, and saves every outcome."""
    from . import suite

    report.say("\n## Tests\n")
    ((_, found),) = isolated(partial(one_by_one, suite.collect), [paths or suite.FILES], patience)
    names, broken = ([], {"collecting": found}) if isinstance(found, Failure) else found
    if not (names or broken):
        broken = {"collecting": Failure("none of Triton's tests was found")}
    for path, failure in broken.items():
        report.fail(path, failure)
    counts = collections.Counter({"passed": 0, "failed": 0, "skipped": 0})
    shares = [isolated(suite.run, share, patience) for share in suite.shares(names, processes)]
    for name, outcome in side_by_side(shares):
        if isinstance(outcome, Failure):
            report.fail(name, outcome)
        else:
            report.save(f"{outcome} {name}")
        counts["failed" if isinstance(outcome, Failure) else outcome] += 1
        if counts.total() % 50 == 0 or counts.total() == len(names):
            tally = ", ".join(f"{count} {kind}" for kind, count in counts.items())
            report.say(f"{counts.total()} of {len(names)} tests: {tally}")


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be 1 or more, got {text}")
    return int(text)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("results/gpu_check.md"), metavar="FILE")
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    add("--sweep", action="store_true", help="also time other tiles and numbers of warps")
    add("--only", default="", metavar="REGEX", help="the layers whose name matches")
    add("--tests", nargs="+", default=[], metavar="PATH", help="default: all of Triton's")
    add("--size", type=_positive, nargs=2, metavar=("H", "W"), help="default: 1080 1920")
    add("--images", type=Path, metavar="DIR", help="pictures, in place of drawn ones")
    add("--data", type=Path, metavar="FOLDER", help="MNIST, in place of drawn digits")
    add("--seconds", type=float, default=1.0, help="for each row of eager calls, roughly")
    add("--processes", type=_positive, help="that test and compile at once; default: one a core")
    add("--patience", type=float, default=150, metavar="SECONDS", help="with one test or row")
    add("--interpret", action="store_true", help="rehearse on the CPU, at tiny sizes")
    return parser.parse_args()


def _settings(args: argparse.Namespace) -> Settings:
    for package in "triton", "pytest":
        if not importlib.util.find_spec(package):
            raise SystemExit(f"gpu-check needs {package}; run `pip install {package}`")
    for option, folder in ("--images", args.images), ("--data", args.data):
        if folder and not folder.is_dir():
            raise SystemExit(f"{option}: {folder} is no folder")
    if args.interpret:
        os.environ |= {"TRITON_INTERPRET": "1", "CUDA_VISIBLE_DEVICES": ""}
        device, size, steps, batch = "cpu", (8, 16), 1, 1
    elif torch.cuda.is_available():
        os.environ.pop("TRITON_INTERPRET", None)
        device, size, steps, batch = "cuda", (1080, 1920), 400, 128
    else:
        raise SystemExit(f"gpu-check needs a GPU, and torch {torch.__version__} finds none")
    size = (args.size[0], args.size[1]) if args.size else size
    return Settings(torch.device(device), size, args.seconds, steps, batch, args.images, args.data)


def run_parts(
    report: Report, args: argparse.Namespace, settings: Settings, cases: list[layers.Case]
) -> None:
    """What takes no times runs in many processes, and does the compiling for what does."""
    many = args.processes or _usual_processes(settings.device)

    def table(
        title: str, header: Sequence[str], row: Callable[..., Any], jobs: list[Any], processes: int
    ) -> None:
        worker = partial(one_by_one, partial(row, settings))
        shares = [isolated(worker, jobs[i::processes], args.patience) for i in range(processes)]
        report.table(title, header, max(len(str(job)) for job in jobs), side_by_side(shares))

    at = f"at {settings.size[0]}x{settings.size[1]}"
    if "tests" in args.parts:
        run_tests(report, args.tests, many, args.patience)
    if "errors" in args.parts:
        table(f"Errors of triton {at}", layers.ERRORS, layers.error, cases, many)
    if "kernels" in args.parts:
        table(f"Kernels {at}", layers.KERNELS, layers.kernel_times, cases, 1)
    if "graphs" in args.parts:
        table(f"Calls in a CUDA graph {at}", layers.SPEEDS, layers.speed_in_graphs, cases, 1)
    if "eager" in args.parts:
        table(f"Eager calls {at}", layers.SPEEDS, layers.eager_speed, cases, 1)
    if "lenet" in args.parts:
        title = f"LeNet-5 on {'MNIST' if settings.data else 'drawn digits'}, {settings.steps} steps"
        table(f"{title} of {settings.batch}", lenet.COLUMNS, lenet.compare, lenet.VARIANTS, 1)
    if args.sweep:
        swept = [variant for case in cases for variant in layers.variants(case)]
        table(f"Errors of other tunings {at}", layers.ERRORS, layers.error, swept, many)
        table(f"Kernels of other tunings {at}", layers.KERNELS, layers.kernel_times, swept, 1)


def main() -> None:
    args, start = _arguments(), time.monotonic()
    settings, cases = _settings(args), matching(args.only, layers.CASES)
    try:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        file = args.out.open("w", encoding="utf-8")
    except OSError as error:
        raise SystemExit(f"--out: {error}") from None
    with file:
        report = Report(file)
        report.say(f"# gpu-check\n\n{describe(settings.device)}")
        run_parts(report, args, settings, cases)
        verdict = f"FAILED, {len(report.failures)} times," if report.failures else "passed"
        report.say(f"\ngpu-check {verdict} in {time.monotonic() - start:.0f} s")
    print(f"Saved in {args.out}")
    if report.failures:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
