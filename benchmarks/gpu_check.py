"""The first run on a GPU: Triton's tests and its speed against cuDNN, as a block for a report.

python -m benchmarks.gpu_check
"""

import argparse
import importlib.util
import os
import platform
import subprocess
import sys
import traceback
from pathlib import Path

import torch
import torch.nn.functional as F

import boxconv

from . import images, peers, speed

# A picture's kind, output channels and kernel side.
LAYERS = [
    ("mask", 1, 31),
    ("mask", 1, 63),
    ("mask", 16, 15),
    ("page", 1, 15),
    ("photo", 1, 15),
    ("labels", 64, 7),
]


def describe(device: torch.device) -> str:
    card = "Triton's interpreter, so the speeds mean nothing"
    if device.type == "cuda":
        own = torch.cuda.get_device_properties(device)
        card = f"{own.name}, capability {own.major}.{own.minor}, {own.total_memory >> 30} GB"
    return (
        f"{card}\nboxconv {boxconv.__version__}, torch {torch.__version__},"
        f" triton {importlib.import_module('triton').__version__},"
        f" cuDNN {torch.backends.cudnn.version() if device.type == 'cuda' else 'unused'},"
        f" Python {platform.python_version()}, {platform.platform()}"
    )


def run_tests(selection: list[str]) -> tuple[bool, str]:
    """In another process: a fault in a kernel leaves its process unable to use the GPU."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "--disable-warnings", "-k"]
    result = subprocess.run(
        [*command, "triton", *selection],
        cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    lines = [line for line in result.stdout.splitlines() if not line.endswith("%]")]
    return result.returncode == 0, "\n".join(lines[-30:])


def run_speed(device: torch.device, size: list[int], only: str, seconds: float) -> tuple[bool, str]:
    """`auto` is cautious, so the kernels have rows of their own."""
    peers.prepare(torch.get_num_threads())
    pictures, rows = {picture.kind: picture for picture in reversed(images.bundled())}, []
    for kind, outputs, side in LAYERS:
        picture = pictures[kind]
        picture = picture._replace(pixels=F.interpolate(picture.pixels, size))
        case = speed.Case(picture, outputs, side)
        if only in str(case):
            rows += [speed.measure(case, name, device, seconds) for name in ("auto", "triton")]
    if not rows:
        return False, f"--only {only!r} matches no row"
    # Dense rounds as torch does, which may be in TF32.
    right = all(row.error <= 1e-5 for row in rows if row.backend == "triton")
    return right, f"At {size[0]}x{size[1]}; F.conv2d is cuDNN on a GPU.\n{speed.table(rows)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, default=[1080, 1920], metavar=("H", "W"))
    parser.add_argument("--only", default="", metavar="TEXT", help="rows whose name holds it")
    parser.add_argument("--seconds", type=float, default=1.5, help="per row, roughly")
    parser.add_argument("--tests", nargs="+", default=[], metavar="PATH", help="default: all")
    parser.add_argument(
        "--interpret", action="store_true", help="rehearse on the CPU; give a tiny --size"
    )
    args = parser.parse_args()
    if args.interpret:
        os.environ["TRITON_INTERPRET"] = "1"
    elif not torch.cuda.is_available():
        raise SystemExit(f"gpu-check needs a GPU, and torch {torch.__version__} finds none")
    if not importlib.util.find_spec("triton"):
        raise SystemExit("gpu-check needs triton; run `pip install triton`")
    device = torch.device("cpu" if args.interpret else "cuda")

    print("Running the tests and the speed table. Compiling takes minutes.", file=sys.stderr)
    passed, tests = run_tests(args.tests)
    try:
        right, table = run_speed(device, args.size, args.only, args.seconds)
    except Exception:  # which is just what the report is for
        right, table = False, traceback.format_exc()
    verdict = f"gpu-check {'passed' if passed and right else 'FAILED'}"
    print("```", verdict, describe(device), "", tests, "", table, "```", sep="\n")
    if not (passed and right):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
