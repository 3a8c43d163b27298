"""Average a pivoted table's short intervals into longer ones: its columns if they are times, or else its rows."""

from dataclasses import replace

import numpy as np

from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.placement import Placement
from torch_dfot.tables.table import time_name, with_notes
from torch_dfot.tables.times.clocks import DAY, clock_name, duration_name
from torch_dfot.tables.times.steps import averaged


def resampled(draft: Draft, placement: Placement, step: int) -> Draft:
    """Average over intervals of `step` seconds. One that lacks any of its values is a gap."""
    if placement.clocks is None:
        draft = _with_longer_rows(draft, placement, step)
    else:
        draft = _with_longer_columns(draft, placement.clocks, step)
    return draft._replace(table=with_notes(draft.table, f"averaged it over intervals of {duration_name(step)}"))


def _with_longer_columns(draft: Draft, clocks: np.ndarray, step: int) -> Draft:
    _check_is_finer(clocks, step)
    table = draft.table
    starts, interval = np.unique(clocks - clocks % step, return_inverse=True)
    midnights = DAY * np.arange(len(table))[:, None]
    means = averaged((midnights + clocks).ravel(), table.values.ravel(), (midnights + starts).ravel(), step)
    names = tuple(map(clock_name, starts))

    def explain(row: int, column: int) -> str:
        sources = [(row, int(own)) for own in np.flatnonzero(interval == column)]
        return _first_gap(draft, sources, f"{names[column]} on {(table.rows or ())[row]}")

    return draft._replace(table=replace(table, values=means.reshape(len(table), -1), columns=names), explain=explain)


def _with_longer_rows(draft: Draft, placement: Placement, step: int) -> Draft:
    stamps = placement.row_stamps
    stamps.require_dates("resample")
    _check_is_finer(stamps.instants, step)
    at_starts = stamps.moved(-(stamps.clocks % step), "resample")
    starts, first_rows, interval = np.unique(at_starts.instants, return_index=True, return_inverse=True)
    means = np.column_stack([averaged(stamps.instants, series, starts, step) for series in draft.table.values.T])
    times = at_starts.take(first_rows).times
    assert times is not None
    names = tuple(map(time_name, times))

    def explain(row: int, column: int) -> str:
        sources = [(int(own), column) for own in np.flatnonzero(interval == row)]
        return _first_gap(draft, sources, names[row])

    return draft._replace(table=replace(draft.table, values=means, rows=names, times=times), explain=explain)


def _check_is_finer(seconds: np.ndarray, step: int) -> None:
    own_step = np.diff(seconds).min(initial=np.inf)
    if np.isfinite(own_step) and own_step > step:
        raise ValueError(f"its step is {duration_name(own_step)}, so resample has nothing to average")


def _first_gap(draft: Draft, sources: list[tuple[int, int]], start: str) -> str:
    """Explain the first gap among the places that an interval is averaged from."""
    for source in sources:
        if np.isnan(draft.table.values[source]):
            return draft.explain(*source)
    return f"its values do not fill the interval from {start}"
