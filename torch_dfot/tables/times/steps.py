"""Find how long each stamp's interval is, and average short intervals into longer ones."""

import numpy as np

# The usual step at a stamp is the median of so many gaps around it. That follows a change of the step at once, and is
# moved neither by a few absent stamps nor by a few extra ones.
_GAPS_AROUND = 25


def usual_steps(gaps: np.ndarray) -> np.ndarray:
    """Return the usual step at each of the gaps between sorted stamps."""
    from scipy.ndimage import median_filter

    margin = _GAPS_AROUND // 2
    return median_filter(np.pad(gaps, margin, "reflect"), _GAPS_AROUND)[margin:-margin]


def interval_means(seconds: np.ndarray, values: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Average a series over the intervals of `length` seconds that begin at the sorted `starts`.

    Each value holds from its time in `seconds` until the next, but no longer than the usual step, and counts by that
    duration. A mean is NaN unless the values fill their interval, so an hour that lacks a quarter is a gap.
    """
    is_known = ~np.isnan(values)
    seconds = seconds[is_known]
    gaps = np.diff(seconds)
    steps = usual_steps(gaps) if len(gaps) else np.array([length])
    durations = np.r_[np.minimum(gaps, steps[: len(gaps)]), steps[-1]][: len(seconds)]

    interval = np.searchsorted(starts, seconds, "right") - 1
    durations_within = np.where(seconds + durations <= starts[interval] + length, durations, 0)
    is_filled = np.isclose(np.bincount(interval, durations_within, len(starts)), length)
    return np.where(is_filled, np.bincount(interval, values[is_known] * (durations / length), len(starts)), np.nan)
