"""Prints and saves each line at once, so that a run which is cut short keeps what it had."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from .isolation import Failure


class Report:
    def __init__(self, file: TextIO) -> None:
        self.file, self.failures = file, list[str]()

    def save(self, text: str) -> None:
        print(text, file=self.file, flush=True)

    def say(self, text: str) -> None:
        self.save(text)
        print(text, flush=True)

    def fail(self, name: object, failure: Failure) -> None:
        self.failures.append(str(name))
        self.say(f"FAILED {name}\n{textwrap.indent(failure.message.rstrip(), '    ')}")

    def row(self, name: object, width: int, cells: Sequence[str], header: Sequence[str]) -> None:
        padded = (cell.ljust(len(title)) for cell, title in zip(cells, header, strict=True))
        self.say(f"| {str(name).ljust(width)} | {' | '.join(padded)} |")

    def table(
        self, title: str, header: Sequence[str], width: int, rows: Iterable[tuple[Any, Any]]
    ) -> None:
        """Markdown, row by row. `width` is that of the rows' names."""
        self.say(f"\n## {title}\n")
        self.row("", width, header, header)
        self.row("-" * width, width, ["-" * len(title) for title in header], header)
        for name, cells in rows:
            if isinstance(cells, Failure):
                self.fail(name, cells)
            else:
                self.row(name, width, cells, header)
