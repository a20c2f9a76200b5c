"""Peak memory as Linux counts it, so that what the core and oneDNN allocate counts too."""

import contextlib
import ctypes
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def _growth(prepare: Callable[[], Callable[[], object]]) -> float | None:
    work = prepare()
    with contextlib.suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)  # or `work` would reuse freed memory unseen
    try:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except OSError:
        return None
    before, code = _megabytes("VmRSS"), _megabytes("RssFile")
    work()
    return max(_megabytes("VmHWM") - before - (_megabytes("RssFile") - code), 0)


def peak_megabytes(prepare: Callable[[], Callable[[], object]]) -> float | None:
    """What calling `prepare`'s result adds to a fresh process at most, not counting its code."""
    if not Path("/proc/self/clear_refs").exists():
        return None
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["boxconv", "torchvision"])  # imported once, and never run
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_growth, prepare).result()
