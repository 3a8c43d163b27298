"""Find the bounds that the rows imply for the variables, and cut big-M coefficients down to what those require.

Both are steps of presolve (Savelsbergh, 1994, Preprocessing and probing techniques for mixed integer programming
problems). HiGHS has them too, but the units that it is given must already reflect them.
"""

from dataclasses import replace

import numpy as np

from torch_dfot.oracles.polytope import Polytope

# Each pass carries a bound one row further. Bounds serve as magnitudes here, so a few passes will do.
_PASSES = 6
# A row's slack is widened by this share of its terms, far above their rounding, so that no feasible point is cut off.
_SAFETY = 1e-12
# A coefficient counts as a big M if it is this many times as large as it need be. HiGHS deals well with milder ones.
_BIG_M_FROM = 1e3


def implied_bounds(polytope: Polytope, integer: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return lower and upper bounds that every feasible point meets. They cross only if there is no such point.

    The polytope's own bounds are propagated through its rows, and those of `integer` variables are rounded inwards.
    """
    # Write each row as two inequalities a·v ≤ limit, the second negated. One with an infinite limit keeps no entries.
    entries = polytope.matrix.tocoo()
    limit = np.r_[polytope.row_upper, -polytope.row_lower]
    row = np.r_[entries.row, entries.row + len(polytope.row_lower)]
    value = np.r_[entries.data, -entries.data]
    is_kept = np.isfinite(limit[row]) & (value != 0)
    row = row[is_kept]
    value = value[is_kept]
    column = np.r_[entries.col, entries.col][is_kept]

    lower = polytope.lower.copy()
    upper = polytope.upper.copy()
    for _ in range(_PASSES):
        # A term is at most the limit less the least values of the row's other terms, if all of those are finite.
        least_terms = value * np.where(value > 0, lower[column], upper[column])
        is_infinite = np.isinf(least_terms)
        least_terms[is_infinite] = 0.0
        others_are_finite = np.bincount(row, is_infinite, len(limit))[row] == is_infinite
        margin = _SAFETY * (np.abs(limit) + np.bincount(row, np.abs(least_terms), len(limit)))
        slack = limit - np.bincount(row, least_terms, len(limit)) + margin
        with np.errstate(over="ignore"):
            bounds = (slack[row] + least_terms) / value

        previous = np.r_[lower, upper]
        is_upper = others_are_finite & (value > 0)
        is_lower = others_are_finite & (value < 0)
        np.minimum.at(upper, column[is_upper], bounds[is_upper])
        np.maximum.at(lower, column[is_lower], bounds[is_lower])
        if integer is not None:
            lower[integer] = np.ceil(lower[integer])
            upper[integer] = np.floor(upper[integer])
        if (lower > upper).any() or np.array_equal(previous, np.r_[lower, upper]):
            break
    return lower, upper


def without_big_m(polytope: Polytope, integer: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Polytope:
    """Shrink the integer variables' needlessly large coefficients. Within the bounds, no solution is lost or gained.

    Suppose that a row `a·v ≤ b` can pass its limit by at most d within the bounds, and that |aⱼ| > d for an integer
    variable. One step of that variable away from its worst value then makes the row redundant, as would any coefficient
    of at least d. So aⱼ shrinks to ±2d, and b moves so that the row says the same as before at that worst value.
    """
    entries = polytope.matrix.tocoo(copy=True)
    row, column = entries.coords
    row_count = len(polytope.row_lower)

    # Write each row with one limit as a·v ≤ b. Any other row gets a sign of 0, and so is left alone.
    only_upper = np.isfinite(polytope.row_upper) & ~np.isfinite(polytope.row_lower)
    only_lower = np.isfinite(polytope.row_lower) & ~np.isfinite(polytope.row_upper)
    sign = np.select([only_upper, only_lower], [1.0, -1.0], default=0.0)
    limit = np.select([only_upper, only_lower], [polytope.row_upper, -polytope.row_lower], default=0.0)
    value = sign[row] * entries.data

    # Find by how much each row can pass its limit, and the coefficients that are far larger than that.
    worst_values = np.select([value > 0, value < 0], [upper[column], lower[column]], default=0.0)
    worst_terms = value * worst_values
    margin = _SAFETY * np.bincount(row, np.abs(worst_terms), row_count)
    largest_violation = np.bincount(row, worst_terms, row_count) - limit + margin
    sufficient_size = 2 * largest_violation[row]
    is_unfixed_integer = integer & (lower < upper)
    is_big = is_unfixed_integer[column] & (sufficient_size > 0) & (np.abs(value) > _BIG_M_FROM * sufficient_size)
    if not is_big.any():
        return polytope

    # Shrink them, and move each limit by the change in its row's worst terms.
    big_rows = row[is_big]
    shrunk = np.copysign(sufficient_size[is_big], value[is_big])
    old_terms = np.bincount(big_rows, worst_terms[is_big], row_count)
    new_terms = np.bincount(big_rows, shrunk * worst_values[is_big], row_count)
    limit = limit - old_terms + new_terms
    entries.data[is_big] = sign[big_rows] * shrunk
    return replace(
        polytope,
        matrix=entries.tocsr(),
        row_lower=np.where(only_lower, -limit, polytope.row_lower),
        row_upper=np.where(only_upper, limit, polytope.row_upper),
        lower=np.where(integer, lower, polytope.lower),
        upper=np.where(integer, upper, polytope.upper),
    )
