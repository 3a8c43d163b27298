"""Find the huge costs that mark forbidden choices, and put ordinary costs in their place.

A marker says "never choose this", and is no cost to be learnt. Left in, it would be all of every Euclidean distance.
"""

import numpy as np

from torch_dfot.runtime.kernels import kernel

# One value marks a forbidden choice if it is this many times every ordinary cost. Price spikes stay under it, and have
# other spikes between them and the rest.
_MARKER_RATIO = 1e3
# From this ratio, so do values that differ from each other. It is about where float32 would lose the rest beside them.
_VARYING_MARKER_RATIO = 1e6
_EXPONENTS = 2048  # Those of a float64.


def with_markers_as_nan(costs: np.ndarray) -> np.ndarray:
    """The cost vectors (n, d), with NaN for each entry that stands above a wide gap in the costs' sizes."""
    if not _has_wide_gap(costs.ravel().view(np.int64)):
        return costs
    sizes = np.abs(costs)
    distinct = np.unique(sizes[sizes > 0])
    # A gap in the lower half parts rounding errors from ordinary costs.
    upper_half = distinct[(len(distinct) - 1) // 2 :]
    gaps = np.flatnonzero(upper_half[1:] / _MARKER_RATIO > upper_half[:-1])
    for gap in gaps[::-1]:
        below = upper_half[gap]
        above = upper_half[gap + 1 :]
        is_one_value = above[-1] - above[0] <= 2 * below  # It may have been added to ordinary costs.
        if is_one_value or above[0] / _VARYING_MARKER_RATIO > below:
            costs = np.where(sizes > below, np.nan, costs)
            upper_half = upper_half[: gap + 1]
    return costs


def ordinary_part(samples: list[np.ndarray]) -> list[np.ndarray]:
    """The samples without the columns that are all NaN in one of them, and with zero for any other NaN."""
    marked = [np.isnan(costs) for costs in samples]
    if not any(mask.any() for mask in marked):
        return samples
    known = ~_unknown_columns(marked)
    return [np.nan_to_num(costs.compress(known, 1)) for costs in samples]


def without_markers(samples: list[np.ndarray]) -> list[np.ndarray]:
    """Replace each NaN by another row's cost from the same sample and column.

    A column that is all NaN in one of the samples becomes zero in all of them.
    """
    marked = [np.isnan(costs) for costs in samples]
    if not any(mask.any() for mask in marked):
        return samples
    unknown = _unknown_columns(marked)
    return [np.where(unknown, 0.0, _filled(costs, mask)) for costs, mask in zip(samples, marked, strict=True)]


@kernel
def _has_wide_gap(bits: np.ndarray) -> bool:
    """Whether floats with these bits skip enough powers of two to hide a marker's gap. Few batches do."""
    seen = np.zeros(_EXPONENTS, np.bool_)
    for word in bits:
        seen[(word >> 52) & (_EXPONENTS - 1)] = True
    last = _EXPONENTS
    for exponent in range(1, _EXPONENTS):  # The first is that of zero.
        if seen[exponent]:
            if 2.0 ** (exponent - last + 1) > _MARKER_RATIO:
                return True
            last = exponent
    return False


def _unknown_columns(marked: list[np.ndarray]) -> np.ndarray:
    """Which columns are marked in every row of some sample."""
    return np.any([mask.all(0) for mask in marked], 0)


def _filled(costs: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Fill the marked entries of each column with its ordinary ones, which take turns."""
    ordinary_first = np.take_along_axis(costs, marked.argsort(0, kind="stable"), 0)
    ordinary_count = np.maximum((~marked).sum(0), 1)
    turn = marked.cumsum(0) % ordinary_count
    return np.where(marked, np.take_along_axis(ordinary_first, turn, 0), costs)
