"""A progress bar on stderr. tqdm is not among the library's dependencies."""

import sys
from typing import NamedTuple


class Bar(NamedTuple):
    title: str
    is_shown: bool

    def show(self, done: float, note: str, end: str = "") -> None:
        """Overwrites the bar's line. `done` is from 0 to 1."""
        if self.is_shown:
            line = f"{self.title} [{'#' * round(20 * done):<20}] {note}"
            print(f"\r{line:<79}", end=end, file=sys.stderr, flush=True)
