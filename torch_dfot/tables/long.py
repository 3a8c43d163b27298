"""Pivot long tables, which have a row for each time and item.

A *place* is one entry of the pivoted table: a pair of a time and an item. It gets a value only if exactly one row of
the file is for it, and is a gap otherwise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.axes import Axes, advice_on_repeats, labels_within
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.grid import TOTALS, Grid
from torch_dfot.tables.items import find_items
from torch_dfot.tables.labels import first_rows_of
from torch_dfot.tables.options import Options, find_columns, has_column
from torch_dfot.tables.placement import Placement, place_rows
from torch_dfot.tables.resampling import resampled
from torch_dfot.tables.roles import Role, check_labels
from torch_dfot.tables.table import Table, with_notes
from torch_dfot.tables.timeline import Timeline
from torch_dfot.tables.times.daylight import changed_days, repaired_days, repaired_hours

# Pivoting takes so many bytes for each pair of a time and an item.
_BYTES_PER_PLACE = 40


def long_draft(
    grid: Grid,
    roles: Sequence[Role],
    timeline: Timeline,
    axes: Axes,
    value_column: int,
    options: Options,
    inputs: Sequence[str],
) -> Draft:
    """Pivot the costs, and append the `inputs`.

    An input that names one of the file's columns is pivoted too, and gives a column for every item. Any other input
    must name an item that is not among the costs, and gives one column.
    """
    check_labels(grid, axes.time, roles[axes.time])
    placement = place_rows(grid, timeline, axes, options)
    _check_one_series(placement, roles, axes)
    all_items = _pivoted(placement, value_column, options)
    kept_items, totals = _chosen_items(all_items.table.columns or (), grid, options)
    draft = all_items.with_columns(kept_items)

    cost_names = draft.table.columns or ()
    for name in inputs:
        if has_column(grid.names, name):
            (column,) = find_columns([name], grid.names)
            check_input_is_no_cost(column == value_column, name)
            input_draft = _pivoted(placement, column, options).with_columns(kept_items)
            input_names = [f"{grid.name(column)} {item}" for item in cost_names]
        else:
            check_input_is_no_cost(has_column(cost_names, name), name)
            input_draft = all_items.with_columns(find_columns([name], all_items.table.columns))
            input_names = [name]
        draft = draft.with_inputs(input_draft, input_names)

    set_aside = list(totals)
    for column, role in enumerate(roles):
        if column not in axes and column != value_column and role != "nothing":
            set_aside.append(grid.name(column))
    notes = [*placement.grid.notes, _how_it_was_read(grid, axes, value_column), *draft.table.notes]
    if set_aside:
        notes.append(f"set aside {format_list(set_aside)}")
    table = replace(draft.table, notes=tuple(notes))
    return draft._replace(table=table, file_order=first_rows_of(placement.rows.codes))


def check_input_is_no_cost(is_cost: bool, name: str) -> None:
    """Refuse an input that is one of the costs."""
    if is_cost:
        raise ValueError(f"{name} holds costs, so as an input it would give them away; for earlier costs, set lags")


def _how_it_was_read(grid: Grid, axes: Axes, value_column: int) -> str:
    """Return the note that says which columns gave the values, the rows and the items."""
    rows = format_list(grid.name(column) for column in (axes.time, axes.clock) if column is not None)
    columns = grid.name(axes.item)
    if axes.item == axes.time:
        rows = f"day of {rows}"
        columns = "time of day"
    return f"read {grid.name(value_column)} with a row for each {rows} and a column for each {columns}"


def _flat_places(placement: Placement) -> np.ndarray:
    """Return the index of each row's place in the flattened table."""
    return placement.rows.codes * len(placement.items.names) + placement.items.codes


def _check_one_series(placement: Placement, roles: Sequence[Role], axes: Axes) -> None:
    """Refuse a table in which most places have several rows, if a column tells those apart. The error names it."""
    _, place_codes, counts = np.unique(_flat_places(placement), return_inverse=True, return_counts=True)
    if 2 * (counts > 1).sum() <= len(counts):
        return
    grid = placement.grid
    label_columns = labels_within(grid, roles, place_codes)
    if label_columns:
        advice = advice_on_repeats(grid, label_columns)
        raise ValueError(f"it has several rows for each {axes.described(grid)}; {advice}")


def _pivoted(placement: Placement, value_column: int, options: Options) -> Draft:
    """Put each value of a column in its place, and then repair and resample the times as the options ask."""
    grid = placement.grid
    time_count = len(placement.rows.names)
    item_count = len(placement.items.names)
    shape = (time_count, item_count)
    size = time_count * item_count
    description = f"a table of {time_count:,} times and {item_count:,} items"
    require_memory(_BYTES_PER_PLACE * size, description, "check time and item")

    places = _flat_places(placement)
    numbers = grid.numbers([value_column], options.decimal)[:, 0]
    counts = np.bincount(places, minlength=size).reshape(shape)
    sums = np.bincount(places, weights=numbers, minlength=size).reshape(shape)
    means = sums / np.maximum(counts, 1)
    del sums  # It is as large as the table.
    # Some publishers list the hour that the clocks skip, and leave its value empty.
    counts[np.isnan(means)] = 0
    # Of two values for one place, neither is to be trusted.
    values = np.where(counts == 1, means, np.nan)

    def explain(row: int, column: int) -> str:
        sources = np.flatnonzero(places == row * item_count + column)
        pair = f"{placement.rows.names[row]} and the item {placement.items.names[column]}"
        if len(sources) == 0:
            return f"no {grid.unit} is for {pair}"
        if len(sources) == 1:
            return f"{grid.cell(sources[0], value_column)}, at {pair}"
        return f"{grid.places(sources)} are all for {pair}"

    table = Table(values, placement.items.names, placement.rows.names, times=placement.row_stamps.times)
    draft = Draft(table, explain, hints=placement.hints, clock_samples=placement.clock_samples)
    if options.repair_dst:
        draft = _with_dst_repaired(draft, placement, means, counts, options)
    else:
        draft = _with_dst_hint(draft, placement, counts, options)
    step = options.step()
    return draft if step is None else resampled(draft, placement, step)


def _with_dst_hint(draft: Draft, placement: Placement, counts: np.ndarray, options: Options) -> Draft:
    """Suggest `repair_dst`, if the table has gaps and days of 23 or 25 hours. `counts` are the values per place."""
    stamps = placement.row_stamps
    if stamps.dates is None or not np.isnan(draft.table.values).any():
        return draft
    days = changed_days(stamps.dates[stamps.days.codes], counts.sum(1), options.zone())
    if not days:
        return draft
    hint = f"the clocks changed on {format_list(map(str, days), 4)}; set repair_dst to give such days 24 hours"
    return draft._replace(hints=(*draft.hints, hint))


def _with_dst_repaired(
    draft: Draft, placement: Placement, means: np.ndarray, counts: np.ndarray, options: Options
) -> Draft:
    """Repair the days of 23 and 25 hours, given the mean and the number of the values in each place."""
    stamps = placement.row_stamps
    dates = stamps.require_dates("repair_dst")[stamps.days.codes]
    if placement.clocks is None:
        values, repaired_rows = repaired_hours(means, counts, dates, stamps.clocks, options.zone())
    else:
        values, repaired_rows = repaired_days(means, counts, dates, placement.clocks, options.zone())

    table = replace(draft.table, values=values)
    days = np.unique(dates[repaired_rows])
    if len(days):
        note = f"repaired {format_count(len(days), 'day')} of 23 or 25 hours: {format_list(map(str, days), 4)}"
        table = with_notes(table, note)
    return draft._replace(table=table)


def _chosen_items(items: Sequence[str], grid: Grid, options: Options) -> tuple[list[int], list[str]]:
    """Return the positions of the items to keep, and the names of the totals that are set aside."""
    if options.columns is None:
        wanted = list(range(len(items)))
        totals = [name for name in items if name.casefold() in TOTALS]
    else:
        wanted = find_items(options.columns, items)
        totals = []

    ignored_names = [name for name in options.ignore if not has_column(grid.names, name)]
    # A misspelt name may be meant for a column or for an item, so its error should list both.
    column_names = grid.names or ()
    find_items(ignored_names, [*column_names, *items])
    ignored = find_items(ignored_names, items)

    kept = [item for item in wanted if item not in ignored and items[item] not in totals]
    return kept, totals
