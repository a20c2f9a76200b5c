"""The tables, and the same rows for a JSON file."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from boxconv.tools.tables import format_table

from . import replaying, tolerances
from .measuring import Row
from .standings import ACCELERATED, CHANNELS_LAST, COMPILED, DEFAULT_PRECISION, OURS, PLAIN
from .stream_peers import PeerTimes

METHOD = """\
Medians of turns, after a first call. ± is the standard error. A ratio without it rests on fewer
than three turns, as one side was very slow. The error is the largest difference from the plain
model's {0}, over the largest of those."""
WORK = """\
"work left" is the share of the convolutions' multiply-adds that remains after repeats. Any gain at
100% comes from faster products and fewer passes over memory."""
MEMORY = "MB is what one call adds to a fresh process at its peak. It is measured on Linux only."
STREAMS = """\
Each frame runs once and in order, from an empty memory of {0} MB; frame 0 is not counted. ms is the
mean for a frame of the stretch, as the median of {1} replays. A peer's time is its median for a
frame. The error is the largest difference from the plain model's outputs, over the largest of
those, on the stretch's first, middle and last frames. "worst frame" is the lowest ratio to no
memory in any one frame."""
VIDEOS = """\
Each frame runs once and in order, from an empty memory of {0} MB; frame 0 is not counted. ms is the
mean for a frame. The tolerances and the peers take turns every {1} frames. "work left" is the share
of the convolutions' multiply-adds that was computed. "distance" is the norm of the difference from
the plain model's outputs, over the norm of those, and the mean of the frames."""
AGREEMENT = """\
"agreement" is what the file's function of that name gives, against the plain model."""
COMPILED_HEADING = 'With torch.compile(backend="boxconv"):'
WARM_UP = '"warm-up" is the seconds of the first call, without importing the compiler.'
CALLERS = """\
{0} threads call each model at once. ms is the time that passes, over the number of calls."""
PRECISION = f"""\
{DEFAULT_PRECISION} runs at this processor's default precision, which is coarser than float32. It
never counts as the best peer."""


def _ratio(row: Row, name: str, ours: str = ACCELERATED) -> str:
    doubt = row.times.doubt(name, ours)
    return f"{row.times.speedup(name, ours):.2f}" + ("" if doubt is None else f" ±{doubt:.0%}")


def _share(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _cells(row: Row, training: bool) -> dict[str, str]:
    cells = {
        "network/input": row.case,
        "shape": "x".join(map(str, row.shape)),
        "ms": f"{row.times.median(ACCELERATED) * 1e3:.1f}",
    }
    if training:
        cells |= {f"x {name}": _ratio(row, name) for name in (CHANNELS_LAST, PLAIN)}
    else:
        best = row.times.best_peer
        cells |= {"x best peer": _ratio(row, best), "which": best, "x plain": _ratio(row, PLAIN)}
        ran = DEFAULT_PRECISION in row.times.seconds
        cells[f"x {DEFAULT_PRECISION}"] = _ratio(row, DEFAULT_PRECISION) if ran else ""
        cells["work left"] = _share(row.work_left)
    for name, peak in row.megabytes.items():
        cells[f"MB {name}"] = "" if peak is None else f"{peak:.0f}"
    return cells | {"error": f"{row.error:.0e}"}


def _compiled_cells(row: Row) -> dict[str, str]:
    if row.compiled is None:
        return {}
    best = row.times.best_peer
    return {
        "network/input": row.case,
        "ms": f"{row.times.median(COMPILED) * 1e3:.2f}",
        "x best peer": _ratio(row, best, COMPILED),
        "which": best,
        "x plain": _ratio(row, PLAIN, COMPILED),
        "x accelerate": _ratio(row, ACCELERATED, COMPILED),
        "error": f"{row.compiled.error:.0e}",
        "warm-up": f"{row.compiled.warm_up_seconds:.1f}",
    }


def _against(peers: PeerTimes, seconds: float) -> dict[str, str]:
    coarse = peers.at_default_precision
    return {
        "ms": f"{seconds * 1e3:.1f}",
        "x best peer": f"{peers.seconds / seconds:.2f}",
        "which": peers.best,
        f"x {DEFAULT_PRECISION}": "" if coarse is None else f"{coarse / seconds:.2f}",
    }


def _stream_name(row: replaying.Row) -> dict[str, str]:
    name, first, last = row.stretch
    frames = f"{name} ({first}-{last})" if name else f"{first}-{last}"
    return {"network/stream": row.stream, "frames": frames}


def _stream_cells(row: replaying.Row) -> dict[str, str]:
    return {
        **_stream_name(row),
        "shape": "x".join(map(str, row.shape)),
        **_against(row.peers, row.median),
        "x without memory": f"{row.gain_of_memory:.2f}",
        "worst frame": f"{row.worst_gain_of_memory:.2f}",
        "error": f"{row.error:.0e}",
    }


def _compiled_stream_cells(row: replaying.Row) -> dict[str, str]:
    if row.compiled is None:
        return {}
    seconds = statistics.median(row.compiled.seconds)
    return {
        **_stream_name(row),
        **_against(row.peers, seconds),
        "x accelerate": f"{row.median / seconds:.2f}",
        "error": f"{row.compiled.error:.0e}",
        "warm-up": f"{row.compiled.warm_up_seconds:.1f}",
    }


def _scores(row: tolerances.Row | tolerances.Compiled) -> dict[str, str]:
    agreement = "; ".join(f"{value:.3f}" for value in row.agreement)
    return {"distance": f"{row.distance:.2g}", "agreement": agreement}


def _video_cells(row: tolerances.Row) -> dict[str, str]:
    return {
        "network/video": row.video,
        "frames": str(len(row.seconds)),
        "shape": "x".join(map(str, row.shape)),
        "tolerance": f"{row.tolerance:g}",
        **_against(row.peers, row.mean),
        "work left": _share(row.work_left),
        **_scores(row),
    }


def _compiled_video_cells(row: tolerances.Row) -> dict[str, str]:
    if row.compiled is None:
        return {}
    seconds = statistics.mean(row.compiled.seconds)
    return {
        "network/video": row.video,
        "tolerance": f"{row.tolerance:g}",
        **_against(row.peers, seconds),
        "x accelerate": f"{row.mean / seconds:.2f}",
        **_scores(row.compiled),
        "warm-up": f"{row.compiled.warm_up_seconds:.1f}",
    }


def _table(heading: str, cells: list[dict[str, str]]) -> list[str]:
    """Without the empty rows, and the columns that are empty in every row."""
    if not (cells := list(filter(None, cells))):
        return []
    titles = [title for title in cells[0] if any(row[title] for row in cells)]
    return [heading, format_table(titles, ([row[title] for title in titles] for row in cells))]


def _text(
    accelerated: Iterable[dict[str, str]], compiled: Iterable[dict[str, str]], lines: Iterable[str]
) -> str:
    tables = _table("With accelerate:", list(accelerated))
    tables += (second := _table(COMPILED_HEADING, list(compiled)))
    precision = [PRECISION for table in tables if f"x {DEFAULT_PRECISION}" in table]
    legend = dict.fromkeys([*precision, *[WARM_UP] * bool(second), *lines])
    return "\n" + "\n\n".join([*tables, "\n".join(legend)])


def _notes(rows: Sequence[Row]) -> list[str]:
    return [f"{row.case}: {note}" for row in rows for note in row.notes]


def networks(rows: Sequence[Row], training: bool, callers: int | None) -> str:
    lines = [METHOD.format("gradients" if training else "outputs")]
    lines += [CALLERS.format(callers)] if callers else [] if training else [WORK]
    lines += [MEMORY] if rows[0].megabytes else []
    cells = [_cells(row, training) for row in rows]
    return _text(cells, map(_compiled_cells, rows), lines + _notes(rows))


def compiled_alone(rows: Sequence[Row]) -> str:
    return _text((), map(_compiled_cells, rows), [METHOD.format("results"), *_notes(rows)])


def streams(rows: Sequence[replaying.Row]) -> str:
    lines = [STREAMS.format(replaying.MEMORY // 2**20, len(rows[0].seconds))]
    lines += [f"{row.stream}: {note}" for row in rows for note in row.notes]
    return _text(map(_stream_cells, rows), map(_compiled_stream_cells, rows), lines)


def videos(rows: Sequence[tolerances.Row]) -> str:
    lines = [VIDEOS.format(replaying.MEMORY // 2**20, tolerances.FRAMES_IN_A_TURN)]
    lines += [AGREEMENT for row in rows if row.agreement]
    lines += [f"{row.video}: {note}" for row in rows for note in row.notes]
    return _text(map(_video_cells, rows), map(_compiled_video_cells, rows), lines)


def _frames_record(row: replaying.Row | tolerances.Row, average: Any) -> dict[str, Any]:
    found, seconds = asdict(row), average(row.seconds)
    found |= {"ms": seconds * 1e3, "ratios": {row.peers.best: row.peers.seconds / seconds}}
    if row.compiled:
        own = average(row.compiled.seconds)
        ratios = {row.peers.best: row.peers.seconds / own, ACCELERATED: seconds / own}
        found[COMPILED] |= {"ms": own * 1e3, "ratios": ratios}
    return found


def record(row: Row | replaying.Row | tolerances.Row) -> dict[str, Any]:
    """The figures of `accelerate`, with those of the compiled model under "compiled"."""
    if isinstance(row, tolerances.Row):
        return _frames_record(row, statistics.mean)
    if isinstance(row, replaying.Row):
        found = _frames_record(row, statistics.median)
        found["ratios"][replaying.NO_MEMORY] = row.gain_of_memory
        return found
    times = row.times

    def speed(ours: str, *skipped: str) -> dict[str, Any]:
        ratios = {name: times.speedup(name, ours) for name in times.seconds if name not in skipped}
        return {"ms": times.median(ours) * 1e3, "ratios": ratios}

    return {
        "case": row.case,
        "shape": row.shape,
        **speed(ACCELERATED, *OURS),
        "best_peer": times.best_peer,
        "work_left": row.work_left,
        "error": row.error,
        "megabytes": row.megabytes,
        "notes": row.notes,
        "seconds": times.seconds,
        COMPILED: row.compiled and row.compiled._asdict() | speed(COMPILED, COMPILED),
    }
