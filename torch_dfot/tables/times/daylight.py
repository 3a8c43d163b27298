"""Repair the days of 23 and 25 hours, on which the clocks change for daylight saving time."""

import datetime

import numpy as np

from torch_dfot.tables.times.clocks import HOUR
from torch_dfot.tables.times.stamps import Stamps
from torch_dfot.tables.times.zones import day_has_hours

# Clocks change before this time of day. An hour that is absent or doubled later is a fault of the file.
_END_OF_NIGHT = 5 * HOUR


def repaired(
    values: np.ndarray,
    means: np.ndarray,
    counts: np.ndarray,
    stamps: Stamps,
    clocks: np.ndarray | None,
    zone: datetime.tzinfo | None,
) -> list[str]:
    """Average the hour that comes twice, and interpolate the skipped one. Return the days that were repaired.

    Args:
        values: the table, (rows, items), which is repaired in place.
        means: the mean of the file's values for each of its entries.
        counts: how many values there are for each.
        stamps: one for each row.
        clocks: the sorted times of day of the items, or None if they are none. A skipped hour then needs no row.
        zone: the zone of the stamps. Without it, a day is repaired if the clocks changed on it in any.
    """
    dates = stamps.require_dates("repair_dst")[stamps.days.codes]
    days = set()
    for row in np.flatnonzero((counts != 1).any(1)):
        is_doubled = counts[row] == 2
        is_present = counts[row] > 0
        is_skipped = np.zeros_like(is_present)
        if clocks is None:
            is_doubled &= stamps.clocks[row] < _END_OF_NIGHT
        elif is_present.sum() > 1:
            # In a file whose step changes, a day need not have all the times that others have.
            step = np.quantile(np.diff(clocks[is_present]), 0.5, method="lower")
            is_usual = (clocks - clocks[is_present][0]) % step == 0
            is_skipped = is_usual & ~is_present & (clocks < _END_OF_NIGHT)
            is_skipped &= _is_hour_of_night(clocks[is_skipped], step)
            is_doubled &= _is_hour_of_night(clocks[is_doubled], step)
        else:
            continue

        if is_doubled.any() and day_has_hours(dates[row], 25, zone):
            values[row, is_doubled] = means[row, is_doubled]
            days.add(str(dates[row]))
        elif clocks is not None and is_skipped.any() and day_has_hours(dates[row], 23, zone):
            values[row, is_skipped] = np.interp(clocks[is_skipped], clocks[is_present], means[row, is_present])
            days.add(str(dates[row]))
    return sorted(days)


def changed_days(dates: np.ndarray, counts: np.ndarray, zone: datetime.tzinfo | None) -> list[str]:
    """Return the days on which the clocks changed and the table shows it, given each row's date and count of values."""
    days, day_of_row = np.unique(dates, return_inverse=True)
    day_counts = np.bincount(day_of_row, weights=counts)
    pairs = zip(days, 24 * day_counts / max(np.median(day_counts), 1), strict=True)
    return [str(day) for day, hours in pairs if hours in (23, 25) and day_has_hours(day, hours, zone)]


def _is_hour_of_night(clocks: np.ndarray, step: float) -> bool:
    """Return whether intervals of `step` seconds that start at these times fill exactly one hour, early in the day."""
    return len(clocks) * step == HOUR and clocks[-1] - clocks[0] + step == HOUR and clocks[-1] < _END_OF_NIGHT
