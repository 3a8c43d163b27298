"""Give each row of a long table its place: a time, which becomes a row, and an item, which becomes a column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.axes import Axes
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.items import items_in_order
from torch_dfot.tables.labels import Labels, first_rows_of
from torch_dfot.tables.options import Options
from torch_dfot.tables.timeline import Timeline
from torch_dfot.tables.times.clocks import clock_name, clock_of, duration_name, start_of
from torch_dfot.tables.times.stamps import Stamps, undated
from torch_dfot.tables.times.zones import ClockSample, check_one_clock


@dataclass(frozen=True)
class Placement:
    """The place in the pivoted table of each row of a grid."""

    grid: Grid  # The rows that have a place.
    rows: Labels  # The pivoted table's rows, with a code for each row of the grid.
    items: Labels  # Its columns, likewise.
    row_stamps: Stamps  # One for each row of the pivoted table.
    # If the items are times of day, these are their seconds from midnight, and the offsets that the file wrote.
    clocks: np.ndarray | None = None
    clock_samples: Sequence[ClockSample] = ()

    @property
    def places(self) -> np.ndarray:
        """Return the index of each row's place in the flattened table."""
        return self.rows.codes * len(self.items.names) + self.items.codes


def place_rows(grid: Grid, timeline: Timeline, axes: Axes, options: Options) -> Placement:
    """Find the row and the column of the pivoted table to which each row of a long table belongs."""
    # An item may well be called NA, so only an empty one is missing.
    blanks = {axes.item: np.asarray(grid.text(axes.item)) == "", axes.time: grid.are_missing(axes.time)}
    for column, is_blank in blanks.items():
        if is_blank.any():
            raise ValueError(f"{grid.cell(is_blank.argmax(), column)}, so its value has no place; fill it in")

    if axes.item == axes.time:
        if options.time is None and options.timezone is None:
            timeline.check_has_one_clock(axes.time)
        return _place_by_day(grid, timeline.adjusted_stamps(axes.time, is_pivoted=True), options)

    items = grid.labels(axes.item)
    if axes.clock is None and (stamps := timeline.stamps_with_clock(axes.time, axes.item, is_pivoted=True)):
        placement = _place_by_day(grid, stamps, options)
        # Ranges and numbered periods keep the file's names, unless their times are changed.
        are_clocks = all(clock_of(name) is not None for name in items.names)
        if are_clocks or options.repair_dst or options.resample or options.timezone:
            return placement
        do_options_choose_items = options.columns is not None or options.ignore or options.missing == "drop-columns"
        if start_of(items.names[0]) is None and not do_options_choose_items:
            # This puts a 25th hour with the 24th, so that its day is the one that `missing` can drop.
            items = items.grouped_by(placement.items.codes)
        return replace(placement, items=items_in_order(items, options.dayfirst), clocks=None)

    # The items are not times of day, but names such as zones.
    if axes.clock is not None and (stamps := timeline.stamps_with_clock(axes.time, axes.clock)):
        _, firsts, codes = np.unique(stamps.instants, return_index=True, return_inverse=True)
        names = [f"{stamps.days.names[stamps.days.codes[row]]} {clock_name(stamps.clocks[row])}" for row in firsts]
        rows = Labels(tuple(names), codes)
    else:
        stamps = timeline.adjusted_stamps(axes.time)
        times = grid.labels(axes.time)
        rows = undated(times).days if stamps.dates is None else times.grouped_by(stamps.instants)
    if options.resample is None:
        stamps.check_has_one_step("split the file there")
    return Placement(grid, rows, items_in_order(items, options.dayfirst), stamps.take(first_rows_of(rows.codes)))


def _place_by_day(grid: Grid, stamps: Stamps, options: Options) -> Placement:
    """Make each day a row, and each time of day an item."""
    clock_samples = [] if options.timezone else stamps.clock_samples()
    if stamps.dates is not None:
        check_one_clock({"it": clock_samples})
    if options.resample is None and options.columns is None:
        stamps.check_has_one_step("set columns to name the times of day")
    if options.timezone is not None:
        grid, stamps = _without_partial_days(grid, stamps)

    clocks, item_codes, counts = np.unique(np.floor(stamps.clocks), return_inverse=True, return_counts=True)
    usual = clocks[2 * counts > counts.max()]
    if options.resample is None and options.columns is None and len(usual) > 1:
        # As an item, a stamp between the usual ones would be a gap in all the other days.
        step = np.median(np.diff(usual))
        is_extra = ((clocks - usual[0]) % step > 0) & ~np.isin(clocks, usual)
        if is_extra.any():
            raise ValueError(
                f"{grid.place(is_extra[item_codes].argmax())} falls between its usual times of day; set "
                f"resample to {duration_name(step)} or more to average them, or set columns to name those to keep"
            )

    rows = stamps.days.grouped_by(stamps.days.codes)  # This drops the labels that no row has any longer.
    midnights = replace(stamps, clocks=np.zeros(len(grid))).take(first_rows_of(rows.codes))
    return Placement(grid, rows, Labels(tuple(map(clock_name, clocks)), item_codes), midnights, clocks, clock_samples)


def _without_partial_days(grid: Grid, stamps: Stamps) -> tuple[Grid, Stamps]:
    """Drop a first day that starts late and a last one that ends early, as a change of zone leaves them."""
    days = stamps.days.codes
    clocks = stamps.clocks
    last_day = days.max()
    partial_days = []
    if last_day > 1 and clocks[days == 0].min() > clocks[days == 1].min(initial=np.inf):
        partial_days.append(0)
    if last_day > 1 and clocks[days == last_day].max() < clocks[days == last_day - 1].max(initial=0):
        partial_days.append(last_day)
    if not partial_days:
        return grid, stamps

    kept = np.flatnonzero(~np.isin(days, partial_days))
    names = format_list(stamps.days.names[day] for day in partial_days)
    note = f"dropped {format_count(len(partial_days), 'day')} that it covers only in part in that zone: {names}"
    return grid.take(kept).with_notes(note), stamps.take(kept)
