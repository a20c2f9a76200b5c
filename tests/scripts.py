"""Runs an example or a benchmark in this process, and reads the table that it prints."""

import contextlib
import io
import sys
from unittest import mock

from boxconv.tools.timing import Timing


def untimed(rivals, *_):
    """Stands in for `time_in_turns`. It calls each rival once, and gives it a second."""
    for rival in rivals.values():
        rival()
    return dict.fromkeys(rivals, Timing(1, 0, (1,)))


def run(module, *arguments):
    argv = [module.__file__, *map(str, arguments)]
    with mock.patch.object(sys, "argv", argv), contextlib.redirect_stdout(io.StringIO()) as output:
        module.main()
    return output.getvalue()


def column(table, index):
    rows = [line.split("|") for line in table.splitlines() if line.startswith("|")]
    return [row[index + 1].strip() for row in rows[2:]]
