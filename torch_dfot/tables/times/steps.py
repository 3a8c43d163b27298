"""The step between a day's stamps: find where it changes, and average short intervals into longer ones."""

import itertools

import numpy as np

from torch_dfot.tables.times.clocks import DAY

# A day shows its step if at least so many stamps divide it evenly. With fewer, it may only lack the others.
_FEWEST_STAMPS = 4


def step_change(days: np.ndarray, clocks: np.ndarray) -> tuple[int, float, float] | None:
    """Find the first whole day whose step is not that of the whole day before it.

    Args:
        days: the number of each row's day, rising with time.
        clocks: each row's seconds from midnight.

    Returns:
        The number of that day, the step before and the step after, or None if there is no change.
    """
    all_days, all_clocks = np.divmod(np.unique(days * (2 * DAY) + clocks), 2 * DAY)
    numbers, starts, counts = np.unique(all_days, return_index=True, return_counts=True)
    steps = DAY / counts
    is_whole = _are_evenly_spaced(all_clocks, starts, counts, steps) & (counts >= _FEWEST_STAMPS)
    for (_, before), (day, after) in itertools.pairwise(zip(numbers[is_whole], steps[is_whole], strict=True)):
        if before != after:
            return int(day), before, after
    return None


def averaged(seconds: np.ndarray, values: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Average a series over the intervals of this `length` that begin at `starts`. Both kinds of time are sorted.

    The mean is NaN unless the values divide an interval evenly, and as finely as those around it. So the series may
    change its step, but an hour that lacks a quarter is a gap.
    """
    is_known = ~np.isnan(values)
    seconds = seconds[is_known]
    interval = np.searchsorted(starts, seconds, "right") - 1
    filled, firsts, counts = np.unique(interval, return_index=True, return_counts=True)
    means = np.full(len(starts), np.nan)
    if len(filled) == 0:
        return means

    is_even = _are_evenly_spaced(seconds, firsts, counts, length / counts) & (seconds[firsts] == starts[filled])
    is_whole = is_even & (counts >= _counts_around(counts * is_even))
    totals = np.add.reduceat(values[is_known], firsts)
    means[filled[is_whole]] = (totals / counts)[is_whole]
    return means


def _are_evenly_spaced(times: np.ndarray, firsts: np.ndarray, counts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether each run of `counts` times, from the place `firsts` on, advances by its step."""
    places = np.arange(len(times)) - firsts.repeat(counts)
    expected = times[firsts].repeat(counts) + places * steps.repeat(counts)
    return np.logical_and.reduceat(times == expected, firsts)


def _counts_around(counts: np.ndarray) -> np.ndarray:
    """For each place, return the largest count that is reached both before and after it, or beside it at the ends."""
    padded = np.pad(counts, 1, "reflect")
    before = np.maximum.accumulate(padded)[:-2]
    after = np.maximum.accumulate(padded[::-1])[::-1][2:]
    return np.minimum(before, after)
