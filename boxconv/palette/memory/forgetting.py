"""Keeps a memory within its budget. What was used least lately goes first."""

import itertools
from collections import Counter, defaultdict

from .kept import Kept, Numbering, Recipe
from .store import Memory

_ROOM = 1 / 4  # of the budget is set free at once, so that it need not be done for each frame
_SHRINKING = 1 / 32  # is given back, for the tables that lack room
_PATIENCE = 32  # frames, for something to be used a second time
_MOST_THINGS = 20_000


def end_frame(memory: Memory) -> None:
    with memory.lock:
        _drop_leftovers(memory)
        if memory.is_crowded or memory.size() > memory.budget:
            _fit(memory)
        # A frame that was too large for the budget may have been the exception.
        if memory.clock % (_PATIENCE if 2 * memory.size() < memory.budget else 4 * _PATIENCE) == 0:
            for recipe in _recipes(memory):
                recipe.deserves_a_table = True
        memory.clock, memory.grown, memory.is_crowded = memory.clock + 1, 0, False


def _recipes(memory: Memory) -> list[Recipe]:
    return [thing for thing in memory.kept.values() if isinstance(thing, Recipe)]


def _drop_leftovers(memory: Memory) -> None:
    """Operands that change at every call leave a trail of recipes."""
    excess, long_ago = len(memory.kept) - _MOST_THINGS, memory.clock - _PATIENCE
    for place, (key, thing) in enumerate(list(memory.kept.items())):
        is_orphan = isinstance(thing, Recipe) and thing.numbering.is_dropped
        if is_orphan or thing.is_dropped or place < excess or thing.born == thing.used < long_ago:
            memory.drop(key)


def _fit(memory: Memory) -> None:
    time = _oldest_that_fits(memory, memory.budget * (1 - _ROOM))
    for key, thing in list(memory.kept.items()):
        if thing.used < time:
            memory.drop(key)
        elif isinstance(thing, Numbering):
            thing.forget_before(time)
    _drop_leftovers(memory)
    if memory.size() > memory.budget:
        _shrink(memory, memory.size() - memory.budget * (1 - _SHRINKING))
    if memory.is_crowded or memory.size() > memory.budget:
        _shrink(memory, memory.size())
        _keep_what_saves_most(memory)
    excess = memory.size() - memory.budget
    for key in reversed(list(memory.kept)):  # only maps that are still in use leave any
        if excess > 0:
            excess -= memory.kept[key].size()
            memory.drop(key)
    _drop_leftovers(memory)


def _row_sizes(memory: Memory) -> dict[Numbering, tuple[float, list[Recipe]]]:
    """For each numbering, the bytes that a row takes in all, and the recipes that have a table."""
    tables = defaultdict(list)
    for recipe in _recipes(memory):
        if recipe.stored is not None:
            tables[recipe.numbering].append(recipe)
    return {
        thing: (
            thing.entries.bytes / max(thing.entries.rows, 1)
            + sum(r.row_size for r in tables[thing]),
            tables[thing],
        )
        for thing in memory.kept.values()
        if isinstance(thing, Numbering)
    }


def _oldest_that_fits(memory: Memory, room: float) -> int:
    """The time from which on all that was used fits. The last frame counts as fitting."""
    sizes: Counter[int] = Counter()
    for thing in memory.kept.values():
        if isinstance(thing, Recipe) and thing.stored and thing.used == thing.numbering.used:
            sizes[thing.used] += thing.size() - thing.stored.size()
        else:
            sizes[thing.used] += thing.size() - (
                thing.entries.bytes if isinstance(thing, Numbering) else 0
            )
    for numbering, (size, recipes) in _row_sizes(memory).items():
        size -= sum(recipe.row_size for recipe in recipes if recipe.used != numbering.used)
        numbering.note_last_frame()
        for time, count in numbering.entries.ages():
            sizes[time] += int(size * count)
    times = sorted(sizes, reverse=True)
    totals = itertools.accumulate(sizes[time] for time in times)
    fitting = (time for time, total in zip(times, totals, strict=True) if total <= room)
    return max(min(fitting, default=memory.clock), 1)


def _shrink(memory: Memory, size: float) -> None:
    """Gives back about that many bytes of free rows, from each numbering in proportion."""
    rows = _row_sizes(memory)
    free = {numbering: numbering.entries.rows - numbering.entries.living for numbering in rows}
    share = min(size / max(sum(free[n] * rows[n][0] for n in rows), 1), 1)
    for numbering, (_, recipes) in rows.items():
        tables = [recipe.stored for recipe in recipes if recipe.stored]
        numbering.shrink(numbering.entries.rows - int(share * free[numbering]), tables)


def _keep_what_saves_most(memory: Memory) -> None:
    """In a budget too small for one frame.

    A table is of use only with the numberings, weights and recipes of all steps before it. So the
    first steps are kept, and of their tables those that save the most work for each byte.
    """
    things = list(memory.kept.items())
    tables = [
        (place, x) for place, (_, x) in enumerate(things) if isinstance(x, Recipe) and x.row_size
    ]
    tables.sort(key=lambda pair: -pair[1].work / pair[1].row_size)
    offers = [
        (place, x, _table_size(x), x.work * x.numbering.entries.living) for place, x in tables
    ]
    before = list(itertools.accumulate(_without_table(thing) for _, thing in things))
    best, best_end, best_saving = list[Recipe](), -1, 0.0
    for end in sorted(place for place, _ in tables if before[place] <= memory.budget):
        room, chosen, total = memory.budget - before[end], [], 0.0
        for place, recipe, size, saving in offers:
            if place <= end and size <= room:
                room, total = room - size, total + saving
                chosen.append(recipe)
        if total > best_saving:
            best, best_end, best_saving = chosen, end, total
    for key, _ in things[best_end + 1 :]:
        memory.drop(key)
    for _, recipe in tables:
        recipe.deserves_a_table = recipe in best
        recipe.stored = recipe.stored if recipe.deserves_a_table else None


def _without_table(thing: Kept) -> int:
    return thing.size() - (thing.stored.size() if isinstance(thing, Recipe) and thing.stored else 0)


def _table_size(recipe: Recipe) -> int:
    if recipe.stored is not None:
        return recipe.stored.size()
    return recipe.row_size * recipe.numbering.entries.rows + 2**13
