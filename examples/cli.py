"""What the examples' command lines share: the parser, kinds of numbers, and the folder --out."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # matplotlib is slow to import, and not every example draws
    from matplotlib.figure import Figure


def parser(description: str | None, has_out: bool = True) -> argparse.ArgumentParser:
    raw = argparse.RawTextHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=raw)
    if has_out:
        parser.add_argument("--out", type=folder, default="results", help="default: results")
    return parser


def folder(text: str) -> Path:
    if files := [path for path in (Path(text), *Path(text).parents) if path.is_file()]:
        raise argparse.ArgumentTypeError(f"needs a folder, and {files[0]} is a file")
    return Path(text)


def not_negative(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be 0 or more, and finite, got {text}")
    return float(text)


def positive(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"must be above 0, got {text}")
    return float(text)


def positive_int(text: str) -> int:
    positive(text)
    return int(text)


def save(figure: "Figure", path: Path, dpi: int = 100) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)
    print(f"Wrote {path}")
