"""Find *balanced* units, in which a program's numbers are near 1, since HiGHS's tolerances are absolute.

Rows and variables are scaled in turn to centre the logarithms of the coefficients, limits and bounds, as in Curtis and
Reid (1972), On the automatic scaling of matrices for Gaussian elimination. Outliers count less, so that a bound of 1e20
or a coefficient of 1e-17 does not drag the rest along. All factors are powers of two, so scaling rounds nothing, and
logarithms are counted in bits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.tightening import implied_bounds
from torch_dfot.runtime.arithmetic import divide_or_zero

# Rows and variables are scaled in turn at most this many times.
_MOST_SWEEPS = 60
# The sweeps end sooner once no unit moves by this many bits.
_CONVERGED_BITS = 0.1
# A number that lies more bits than this from 1 counts for less, in proportion. Ordinary data lie within them.
_OUTLIER_BITS = 4.0
# A bound or a big M far above a variable's unit may stand for no limit. With this weight, it counts only where nothing
# else gives a size.
_WEIGHT_OF_LOOSE_BOUND = 1e-6
# A variable's unit is a multiple of this many bits, which leaves a program that is well scaled as it was written.
_UNIT_BITS = 6
# No unit lies more bits than this from 1, so that scaled numbers stay within the range of float64.
_MOST_UNIT_BITS = 400
# A row's largest coefficient is brought to 1, or to at most this many bits more if its smallest would be lost.
_LARGEST_ENTRY_BITS = 20
# A coefficient within this many bits of its row's largest is in no danger of being lost.
_SAFE_SPAN_BITS = 10
# A row's limit and the terms that exactly fill it may differ by this share of those terms, which is a few roundings.
FLOAT64_ROUNDING = 2.0**-50


class Scaling(NamedTuple):
    """A change of units: row i is multiplied by `rows[i]`, and variable j is counted in units of `columns[j]`."""

    rows: np.ndarray
    columns: np.ndarray

    @staticmethod
    def identity(polytope: Polytope) -> "Scaling":
        return Scaling(rows=np.ones(len(polytope.row_lower)), columns=np.ones(len(polytope.lower)))

    def apply(self, polytope: Polytope) -> Polytope:
        """Return the polytope in these units. Fixed variables move into the limits, where their size does no harm."""
        polytope = _without_fixed_variables(polytope)
        matrix = polytope.matrix.tocsc(copy=True)
        entries_per_column = np.diff(matrix.indptr)
        matrix.data *= self.rows[matrix.indices] * self.columns.repeat(entries_per_column)
        return Polytope(
            dim=polytope.dim,
            matrix=matrix,
            row_lower=self.rows * polytope.row_lower,
            row_upper=self.rows * polytope.row_upper,
            lower=polytope.lower / self.columns,
            upper=polytope.upper / self.columns,
        )


def balanced_scaling(polytope: Polytope, integer: np.ndarray | None = None, unit_bits: int = _UNIT_BITS) -> Scaling:
    """Return the scaling that brings the polytope's numbers near 1.

    The variables that `integer` marks keep their units. Any other unit is a whole power of `2**unit_bits`.
    """
    polytope = _without_fixed_variables(polytope)
    m, n = polytope.matrix.shape
    shifts = _centring_shifts(polytope, np.zeros(n, bool) if integer is None else integer)
    exponents = unit_bits * (shifts / unit_bits).round()
    units = np.exp2(exponents.clip(-_MOST_UNIT_BITS, _MOST_UNIT_BITS))

    entries = polytope.matrix.tocoo()
    sizes = np.abs(entries.data) * units[entries.col]
    largest = np.zeros(m)
    smallest = np.full(m, np.inf)
    np.maximum.at(largest, entries.row, sizes)
    np.minimum.at(smallest, entries.row, sizes)

    # Each row's largest coefficient is brought into [1, 2), and then lifted by half of the row's unsafe bits.
    _, largest_exponent = np.frexp(largest)
    _, smallest_exponent = np.frexp(smallest)
    unsafe_bits = largest_exponent - smallest_exponent - _SAFE_SPAN_BITS
    lift = (unsafe_bits // 2).clip(0, _LARGEST_ENTRY_BITS)
    return Scaling(rows=np.where(largest > 0, np.ldexp(1.0, 1 - largest_exponent + lift), 1.0), columns=units)


def _log_matrix(polytope: Polytope, integer: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return `row, column, bits, loose_side` for the logarithms of the program's finite, non-zero numbers.

    They form a sparse (m + 1) × (n + 1) matrix. The limits are column n, and the reciprocals of the bounds are row m,
    since scaling changes them just as it would such entries. `loose_side` is the sign that `bits` has if the entry
    stands for no limit: 1 for what may be a big M, −1 for what may be a loose bound, and 0 for any other entry.
    """
    m, n = polytope.matrix.shape
    entries = polytope.matrix.tocoo()
    implied_lower, implied_upper = implied_bounds(polytope)
    least_sizes = np.maximum(polytope.lower, -polytope.upper).clip(min=0)
    greatest_sizes = np.maximum(-implied_lower, implied_upper)
    # An equality's limit counts only once.
    upper_limits = np.where(polytope.row_lower < polytope.row_upper, polytope.row_upper, 0.0)

    # The coefficients come first, then two limits for each row, and then two sizes for each variable.
    sizes = np.abs(np.r_[entries.data, polytope.row_lower, upper_limits, least_sizes, greatest_sizes])
    row = np.r_[entries.row, np.arange(m), np.arange(m), np.full(2 * n, m)]
    column = np.r_[entries.col, np.full(2 * m, n), np.arange(n), np.arange(n)]
    may_be_big_m = np.where(integer[entries.col], 1.0, 0.0)
    loose_side = np.r_[may_be_big_m, np.zeros(2 * m), np.zeros(n), np.full(n, -1.0)]

    is_kept = (sizes > 0) & (sizes < np.inf)
    bits = np.log2(sizes[is_kept])
    is_bound = row[is_kept] == m
    bits[is_bound] *= -1.0  # The bounds enter as their reciprocals.
    return row[is_kept], column[is_kept], bits, loose_side[is_kept]


def _centring_shifts(polytope: Polytope, integer: np.ndarray) -> np.ndarray:
    """Return the shift of each column, in bits, that together with shifts of the rows brings the logarithms near 0.

    This is iteratively reweighted least squares. Each sweep centres the rows and then the columns on their weighted
    means, and then lowers the weights of outliers. Row m, column n and the `integer` columns never move.
    """
    m, n = polytope.matrix.shape
    row, column, bits, loose_side = _log_matrix(polytope, integer)
    is_scalable = np.r_[~integer, False]
    is_constraint = row < m
    shifts = np.zeros(n + 1)
    weights = np.where(loose_side != 0, _WEIGHT_OF_LOOSE_BOUND, 1.0)
    # Raising all scalable units together, and lowering the rows to match, changes none of those columns' coefficients.
    # Sweeps would make that move slowly, so it is a step of its own. One bit of it changes each logarithm by this much.
    joint_effect = np.where(is_scalable[column], 1.0, 0.0) - np.where(is_constraint, 1.0, 0.0)

    for sweep in range(_MOST_SWEEPS):
        row_means = _weighted_means(bits, weights, row, m + 1)
        bits = bits - np.where(is_constraint, row_means[row], 0.0)

        column_means = _weighted_means(bits, weights, column, n + 1)
        column_steps = np.where(is_scalable, -column_means, 0.0)
        bits += column_steps[column]

        joint_step = -divide_or_zero((weights * joint_effect * bits).sum(), (weights * joint_effect**2).sum())
        bits += joint_step * joint_effect
        shifts += column_steps + np.where(is_scalable, joint_step, 0.0)

        is_loose = loose_side * bits > 0
        outlier_factors = (np.abs(bits) / _OUTLIER_BITS).clip(min=1)
        weights = np.where(is_loose, _WEIGHT_OF_LOOSE_BOUND, 1.0) / outlier_factors

        largest_step = np.abs(column_steps).max() + abs(joint_step)
        if sweep > 0 and largest_step < _CONVERGED_BITS:
            break
    return shifts[:n]


def _weighted_means(values: np.ndarray, weights: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    return divide_or_zero(np.bincount(group, weights * values, count), np.bincount(group, weights, count))


def _without_fixed_variables(polytope: Polytope) -> Polytope:
    """Move the terms of the fixed variables into the row limits. Their columns remain, with no entries."""
    is_fixed = polytope.lower == polytope.upper
    fixed_values = np.where(is_fixed, polytope.lower, 0.0)
    matrix = polytope.matrix.tocsr(copy=True)
    fixed_activity = matrix @ fixed_values
    rounding = FLOAT64_ROUNDING * (abs(matrix) @ np.abs(fixed_values))
    matrix.data[is_fixed[matrix.indices]] = 0.0
    matrix.eliminate_zeros()

    limits = np.array([polytope.row_lower, polytope.row_upper]) - fixed_activity
    row_lower, row_upper = np.where(np.abs(limits) <= rounding, 0.0, limits)
    return replace(polytope, matrix=matrix, row_lower=row_lower, row_upper=row_upper)
