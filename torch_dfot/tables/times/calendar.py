"""Count the steps between a table's rows, so that a lag reaches back by time and not by rows.

A calendar holds only the weekdays and the times of day that the table usually has. So in a file of working days,
Monday follows Friday, while a date that is merely absent leaves a gap.
"""

from typing import Literal, TypedDict

import numpy as np

# A weekday or a time of day is usual if it comes at least this share as often as the most frequent one.
_USUAL_SHARE = 0.1
# Rows are evenly spaced if at least this share of them follow the row before by the same step.
_EVEN_SHARE = 1 / 3
_MONDAY = np.datetime64("1970-01-05")


class Calendar(TypedDict):
    """The times that a table's rows may have, as plain data."""

    unit: Literal["number", "month", "day"]  # "number" is for rows that are labelled by whole numbers, not by dates.
    step: int  # The number of units from one row to the next.
    weekdays: list[bool]  # Seven flags from Monday on, for the days that count.
    clocks: list[int]  # The seconds from midnight that count, if a day has several rows. "day" then counts those.


def calendar_of(times: np.ndarray) -> Calendar | None:
    """Return the calendar of distinct, sorted times or numbers, or None if they are not evenly spaced."""
    if len(times) < 2:
        return None
    calendar = Calendar(unit="number", step=1, weekdays=[], clocks=[])
    if times.dtype.kind == "M":
        days = times.astype("datetime64[D]")
        months = times.astype("datetime64[M]")
        is_monthly = len(np.unique(months)) == len(times) and np.median(np.diff(days).astype(int)) > 28
        calendar["unit"] = "month" if is_monthly else "day"
        usual_weekdays = _usual((days - _MONDAY).astype(int) % 7)
        calendar["weekdays"] = [weekday in usual_weekdays for weekday in range(7)]
        if 3 * len(np.unique(days)) <= 2 * len(times):
            calendar["clocks"] = _usual((times - days).astype(int))

    positions = positions_in(calendar, times)
    steps, counts = np.unique(np.diff(positions[~np.isnan(positions)]), return_counts=True)
    if counts.max(initial=0) < _EVEN_SHARE * (len(times) - 1) or steps[counts.argmax()] < 1:
        return None
    calendar["step"] = int(steps[counts.argmax()])
    return calendar


def positions_in(calendar: Calendar, times: np.ndarray) -> np.ndarray:
    """Return the number of units from a fixed start to each time, or NaN for a time that the calendar lacks."""
    if calendar["unit"] == "number":
        return times.astype(float)
    if calendar["unit"] == "month":
        return times.astype("datetime64[M]").astype(float)

    days = times.astype("datetime64[D]")
    positions = np.busday_count(_first_day(calendar), days, calendar["weekdays"])
    is_known = np.is_busday(days, calendar["weekdays"])
    if calendar["clocks"]:
        clocks = (times - days).astype(int)
        positions = positions * len(calendar["clocks"]) + np.searchsorted(calendar["clocks"], clocks)
        is_known &= np.isin(clocks, calendar["clocks"])
    return np.where(is_known, positions, np.nan)


def time_at(calendar: Calendar, position: int) -> np.datetime64:
    """Return the time that has this position, in a calendar of months or days."""
    if calendar["unit"] == "month":
        return np.datetime64(position, "M").astype("datetime64[s]")
    clocks = calendar["clocks"] or [0]
    day_count, clock = divmod(position, len(clocks))
    day = np.busday_offset(_first_day(calendar), day_count, weekmask=calendar["weekdays"])
    return day + np.timedelta64(clocks[clock], "s")


def _first_day(calendar: Calendar) -> np.datetime64:
    return _MONDAY + np.timedelta64(calendar["weekdays"].index(True), "D")


def _usual(values: np.ndarray) -> list[int]:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= _USUAL_SHARE * counts.max()].tolist()
