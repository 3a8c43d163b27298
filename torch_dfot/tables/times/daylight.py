"""Repair the days of 23 and 25 hours, on which the clocks change for daylight saving time."""

import datetime

import numpy as np

from torch_dfot.tables.times.clocks import HOUR
from torch_dfot.tables.times.zones import has_length

# Clocks change before this time of day. An hour that is absent or doubled later is a fault of the file.
_END_OF_NIGHT = 5 * HOUR


def repaired_days(
    means: np.ndarray, counts: np.ndarray, dates: np.ndarray, clocks: np.ndarray, zone: datetime.tzinfo | None
) -> tuple[np.ndarray, list[int]]:
    """Average the hour that comes twice, and fill the skipped one with a line between its neighbours.

    Only days on which the zone's clocks did change are repaired, or without a zone, those of some zone.

    Args:
        means: (days, times of day), the mean of the values in each place.
        counts: how many values each place has.
        dates: those of the days.
        clocks: the sorted times of day, in seconds.
        zone: that of the stamps, if it is known.

    Returns:
        The values, with NaN wherever else there is not exactly one, and the days that were repaired.
    """
    values = np.where(counts == 1, means, np.nan)
    repaired = []
    for day in np.flatnonzero((counts != 1).any(1)):
        is_present = counts[day] > 0
        if is_present.sum() < 2:
            continue
        # In a file whose step changes, a day need not have all the times that others have.
        step = np.diff(clocks[is_present]).min()
        is_due = (clocks - clocks[is_present][0]) % step == 0
        is_skipped = is_due & ~is_present & (clocks < _END_OF_NIGHT)
        is_doubled = counts[day] == 2
        if _is_hour_of_night(clocks[is_doubled], step) and has_length(dates[day], 25, zone):
            values[day, is_doubled] = means[day, is_doubled]
        elif _is_hour_of_night(clocks[is_skipped], step) and has_length(dates[day], 23, zone):
            values[day, is_skipped] = np.interp(clocks[is_skipped], clocks[is_present], means[day, is_present])
        else:
            continue
        repaired.append(int(day))
    return values, repaired


def repaired_hours(
    means: np.ndarray, counts: np.ndarray, dates: np.ndarray, clocks: np.ndarray, zone: datetime.tzinfo | None
) -> tuple[np.ndarray, list[int]]:
    """Do the same for a table with a row for each date and time. The skipped hour needs no row there."""
    values = np.where(counts == 1, means, np.nan)
    doubled = np.flatnonzero((counts == 2).any(1) & (clocks < _END_OF_NIGHT))
    repaired = [int(row) for row in doubled if has_length(dates[row], 25, zone)]
    values[repaired] = np.where(counts[repaired] == 2, means[repaired], values[repaired])
    return values, repaired


def changed_days(dates: np.ndarray, counts: np.ndarray, zone: datetime.tzinfo | None) -> list[np.datetime64]:
    """Find the days with an hour's values fewer or more than most, as the clocks changed. Each date has a count."""
    days, index = np.unique(dates, return_inverse=True)
    totals = np.bincount(index, counts)
    hours = 24 * totals / max(np.median(totals), 1)
    return [day for day, own in zip(days, hours, strict=True) if own in (23, 25) and has_length(day, int(own), zone)]


def _is_hour_of_night(clocks: np.ndarray, step: float) -> bool:
    """Whether these times follow each other for exactly one hour, early in the day."""
    return len(clocks) * step == HOUR and clocks[-1] - clocks[0] + step == HOUR and clocks[-1] < _END_OF_NIGHT
