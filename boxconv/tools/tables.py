"""Plain-text tables that are also Markdown."""

import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 120  # columns of a terminal


def format_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], width: int | None = None
) -> str:
    """To fit a `width`, the longest cells lose their middles."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    while width is not None and sum(widths) + 3 * len(widths) + 1 > width:
        widths[widths.index(max(widths))] -= 1
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(_fitted, row, widths)) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)


def _fitted(cell: str, width: int) -> str:
    if len(cell) <= width:
        return cell.ljust(width)
    head = (width - 2) // 2
    return f"{cell[:head]}..{cell[head + 2 - width :]}"


def wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent="    ")


def format_with_notes(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Within `WIDTH`. The last column's sentences are numbered, and stand under the table."""
    notes = {note: i for i, note in enumerate(dict.fromkeys(row[-1] for row in rows if row[-1]), 1)}
    numbered = ([*row[:-1], f"[{notes[row[-1]]}]" if row[-1] else ""] for row in rows)
    lines = [wrapped(f"[{i}] {note}") for note, i in notes.items()]
    return "\n".join([format_table(header, numbered, WIDTH), *lines])
