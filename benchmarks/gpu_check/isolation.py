"""Runs jobs in other processes, so that one that crashes or hangs loses no other.

A fault in a kernel leaves its process unable to use the GPU, and may end it.
"""

import multiprocessing
import queue
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple


class Failure(NamedTuple):
    message: str


Send = Callable[[Any], None]
# Sends one result or `Failure` for each job, in order. It may stop after any job.
Worker = Callable[[Sequence[Any], Send], None]


def one_by_one(function: Callable[[Any], Any], jobs: Sequence[Any], send: Send) -> None:
    """A `Worker`, once `function` is bound. It stops at the first job that raises."""
    for job in jobs:
        send(function(job))


def _work(worker: Worker, jobs: Sequence[Any], pipe: Connection) -> None:
    try:
        worker(jobs, pipe.send)
    except (Exception, SystemExit):
        pipe.send(Failure(traceback.format_exc(limit=-6)))


def isolated(worker: Worker, jobs: Sequence[Any], patience: float) -> Iterator[tuple[Any, Any]]:
    """Each job and its result, as they come. A job may take `patience` seconds."""
    context, waiting = multiprocessing.get_context("spawn"), list(jobs)
    while waiting:
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(worker, waiting, theirs))
        process.start()
        theirs.close()
        result = None
        try:
            while waiting:
                if not ours.poll(patience):
                    yield waiting.pop(0), Failure(f"it took over {patience:.0f} s, and was stopped")
                    break
                result = ours.recv()
                yield waiting.pop(0), result
        except (EOFError, OSError):
            process.join(patience)
            # A worker that ends in good order after a failure has not begun the next job.
            if process.exitcode != 0 or not isinstance(result, Failure):
                yield waiting.pop(0), Failure(f"its process ended with code {process.exitcode}")
        finally:
            process.kill()
            process.join()


def side_by_side(streams: Sequence[Iterator[Any]]) -> Iterator[Any]:
    """The items of all, as they come."""
    arrived, end = queue.SimpleQueue[Any](), object()

    def drain(stream: Iterator[Any]) -> None:
        try:
            for item in stream:
                arrived.put(item)
            arrived.put(end)
        except Exception as error:  # or its jobs would be lost unnoticed
            arrived.put(error)

    for stream in streams:
        threading.Thread(target=drain, args=(stream,), daemon=True).start()
    for _ in streams:
        for item in iter(arrived.get, end):
            if isinstance(item, Exception):
                raise item
            yield item
