"""The tables, and the same rows for a JSON file."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from boxconv.tools.tables import format_table

from . import replaying, tolerances
from .measuring import Row
from .standings import CHANNELS_LAST, DEFAULT_PRECISION, OURS, PLAIN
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
PRECISION = f"""\
{DEFAULT_PRECISION} runs at this processor's default precision, which is coarser than float32. It
never counts as the best peer."""


def _ratio(row: Row, name: str) -> str:
    doubt = row.times.doubt(name)
    return f"{row.times.speedup(name):.2f}" + ("" if doubt is None else f" ±{doubt:.0%}")


def _share(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _cells(row: Row, training: bool) -> dict[str, str]:
    cells = {
        "network/input": row.case,
        "shape": "x".join(map(str, row.shape)),
        "ms": f"{row.times.median(OURS) * 1e3:.1f}",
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


def _against(peers: PeerTimes, seconds: float) -> dict[str, str]:
    coarse = peers.at_default_precision
    return {
        "ms": f"{seconds * 1e3:.1f}",
        "x best peer": f"{peers.seconds / seconds:.2f}",
        "which": peers.best,
        f"x {DEFAULT_PRECISION}": "" if coarse is None else f"{coarse / seconds:.2f}",
    }


def _stream_cells(row: replaying.Row) -> dict[str, str]:
    name, first, last = row.stretch
    return {
        "network/stream": row.stream,
        "frames": f"{name} ({first}-{last})" if name else f"{first}-{last}",
        "shape": "x".join(map(str, row.shape)),
        **_against(row.peers, row.median),
        "x without memory": f"{row.gain_of_memory:.2f}",
        "worst frame": f"{row.worst_gain_of_memory:.2f}",
        "error": f"{row.error:.0e}",
    }


def _video_cells(row: tolerances.Row) -> dict[str, str]:
    return {
        "network/video": row.video,
        "frames": str(len(row.seconds)),
        "shape": "x".join(map(str, row.shape)),
        "tolerance": f"{row.tolerance:g}",
        **_against(row.peers, row.mean),
        "work left": _share(row.work_left),
        "distance": f"{row.distance:.2g}",
        "agreement": "; ".join(f"{value:.3f}" for value in row.agreement),
    }


def _text(cells: list[dict[str, str]], lines: Iterable[str]) -> str:
    """Without the columns that are empty in every row."""
    titles = [title for title in cells[0] if any(row[title] for row in cells)]
    table = format_table(titles, ([row[title] for title in titles] for row in cells))
    precision = [PRECISION] if f"x {DEFAULT_PRECISION}" in titles else []
    return "\n".join([table, *precision, *dict.fromkeys(lines)])


def networks(rows: Sequence[Row], training: bool) -> str:
    lines = [METHOD.format("gradients")] if training else [METHOD.format("outputs"), WORK]
    lines += [MEMORY] if rows[0].megabytes else []
    lines += [f"{row.case}: {note}" for row in rows for note in row.notes]
    return _text([_cells(row, training) for row in rows], lines)


def streams(rows: Sequence[replaying.Row]) -> str:
    lines = [STREAMS.format(replaying.MEMORY // 2**20, len(rows[0].seconds))]
    lines += [f"{row.stream}: {note}" for row in rows for note in row.notes]
    return _text(list(map(_stream_cells, rows)), lines)


def videos(rows: Sequence[tolerances.Row]) -> str:
    lines = [VIDEOS.format(replaying.MEMORY // 2**20, tolerances.FRAMES_IN_A_TURN)]
    lines += [AGREEMENT for row in rows if row.agreement]
    lines += [f"{row.video}: {note}" for row in rows for note in row.notes]
    return _text(list(map(_video_cells, rows)), lines)


def record(row: Row | replaying.Row | tolerances.Row) -> dict[str, Any]:
    if isinstance(row, tolerances.Row):
        ratios = {row.peers.best: row.peers.seconds / row.mean}
        return asdict(row) | {"ms": row.mean * 1e3, "ratios": ratios}
    if isinstance(row, replaying.Row):
        ratios = {row.peers.best: row.peers.seconds / row.median, "no memory": row.gain_of_memory}
        return asdict(row) | {"ms": row.median * 1e3, "ratios": ratios}
    times = row.times
    return {
        "case": row.case,
        "shape": row.shape,
        "ms": times.median(OURS) * 1e3,
        "best_peer": times.best_peer,
        "ratios": {name: times.speedup(name) for name in times.seconds if name != OURS},
        "work_left": row.work_left,
        "error": row.error,
        "megabytes": row.megabytes,
        "notes": row.notes,
        "seconds": times.seconds,
    }
