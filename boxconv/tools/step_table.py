"""Prints the steps of an accelerated pass, in few enough rows to read."""

import itertools
from collections.abc import Sequence

from .steps import StepReport
from .tables import format_with_notes

MOST_ROWS = 20


def _groups(steps: Sequence[StepReport], work: int) -> list[list[int]]:
    """The steps of each row. Neighbours that ran dense for the same reason always share one."""

    def kind(i: int) -> object:
        return steps[i].reason if steps[i].reason and not steps[i].expanded else i

    seconds = sum(step.seconds for step in steps)
    weights = [step.work / (work or 1) + step.seconds / (seconds or 1) for step in steps]
    # Where the repeats or the tables first end explains the rows below, so those keep their own.
    for field in "unnumbered", "expanded":
        if found := [i for i, step in enumerate(steps) if getattr(step, field)]:
            weights[found[0]] += 2
    groups = [list(indices) for _, indices in itertools.groupby(range(len(steps)), kind)]
    totals = [sum(weights[i] for i in group) for group in groups]
    while len(groups) > MOST_ROWS:
        pairs = [a + b for a, b in itertools.pairwise(totals)]
        i = pairs.index(min(pairs))
        groups[i : i + 2], totals[i : i + 2] = [groups[i] + groups[i + 1]], [pairs[i]]
    return groups


def _refusal(step: StepReport) -> str:
    if step.reason:
        return f"{'expanded' if step.expanded else 'dense'}: {step.reason}"
    return f"all computed: {step.unnumbered}" if step.unnumbered else ""


def _refusals(steps: Sequence[StepReport]) -> str:
    """The weightiest, and how many others there are."""
    ranked = sorted(steps, key=lambda step: (not step.expanded, -step.work))
    first, *others = list(dict.fromkeys(filter(None, map(_refusal, ranked)))) or [""]
    return f"{first} (and {len(others)} more)" if others else first


def _span(first: object, last: object, joint: str = " to ") -> str:
    return str(first) if first == last else f"{first}{joint}{last}"


def _cells(indices: list[int], steps: Sequence[StepReport], work: int) -> dict[str, str]:
    own = [steps[i] for i in indices]
    operations = list(dict.fromkeys(name for step in own for name in step.operations))
    shares = [f"{x:.1%}" for x in sorted(s.distinct for s in own if s.distinct is not None)]
    own_work, left = sum(step.work for step in own), sum(step.work_left for step in own)
    return {
        "step": _span(indices[0], indices[-1], "-"),
        "layer": _span(own[0].name or "(model)", own[-1].name or "(model)"),
        "operations": ", ".join(operations[:4] + ["..."] * (len(operations) > 4)),
        "work": f"{own_work / work:.1%}" if own_work and work else "",
        "left": f"{left / work:.1%}" if own_work and work else "",
        "distinct": _span(shares[0], shares[-1]) if shares else "",
        "ms": f"{sum(step.seconds for step in own) * 1e3:.2f}",
        "products": ", ".join(
            dict.fromkeys(way.removeprefix("by ") for step in own for way in step.ways)
        ),
        "why": _refusals(own),
    }


def format_steps(steps: Sequence[StepReport], work: int) -> str:
    """`work` is the whole model's. A column with nothing in it is left out."""
    rows = [_cells(indices, steps, work) for indices in _groups(steps, work)]
    header = [name for name in rows[0] if name == "why" or any(row[name] for row in rows)]
    return format_with_notes(header, [[row[name] for name in header] for row in rows])
