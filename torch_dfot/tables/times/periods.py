"""Read periods that are numbered through the day, such as the hours 1 to 24 or the settlement periods 1 to 48."""

import datetime

import numpy as np

from torch_dfot.tables.labels import Labels
from torch_dfot.tables.times.clocks import DAY, HOUR, MINUTE, period_of
from torch_dfot.tables.times.stamps import Stamps
from torch_dfot.tables.times.zones import day_has_hours, midnight_in, offsets_in

# A day's periods have one of these lengths. The longest that fits its last number within 25 hours is taken.
_LENGTHS = np.array([HOUR, 30 * MINUTE, 15 * MINUTE, 10 * MINUTE, 5 * MINUTE])


def period_clocks(
    labels: Labels, stamps: Stamps, are_hours: bool, repair_dst: bool, zone: datetime.tzinfo | None
) -> np.ndarray | None:
    """Return the time of day at which each row's period starts, or None if labels such as 7 or HE07 are no periods.

    They are periods if they fill at least a third of the days of `stamps` exactly, or if `are_hours` says that they
    are hours and they stay below 24. With `repair_dst`, they are numbered straight through a change of the clocks.
    """
    numbers = np.array([period_of(name) for name in labels.names], float)
    if np.isnan(numbers).any():
        return None
    first_number = 1 if numbers.min() > 0 and numbers.max() >= 24 else 0
    periods_before = (numbers - first_number)[labels.codes]

    # A day's last period shows how many it has, and so how long they are.
    days = stamps.days.codes
    period_counts = np.zeros(days.max() + 1)
    np.maximum.at(period_counts, days, periods_before + 1)
    fits_in_day = period_counts[:, None] * _LENGTHS <= DAY + HOUR
    # Markets only move to shorter periods, so a later day with half as many of them is cut off.
    lengths = np.minimum.accumulate(_LENGTHS[fits_in_day.argmax(1)])
    day_hours = period_counts * lengths / HOUR
    if 3 * (day_hours == 24).sum() < len(day_hours):
        return numbers[labels.codes] * HOUR if are_hours and numbers.max() < 24 else None

    clocks = periods_before * lengths[days]
    for day in np.flatnonzero(np.isin(day_hours, (23, 25)) & bool(repair_dst)):
        date = stamps.require_dates("repair_dst")[day]
        if day_has_hours(date, day_hours[day], zone):
            if zone is None:
                raise ValueError(
                    f"{stamps.days.names[day]} has {day_hours[day]:g} hours, whose numbers do not show when the clocks "
                    "changed; set timezone to the file's zone, such as Europe/Berlin"
                )
            instants = midnight_in(zone, date) + clocks[days == day]
            clocks[days == day] = (instants + offsets_in(zone, instants)) % DAY
    # A 25th hour is put with the 24th. A column of its own would leave a gap in all the other days.
    return np.minimum(clocks, DAY - lengths[days])
