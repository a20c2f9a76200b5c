"""Runs an example or a benchmark in this process, and reads the table that it prints."""

import contextlib
import io
import sys
from unittest import mock


def run(module, *arguments):
    argv = [module.__file__, *map(str, arguments)]
    with mock.patch.object(sys, "argv", argv), contextlib.redirect_stdout(io.StringIO()) as output:
        module.main()
    return output.getvalue()


def column(table, index):
    rows = [line.split("|") for line in table.splitlines() if line.startswith("|")]
    return [row[index + 1].strip() for row in rows[2:]]
