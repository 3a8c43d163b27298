"""Decide whether a table is long, and which columns then give its times and its items.

A long table has a row for each pair of a time and an item. So two columns are its axes if they *cross*: each repeats
its values, hardly any pair of values occurs twice, and at least half of all pairs occur. One column of timestamps is
both axes, if its days have several.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.labels import combined_codes, count_distinct
from torch_dfot.tables.options import Options, name_key, tidy_name
from torch_dfot.tables.roles import CALENDAR_PARTS, LABELLING, Role, calendar_part, holds_clocks, is_whole
from torch_dfot.tables.timeline import Timeline

# Labels tell rows apart if at least this share of the rows differ in them. It is below 1 for changes of the clocks.
_DISTINCT_SHARE = 0.95
# Times and items cross only if their rows fill this share of all pairs. An id beside a date fills next to none.
_FILLED_SHARE = 0.5
# An axis has at most so many distinct values for each row. At one half, one absent row would hide a table of two items.
_MOST_VALUES_PER_ROW = 0.75
# A column with one of these names holds the items, so the other columns cannot be items.
_ITEM_NAMES = re.compile(r"hour|hr|half_?hour|period|slot|item(_?id)?")
# Beside a column with one of these names, each row is a cost vector of its own.
_SAMPLE_NAMES = re.compile(r"(scenario|sample)(_?id)?")
# So many rows with one date are likelier its hours, half hours or quarters than so many cost vectors.
_ROWS_OF_A_DAY = (24, 48, 96)
_OR_WIDE = "or set columns, to take each row as a cost vector"


class Axes(NamedTuple):
    """The columns by which a long table is pivoted."""

    time: int  # Its values become the rows.
    item: int  # Its values become the columns. If it is also `time`, the days are rows and the times of day columns.
    clock: int | None = None  # It adds the time of day to the rows' dates.

    def described(self, grid: Grid) -> str:
        """List the columns' names, each once, as in "date and hour"."""
        names = [grid.name(column) for column in (self.time, self.clock, self.item) if column is not None]
        return format_list(dict.fromkeys(names))


def find_axes(grid: Grid, roles: Sequence[Role], timeline: Timeline, options: Options) -> Axes | None:
    """Return the axes of a long table, or None if no columns cross. Those that `options` names are kept."""
    names = (options.time, options.item, options.value)
    time, item, value = (None if name is None else grid.find([name])[0] for name in names)
    if time is not None and item is not None:
        return _axes_with_clock(grid, timeline, time, item) or Axes(time, item)

    others = [column for column, role in enumerate(roles) if column not in (time, item, value) and role != "nothing"]
    candidates = _time_candidates(grid, roles, others) if time is None else [time]
    for candidate in candidates:
        times = grid.labels(candidate)
        if item is None and len(times.names) >= _DISTINCT_SHARE * len(grid):
            stamps = timeline.written_stamps(candidate)
            if len(stamps.days.names) <= _MOST_VALUES_PER_ROW * len(times.names):
                return Axes(candidate, candidate)
        if len(times.names) > _MOST_VALUES_PER_ROW * len(grid):
            continue

        whole = [column for column in others if roles[column] != "numbers" or is_whole(grid.columns[column])]
        items = [column for column in whole if column != candidate] if item is None else [item]
        crossing = _crossing_column(grid, times.codes, items)
        if crossing is not None:
            axes = Axes(candidate, crossing)
            are_alike = roles[candidate] == "ids" and _rank(grid, candidate) == _rank(grid, crossing)
            if are_alike and crossing in candidates:
                raise ValueError(f"either of {axes.described(grid)} may give its rows; set time to one; {_OR_WIDE}")
            return axes
        if item is not None and (with_clock := _axes_with_clock(grid, timeline, candidate, item)):
            return with_clock

    # One day's date and its hours do not cross, as no hour repeats.
    date, clock = timeline.date, timeline.clock
    if date is None or clock is None or time not in (None, date) or item not in (None, clock):
        return None
    pair_count = count_distinct(grid.labels(date).codes, grid.labels(clock).codes)
    is_one_day = len(grid.labels(date).names) <= 2 < pair_count
    return Axes(date, clock) if is_one_day and pair_count >= _DISTINCT_SHARE * len(grid) else None


def check_may_be_wide(
    grid: Grid, roles: Sequence[Role], timeline: Timeline, axes: Axes | None, values: Sequence[int], options: Options
) -> None:
    """Refuse to take the rows for cost vectors if the table may be long. `values` may then hold its costs."""
    labelling = [column for column, role in enumerate(roles) if role in LABELLING]
    samples = [column for column in labelling if _SAMPLE_NAMES.fullmatch(name_key(grid.name(column)))]
    # A week or an hour beside a date is a part of the time.
    times = [own for own in labelling if own in (timeline.date, timeline.clock) or calendar_part(grid.name(own))]
    time_codes = combined_codes(*(grid.labels(column).codes for column in times)) if times else np.arange(len(grid))
    row_counts = np.bincount(time_codes)
    do_times_repeat = 1 < len(row_counts) < _DISTINCT_SHARE * len(grid)
    may_be_hours = np.median(row_counts) in _ROWS_OF_A_DAY
    label_columns = labels_within(grid, roles, time_codes, timeline.clock) if do_times_repeat else []
    are_repeats_explained = not do_times_repeat or (samples and set(label_columns) <= set(samples))

    if axes is not None:
        item_name = grid.name(axes.item)
        is_part_of_date = calendar_part(item_name) in ("quarter", "month", "week", "day", "weekday")
        is_sample = axes.item in samples or (samples and axes.item == axes.time)
        if options.long_columns or not (are_repeats_explained and (is_part_of_date or is_sample)):
            raise ValueError(
                f"it has a row for each {axes.described(grid)}; set value to the column of costs, among "
                f"{format_list(map(grid.name, values), 20)}; {_OR_WIDE}"
            )
    elif timeline.date is not None and label_columns and (options.long_columns or not are_repeats_explained):
        raise ValueError(
            f"it has several rows for each {grid.name(timeline.date)}; {advice_on_repeats(grid, label_columns)}; "
            f"or set time and item to the columns that give its rows and its items; {_OR_WIDE}"
        )
    elif timeline.date is not None and not are_repeats_explained and may_be_hours:
        raise ValueError(
            f"it has several rows for each {grid.name(timeline.date)}, and may have lost their times of day; add "
            f"those, {_OR_WIDE}"
        )
    elif options.long_columns:
        raise ValueError(
            "it has neither several timestamps a day, nor two columns that make a grid of times and items; set time "
            f"and item; {_OR_WIDE}"
        )


def labels_within(grid: Grid, roles: Sequence[Role], groups: np.ndarray, clock: int | None = None) -> list[int]:
    """Return the columns of labels, and `clock`, that tell apart the rows within a group. Serial numbers do not."""
    group_count = count_distinct(groups)
    label_columns = []
    for column, role in enumerate(roles):
        if role in LABELLING or column == clock:
            codes = grid.labels(column).codes
            if count_distinct(codes) < _DISTINCT_SHARE * len(grid) and count_distinct(groups, codes) > group_count:
                label_columns.append(column)
    return label_columns


def advice_on_repeats(grid: Grid, label_columns: Sequence[int]) -> str:
    """Suggest a condition that keeps one of several series. A part of a time is suggested only if nothing else is."""
    column = min(label_columns, key=lambda own: calendar_part(grid.name(own)) is not None or holds_clocks(grid, own))
    name = grid.name(column)
    return f"set where to keep one {name}, such as '{name}={grid.text(column, 1)[0]}'"


def _rank(grid: Grid, column: int) -> int:
    """Return how unlikely a column of ids is to give the rows. A scenario is likeliest, and then a year or a day."""
    name = name_key(grid.name(column))
    part = calendar_part(grid.name(column))
    if _SAMPLE_NAMES.fullmatch(name):
        return -1
    if _ITEM_NAMES.fullmatch(name) or part in ("hour", "period", "minute"):
        return len(CALENDAR_PARTS) + (CALENDAR_PARTS.index(part) if part else 1)
    return CALENDAR_PARTS.index(part) if part else len(CALENDAR_PARTS)


def _time_candidates(grid: Grid, roles: Sequence[Role], columns: Sequence[int]) -> list[int]:
    """Return those of these columns that may give the rows, with the most likely first."""
    labelling = [column for column in columns if roles[column] in LABELLING]
    # The date of the export is the same in every row, and says nothing.
    varying = [column for column in labelling if len(grid.labels(column).names) > 1]
    days = [column for column in varying if roles[column] == "dates" and not holds_clocks(grid, column)]
    parts = [column for column in varying if roles[column] != "dates" and calendar_part(grid.name(column))]
    # Of the parts of a time, only the longest can give the rows.
    ids = [column for column in varying if roles[column] == "ids" and column not in parts]
    ids += sorted(parts, key=lambda column: _rank(grid, column))[:1]

    # Dates rule out the ids, unless they were joined from them: a year and a month may mean a row for each year.
    joined_prefixes = tuple(f"{grid.name(column)}/" for column in labelling)
    if all(grid.name(column).startswith(joined_prefixes) for column in days):
        days += sorted(ids, key=lambda column: _rank(grid, column))
    return days or [column for column in labelling if roles[column] == "dates"]


def _crossing_column(grid: Grid, time_codes: np.ndarray, candidates: Sequence[int]) -> int | None:
    """Return the candidate that crosses the times and tells the most rows apart, with the fewest items, or None."""
    time_count = count_distinct(time_codes)
    crossings = []
    for column in candidates:
        labels = grid.labels(column)
        items = labels.renamed(list(map(tidy_name, labels.names)))
        item_count = len(items.names)
        if time_count > 1 and 1 < item_count <= _MOST_VALUES_PER_ROW * len(grid):
            pair_count = count_distinct(time_codes, items.codes)
            if pair_count >= max(_DISTINCT_SHARE * len(grid), _FILLED_SHARE * time_count * item_count):
                crossings.append((-pair_count, item_count, column, items.codes))
    if not crossings:
        return None

    (pairs, item_count, best, codes), *others = sorted(crossings, key=lambda crossing: crossing[:3])
    for other_pairs, other_count, other, other_codes in others:
        # A zone's name and its code are the same items. Its name and its rank are not.
        if (other_pairs, other_count) == (pairs, item_count) and count_distinct(codes, other_codes) > item_count:
            raise ValueError(
                f"either of {grid.name(best)} and {grid.name(other)} may give its items; set item to one; {_OR_WIDE}"
            )
    return best


def _axes_with_clock(grid: Grid, timeline: Timeline, time: int, item: int) -> Axes | None:
    """Return axes with a row for each date and time of day, if only the time of day tells an item's rows apart."""
    clock = None if time == item else timeline.clock_beside(time)
    if clock is None or clock == item or timeline.stamps_with_clock(time, clock) is None:
        return None
    codes = [grid.labels(column).codes for column in (time, item, clock)]
    needs_clock = count_distinct(*codes[:2]) < _DISTINCT_SHARE * len(grid) <= count_distinct(*codes)
    return Axes(time, item, clock) if needs_clock else None
