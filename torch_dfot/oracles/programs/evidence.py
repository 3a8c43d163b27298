"""Check points against the user's own rows and bounds, and prove them optimal by their duals.

A row's *activity* at a point v is Σⱼ aⱼ·vⱼ, and its *terms* are the products aⱼ·vⱼ. Each tolerance is a share of the
terms that it compares, so no choice of units changes a verdict.
"""

from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.scaling import balanced_scaling
from torch_dfot.oracles.programs.tightening import implied_bounds

# One rounding in float64 changes a number by at most this share.
_ONE_ROUNDING = 2.0**-52
# A row may be off by one rounding for each of its terms, and by this many more for those in its data and in the point.
_SPARE_ROUNDINGS = 16
# A reduced cost of the wrong sign is round-off up to this share of its terms, as an ill-conditioned basis leaves.
_REDUCED_COST_SHARE = 1e-11
# A point with larger ones still counts as tied if they can improve its objective by no more than this share.
_TIE_SHARE = 1e-12
# A matrix is kept dense up to 2 MB, where SciPy's sparse calls would cost more than the arithmetic.
_DENSE_ENTRIES = 1 << 18


class Verdict(IntEnum):
    """What has been proven about a point. A larger value is a stronger result."""

    UNPROVEN = 0
    TIED = 1  # It is feasible, and no other point's objective is better beyond its twelfth digit.
    OPTIMAL = 2


class Evidence:
    """A polytope in the user's units, and its checks. They take points (n, columns), and one with a NaN fails them."""

    def __init__(self, polytope: Polytope) -> None:
        self.polytope = polytope
        self.scaling = balanced_scaling(polytope)
        sparse_matrix = polytope.matrix.tocsr()
        rows, columns = sparse_matrix.shape
        self.matrix: Any = sparse_matrix.toarray() if rows * columns <= _DENSE_ENTRIES else sparse_matrix
        self.abs_matrix = abs(self.matrix)
        terms_per_row = np.diff(sparse_matrix.indptr)
        self.round_off = _ONE_ROUNDING * (_SPARE_ROUNDINGS + terms_per_row)  # A share of each row's terms.

    @cached_property
    def _implied_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return implied_bounds(self.polytope)

    def term_sizes(self, points: np.ndarray) -> np.ndarray:
        """Return the sum of the absolute values of each row's terms, (n, rows)."""
        return np.abs(points) @ self.abs_matrix.T

    def violations(self, points: np.ndarray) -> np.ndarray:
        """Return by how much each row passes a limit beyond round-off, (n, rows). That is at most 0 where it holds."""
        polytope = self.polytope
        activity = points @ self.matrix.T
        beyond_limit = np.maximum(polytope.row_lower - activity, activity - polytope.row_upper)
        return beyond_limit - self.round_off * self.term_sizes(points)

    def nearly_holds(self, point: np.ndarray, rounding: float, written_rounding: np.ndarray | float) -> bool:
        """Return whether one point meets every row, up to the rounding of the data.

        A row may miss by the share `rounding` of its terms. Or it may miss by an amount that is within
        `written_rounding` both as a number and as a share of its terms.
        """
        sizes = self.term_sizes(point)
        allowed = np.maximum(rounding * sizes, written_rounding * np.minimum(sizes, 1.0))
        return bool((self.violations(point) <= allowed).all())

    def feasible(self, points: np.ndarray) -> np.ndarray:
        within_bounds = (self.polytope.lower <= points) & (points <= self.polytope.upper)
        meets_rows = self.violations(points) <= 0
        return np.asarray(within_bounds.all(1) & meets_rows.all(1))

    def verdicts(self, points: np.ndarray, costs: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """Return a `Verdict` on each point, from its cost and its row duals.

        A feasible point is optimal if its cost is a non-negative combination of the inward normals of the constraints
        that are tight there. The duals give the rows' part of that combination. What is left of the cost is the reduced
        cost, which must push each variable against a bound that it has already reached.
        """
        polytope = self.polytope

        # By complementary slackness, only a row that is tight may have a dual.
        activity = points @ self.matrix.T
        slack = np.where(duals > 0, activity - polytope.row_lower, polytope.row_upper - activity)
        is_tight = slack <= self.round_off * self.term_sizes(points)
        duals = np.where(is_tight, duals, 0.0)

        # A variable's gain is the rate at which the objective falls as it moves against its reduced cost, if it can.
        reduced_costs = costs - duals @ self.matrix
        can_move = np.where(reduced_costs > 0, points > polytope.lower, points < polytope.upper)
        gains = np.abs(reduced_costs) * can_move
        reduced_cost_terms = np.abs(costs) + np.abs(duals) @ self.abs_matrix
        gains[gains <= _REDUCED_COST_SHARE * reduced_cost_terms] = 0.0

        verdicts = np.where(gains.any(1), Verdict.UNPROVEN, Verdict.OPTIMAL)
        if gains.any():
            # A move ends at an implied bound. In balanced units, it is no longer than the point's largest entry, or 1.
            lower, upper = self._implied_bounds
            distances_to_bound = np.where(reduced_costs > 0, points - lower, upper - points)
            point_sizes = np.abs(points / self.scaling.columns).max(1, keepdims=True, initial=1.0)
            largest_gain = (gains * np.minimum(distances_to_bound, self.scaling.columns * point_sizes)).sum(1)
            is_tied = largest_gain <= _TIE_SHARE * np.abs(costs * points).sum(1)
            verdicts[is_tied & (verdicts == Verdict.UNPROVEN)] = Verdict.TIED
        verdicts[~self.feasible(points)] = Verdict.UNPROVEN
        return verdicts
