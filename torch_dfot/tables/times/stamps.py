"""Read a column of timestamps, and move them to another zone or to the start of their interval.

Arrow splits each distinct text of a column into a day, a time of day and the rest. Each of those has few distinct
values, so only those are then read in Python.
"""

import contextlib
import datetime
import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.cells import are_missing, matches
from torch_dfot.tables.labels import Labels, codes_of, combined_codes, first_rows_of
from torch_dfot.tables.times.clocks import CLOCK, DAY, clock_of, duration_name, rounded_to_minutes
from torch_dfot.tables.times.dates import date_readings
from torch_dfot.tables.times.steps import usual_steps
from torch_dfot.tables.times.zones import ClockSample, offset_of, offsets_in

_NUMERIC_DATE = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
# These rewrite rarer forms as the one that `_STAMP` takes apart.
_REWRITES = (
    ("[\u00a0\u202f]| {2,}", " "),
    (r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)?(Z|[-+]\d{4})?$", r"\1 \2:\3\5"),  # 20240131T2300Z
    (rf"^(\d{{8}}|{_NUMERIC_DATE}[T ])[T ]?(\d\d?)(Z|[-+]\d\d)?$", r"\1 \2:00\3"),  # 2024-01-31T23
    (r"(\d)T? +(\d\d?)[.h:](\d\d)\b", r"\1 \2:\3"),  # 31.01.2024 23.00
    (r"^(\d\d[A-Za-z]{3}\d{4}):", r"\1 "),  # 31JAN2024:23:00:00
)
# This splits a stamp into its day, its time of day, and the rest, which may be an offset or the end of a range.
_STAMP = rf"(?i)^(?P<day>.+?)(?:,? (?:- |at )?|T)(?P<clock>{CLOCK})(?P<rest>.*)$"
# This matches the end of a range, in what follows a stamp's time of day.
_END_OF_RANGE = r"(?i)( ?– ?| (-|to|bis) |/[\dP]|-\d+[-./]\d|\[).*"
# This matches the end of a range of dates that have no time of day.
_END_OF_DAYS = r"(?i)( ?– ?| (-|to|bis) ).*"

# Spreadsheets count days from this date.
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "ms")
# In the years 1954 to 2091, that count has five digits and starts with 2 to 6.
_SPREADSHEET_DAYS = r"^[2-6]\d{4}([.,]\d+)?$"
# Unix time is in seconds or thousandths of them. Ten digits that start with 19 or 20 are a date and an hour.
_UNIX_TIME = r"^1[0-8]\d{8}(\d{3})*$"
# A day shows its step if at least so many stamps divide it evenly. With fewer, it may only lack the others.
_FEWEST_STAMPS = 4


@dataclass(frozen=True)
class Stamps:
    """A day, a time of day and an offset for each row."""

    days: Labels  # As the file writes them, and in time order if that is known.
    dates: np.ndarray | None  # The date of each of those labels, or None unless they read as dates in exactly one way.
    clocks: np.ndarray  # Each row's seconds from midnight, up to and including 24:00.
    offsets: np.ndarray  # Each row's seconds ahead of UTC, or NaN where none is stated.
    is_ambiguous: bool = False  # Whether the days can be read both day first and month first.

    @property
    def seconds(self) -> np.ndarray:
        """Return the stamps as written, in seconds since 1970. Days without dates are taken to follow each other."""
        if self.dates is None:
            return self.days.codes * DAY + self.clocks
        day_numbers = (self.dates - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return day_numbers[self.days.codes] * DAY + self.clocks

    @property
    def instants(self) -> np.ndarray:
        """Return the stamps in seconds since 1970, in UTC where an offset is stated and as written elsewhere."""
        return self.seconds - np.nan_to_num(self.offsets)

    @property
    def times(self) -> np.ndarray | None:
        """Return the stamps as `datetime64[s]`, as `Table.times` holds them, or None if they have no dates."""
        if self.dates is None:
            return None
        return self.dates[self.days.codes] + self.clocks.astype("timedelta64[s]")

    def take(self, rows: np.ndarray) -> "Stamps":
        """Keep the stamps of these rows."""
        return replace(self, days=self.days.take(rows), clocks=self.clocks[rows], offsets=self.offsets[rows])

    def check_has_one_step(self, other_way_out: str) -> None:
        """Refuse stamps whose whole days differ in their steps, as when a market moves from hours to quarters."""
        distinct = self.take(self._first_rows())
        days = distinct.days.codes
        steps = DAY / np.maximum(np.bincount(days), 1)
        is_off_step = distinct.clocks % steps[days] != 0
        whole_days = np.flatnonzero((np.bincount(days, is_off_step) == 0) & (steps <= DAY / _FEWEST_STAMPS))
        for day, next_day in itertools.pairwise(whole_days):
            before, after = steps[[day, next_day]]
            if before != after:
                raise ValueError(
                    f"its step changes from {duration_name(before)} to {duration_name(after)} on "
                    f"{self.days.names[next_day]}; set resample to {duration_name(max(before, after))} to average the "
                    f"shorter intervals, or {other_way_out}"
                )

    def why_undated(self) -> str | None:
        """Return a clause that says why there are no dates and what would help, or None if there are."""
        labels = format_list(self.days.names, 3)
        if self.is_ambiguous:
            return f"{labels} may have the day or the month first; set dayfirst to say which comes first"
        return f"{labels} are not all dates; write dates as 2024-01-31" if self.dates is None else None

    def require_dates(self, purpose: str) -> np.ndarray:
        """Return `dates`, or raise an error that says why there are none, and that `purpose` needs them."""
        if self.dates is None:
            raise ValueError(f"{purpose} needs dates, but {self.why_undated()}")
        return self.dates

    def moved(self, seconds: np.ndarray, purpose: str) -> "Stamps":
        """Add some seconds to each stamp. Moving one to another day needs dates, and an error then names `purpose`."""
        carried_days, clocks = np.divmod(self.clocks + seconds, DAY)
        if not carried_days.any():
            return replace(self, clocks=clocks)
        row_dates = self.require_dates(purpose)[self.days.codes] + carried_days.astype("timedelta64[D]")
        dates, codes = np.unique(row_dates, return_inverse=True)
        days = Labels(tuple(map(str, dates)), codes)
        return replace(self, days=days, dates=dates, clocks=clocks)

    def in_zone(self, zone: datetime.tzinfo) -> "Stamps":
        """Convert the stamps that have an offset to a zone. The others are taken to be in that zone already."""
        is_stated = ~np.isnan(self.offsets) & ~np.isnan(self.seconds)
        if not is_stated.any():
            return self
        self.require_dates("timezone")
        shifts = np.zeros(len(self.clocks))
        shifts[is_stated] = offsets_in(zone, self.instants[is_stated]) - self.offsets[is_stated]
        if not shifts.any():
            return self
        return replace(self.moved(shifts, "timezone"), offsets=self.offsets + shifts)

    def at_starts(self) -> "Stamps":
        """Move stamps that end their interval to its start: the stamp before, but at most one usual step back."""
        seconds = self.seconds
        ends = np.unique(seconds[~np.isnan(seconds)])
        if len(ends) < 2:
            raise ValueError("it has only one time, which does not show how long an interval is")
        gaps = np.diff(ends)
        steps = usual_steps(gaps)
        lengths = np.r_[steps[0], np.minimum(gaps, steps), 0]  # A row without a date sorts last, and stays as it is.
        return self.moved(-lengths[np.searchsorted(ends, seconds)], "moving its stamps to their starts")

    def signs_of_ends(self) -> int:
        """Count whether the first and the last stamp are those of ends (+1 each), or those of starts (−1 each).

        Ends run from one step after a midnight up to a midnight, and starts from one up to a step before one.
        """
        first, last = self.clocks[[np.nanargmin(self.seconds), np.nanargmax(self.seconds)]]
        after_midnight = self.clocks[self.clocks > 0].min(initial=DAY)
        return int(first == after_midnight) + int(last == 0) - int(first == 0) - int(last == self.clocks.max())

    def with_midnight_last(self) -> "Stamps":
        """Read 00:00 as 24:00, if it closes each day's run of stamps. A spreadsheet shows 24:00 that way."""
        first_rows = self._first_rows()
        clocks = self.clocks[first_rows]
        days = self.days.codes[first_rows]
        is_same_day = days[1:] == days[:-1]
        closes_day = is_same_day & (clocks[1:] == 0)
        rises = is_same_day & (clocks[1:] > clocks[:-1])

        midnight_count = (clocks == 0).sum()
        is_always_last = midnight_count > 0 and closes_day.sum() == midnight_count
        is_in_order = (rises | closes_day)[is_same_day].all()
        # With only one stamp before each midnight, the file may just run backwards.
        runs_forwards = rises.sum() >= closes_day.sum()
        if is_always_last and is_in_order and runs_forwards:
            return replace(self, clocks=np.where(self.clocks == 0, DAY, self.clocks))
        return self

    def clock_samples(self) -> list[ClockSample]:
        """Return one instant and its offset for each pair of a day and an offset, which tells zones apart."""
        pair_codes = combined_codes(self.days.codes, codes_of(self.offsets))
        rows = first_rows_of(pair_codes)
        instants = np.full(len(rows), np.nan) if self.dates is None else self.instants[rows]
        return list(map(ClockSample, instants.tolist(), self.offsets[rows].tolist()))

    def _first_rows(self) -> np.ndarray:
        """Return the first row of each distinct stamp, in the file's order. 24:00 differs from the next day's 00:00."""
        return np.sort(first_rows_of(self.days.codes * 2 * DAY + self.clocks))


def read_stamps(cells: pa.Array, dayfirst: bool | None) -> Stamps:
    """Read a column of text as stamps. A range stands for its start, and a date alone for its midnight."""
    # Until `text_of_row` is applied, each array has an entry for each distinct text.
    encoded = cells.dictionary_encode()
    text_of_row = np.asarray(encoded.indices)
    texts = pc.if_else(are_missing(encoded.dictionary), "", encoded.dictionary)
    texts = _in_usual_form(texts)
    parts = pc.extract_regex(texts, _STAMP)

    clock_labels = Labels.of(pc.struct_field(parts, "clock").fill_null(""))
    clocks = np.array([clock_of(name) for name in clock_labels.names], float)[clock_labels.codes]
    has_clock = ~np.isnan(clocks)
    exact_clocks = np.nan_to_num(clocks)

    zones = Labels.of(pc.replace_substring_regex(pc.struct_field(parts, "rest").fill_null(""), _END_OF_RANGE, ""))
    offsets = np.array([offset_of(name) for name in zones.names], float)[zones.codes]
    # In 10:00-11:00 the second time ends a range, and differs for every start. An offset would stay the same.
    may_be_ends = all(re.fullmatch(r"-\d\d?:\d\d", own) for own in zones.names)
    if may_be_ends and len(zones.names) >= len(clock_labels.names) > 1:
        offsets[:] = np.nan

    whole_days = pc.replace_substring_regex(texts, _END_OF_DAYS, "")
    days = Labels.of(pc.if_else(has_clock, pc.struct_field(parts, "day"), whole_days))
    readings = date_readings(days.names, dayfirst)
    if len(readings) == 1:
        (date_of_label,) = readings
        dates = np.unique(date_of_label)
        days = days.grouped_by(date_of_label[days.codes])
    else:
        dates = None
        days = _sorted_if_numbers(days)

    stamps = Stamps(days, dates, rounded_to_minutes(exact_clocks), offsets, len(readings) > 1).take(text_of_row)
    is_rounded_to_next_day = (stamps.clocks == DAY) & (exact_clocks[text_of_row] < DAY)
    if is_rounded_to_next_day.any() and dates is not None:
        # Moving by nothing turns 24:00 into the next day's 00:00.
        return stamps.moved(np.zeros(len(text_of_row)), "rounding")
    return stamps


def undated(labels: Labels) -> Stamps:
    """Make stamps of labels that are not dates, such as the numbers of scenarios."""
    count = len(labels.codes)
    return Stamps(_sorted_if_numbers(labels), dates=None, clocks=np.zeros(count), offsets=np.full(count, np.nan))


def _sorted_if_numbers(labels: Labels) -> Labels:
    """Sort labels by size if all are numbers. Others keep the file's order, which needs no guess."""
    with contextlib.suppress(ValueError):
        return labels.sorted_by([float(name) for name in labels.names])
    return labels


def _in_usual_form(texts: pa.Array) -> pa.Array:
    """Rewrite counts of days or seconds, and rarer spellings, as a date and a time."""
    if matches(texts, _SPREADSHEET_DAYS).all():
        with_points = pc.replace_substring(texts, ",", ".")
        days = np.asarray(pc.cast(with_points, pa.float64()))
        times = _SPREADSHEET_EPOCH + np.round(days * DAY * 1000).astype("timedelta64[ms]")
        return pa.array(times.astype(str))
    if matches(texts, _UNIX_TIME).all():
        whole_seconds = pc.utf8_slice_codeunits(texts, 0, 10)
        times = np.asarray(pc.cast(whole_seconds, pa.int64())).astype("datetime64[s]")
        return pa.array(np.datetime_as_string(times, timezone="UTC"))
    for pattern, replacement in _REWRITES:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts
