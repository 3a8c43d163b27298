"""Long tables, which have a row for each time and item."""

from collections.abc import Sequence

import numpy as np

from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.wording import listed
from torch_dfot.tables.cells import are_missing
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.grid import TOTALS, Grid
from torch_dfot.tables.labels import Labels, day_and_clock, items_in_order, times_in_order
from torch_dfot.tables.options import Options, find_columns, has_column
from torch_dfot.tables.roles import Role, check_labels, is_whole
from torch_dfot.tables.table import Table

# Times and items make a grid if at least this share of the rows are different pairs: all, but for changes of the clock;
_DISTINCT_PAIRS = 0.95
# and if the rows fill this share of all pairs. An id beside a date fills next to none.
_FILLED_PAIRS = 0.5


def find_time_and_item(grid: Grid, roles: Sequence[Role], options: Options) -> tuple[int, int] | None:
    """Two columns that make a grid, or one of timestamps that does, twice. Those that `options` names are kept."""
    time, item, value = (_position(name, grid) for name in (options.time, options.item, options.value))
    if time is not None and item is not None:
        return time, item
    others = [j for j in range(len(roles)) if j not in (time, item, value)]
    dates = [j for j in others if roles[j] == "dates"] or [j for j in others if roles[j] == "ids"]
    for own in dates if time is None else [time]:
        times = Labels.of(grid.text(own))
        candidates = (
            {own: _split(times)} if item is None and len(times.names) >= _DISTINCT_PAIRS * len(grid.lines) else {}
        )
        if 2 * len(times.names) <= len(grid.lines):
            labelling = (j for j in others if j != own and (roles[j] != "numbers" or is_whole(grid.columns[j])))
            candidates |= {j: (times, Labels.of(grid.text(j))) for j in (labelling if item is None else [item])}
        if fitting := [j for j, pair in candidates.items() if _make_a_grid(*pair)]:
            return own, min(fitting, key=lambda j: len(candidates[j][1].names))
    return None


def pivoted(grid: Grid, roles: Sequence[Role], time: int, item: int, value: int, options: Options) -> Draft:
    """A row for each time, and a column for each item."""
    for column in (time, item):
        if (blank := are_missing(grid.text(column)) if column == time else np.asarray(grid.text(column)) == "").any():
            raise ValueError(f"{grid.cell(blank.argmax(), column)}, so its value has no place")
    check_labels(grid, time, roles[time])
    stamps = Labels.of(grid.text(time))
    times, items = _split(stamps) if item == time else (stamps, Labels.of(grid.text(item)))
    times, items = times_in_order(times), items_in_order(items)
    shape = len(times.names), len(items.names)
    require_memory(
        24 * shape[0] * shape[1], "a table of {:,} times and {:,} items".format(*shape), "check time and item"
    )
    place = times.codes * shape[1] + items.codes
    values = np.full(shape, np.nan)
    values.flat[place] = grid.numbers([value], options.decimal)[:, 0]
    values[np.bincount(place, minlength=values.size).reshape(shape) > 1] = (
        np.nan
    )  # Of two values, neither is to be trusted.

    wanted = range(shape[1]) if options.columns is None else find_columns(options.columns, items.names)
    totals = [name for name in items.names if name.casefold() in TOTALS and options.columns is None]
    ignored_items = [name for name in options.ignore if not has_column(grid.names, name)]
    find_columns(ignored_items, [*(grid.names or ()), *items.names])  # A misspelt name may be meant for either.
    ignored = find_columns(ignored_items, items.names)
    kept = [j for j in wanted if j not in ignored and items.names[j] not in totals]

    def explain(row: int, column: int) -> str:
        sources = np.flatnonzero(place == row * shape[1] + kept[column])
        pair = f"{times.names[row]} and the item {items.names[kept[column]]}"
        if len(sources) == 1:
            return f"{grid.cell(sources[0], value)}, at {pair}"
        several = f"{grid.unit}s {listed(map(str, grid.lines[sources]), 3)} are all"
        return f"{several if len(sources) else f'no {grid.unit} is'} for {pair}"

    rows, columns = (f"day of {grid.name(time)}", "time of day") if item == time else (grid.name(time), grid.name(item))
    notes = [*grid.notes, f"read {grid.name(value)} with a row for each {rows} and a column for each {columns}"]
    unused = [grid.name(j) for j, role in enumerate(roles) if j not in (time, item, value) and role != "nothing"]
    if totals or unused:
        notes.append(f"set aside {listed(totals + unused)}")
    return Draft(Table(values[:, kept], tuple(items.names[j] for j in kept), times.names, tuple(notes)), explain)


def _position(name: str | None, grid: Grid) -> int | None:
    return None if name is None else find_columns([name], grid.names)[0]


def _split(stamps: Labels) -> tuple[Labels, Labels]:
    days, clocks = zip(*map(day_and_clock, stamps.names), strict=True)
    return stamps.renamed(list(days)), stamps.renamed(list(clocks))


def _make_a_grid(times: Labels, items: Labels) -> bool:
    pairs = len(np.unique(times.codes * len(items.names) + items.codes))
    is_full = pairs >= max(_DISTINCT_PAIRS * len(times.codes), _FILLED_PAIRS * len(times.names) * len(items.names))
    return is_full and all(1 < len(own.names) <= len(own.codes) / 2 for own in (times, items))
