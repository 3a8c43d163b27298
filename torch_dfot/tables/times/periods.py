"""Periods that are numbered through the day, such as the hours 1 to 24 or the settlement periods 1 to 48."""

import datetime
from typing import NamedTuple

import numpy as np

from torch_dfot.tables.labels import Labels
from torch_dfot.tables.times.clocks import DAY, HOUR, MINUTE, period_of
from torch_dfot.tables.times.zones import has_length, midnight_in, offsets_in

# A day's periods have one of these lengths. The longest that fits its last number within 25 hours is taken.
_LENGTHS = np.array([HOUR, 30 * MINUTE, 15 * MINUTE, 10 * MINUTE, 5 * MINUTE])


class Periods(NamedTuple):
    """For each row, the seconds of its day that have passed when it starts, and the lengths of its day and itself."""

    elapsed: np.ndarray
    day_lengths: np.ndarray
    lengths: np.ndarray

    def local_clocks(self, days: Labels, dates: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
        """Return the times of day. Where the numbers run on through a change of the clocks, they part from those."""
        clocks = self.elapsed.copy()
        for hours in (23, 25):
            for day in np.unique(days.codes[self.day_lengths == hours * HOUR]):
                if not has_length(dates[day], hours, zone):
                    continue
                if zone is None:
                    raise ValueError(
                        f"{days.names[day]} has {hours} hours, whose numbers do not show when the clocks changed; set "
                        "timezone to the file's zone, such as Europe/Berlin"
                    )
                rows = days.codes == day
                instants = midnight_in(zone, dates[day]) + self.elapsed[rows]
                clocks[rows] = (instants + offsets_in(zone, instants)) % DAY
        return clocks


def read_periods(labels: Labels, days: np.ndarray, are_hours: bool) -> Periods | None:
    """Read labels as numbered periods, if they fill a third of the days exactly, or are known to be hours."""
    numbers = np.array([period_of(name) for name in labels.names], float)
    if np.isnan(numbers).any():
        return None
    first = 1 if numbers.min() > 0 and numbers.max() >= 24 else 0
    index = (numbers - first)[labels.codes]
    counts = np.zeros(days.max() + 1)
    np.maximum.at(counts, days, index + 1)
    fits = counts[:, None] * _LENGTHS <= DAY + HOUR
    # Markets only move to shorter periods. A later day with half as many is cut off.
    lengths = np.minimum.accumulate(_LENGTHS[fits.argmax(1)])
    day_lengths = counts * lengths
    if 3 * (day_lengths == DAY).sum() >= len(counts):
        return Periods(index * lengths[days], day_lengths[days], lengths[days])
    if are_hours and numbers.max() < 24:
        return Periods(numbers[labels.codes] * HOUR, np.full(len(days), DAY), np.full(len(days), HOUR))
    return None
