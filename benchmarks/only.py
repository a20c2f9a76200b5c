"""The benchmarks' `--only REGEX`."""

import re
from collections.abc import Iterable
from typing import TypeVar

Row = TypeVar("Row")


def matching(only: str, rows: Iterable[Row]) -> list[Row]:
    """The rows whose `str` matches. Exits with a message if the pattern is bad, or none does."""
    try:
        pattern = re.compile(only)
    except re.error as error:
        raise SystemExit(f"--only {only!r} is no regular expression: {error}") from None
    rows = list(rows)
    if not (chosen := [row for row in rows if pattern.search(str(row))]):
        raise SystemExit(f"--only {only!r} matches none of {list(map(str, rows))}")
    return chosen
