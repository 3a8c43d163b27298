"""Tell a program that has no solution from one whose data only disagree by their rounding.

Supplies and demands in float32, or thirds written as 0.3333333333, do not add up exactly. So when no feasible point is
found, all limits and bounds are widened by the least common share of themselves that admits one. That is a linear
program which always has a solution, so its answer is proven like any other.
"""

from dataclasses import replace

import numpy as np

from torch_dfot.errors import ConvergenceError
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.errors import InfeasibleError
from torch_dfot.oracles.programs.linear import LinearSolver

# Data that were written out to a few digits may miss by this much, both as a number and as a share of a row's terms. It
# is SciPy's tolerance.
WRITTEN_ROUNDING = 1e-7
# Sums of float64 data that were computed separately may differ by this share.
_COMPUTED_ROUNDING = 1e-14
# This many methods look for a feasible point, before a proof is sought that there is none.
_METHODS_FOR_A_POINT = 4


def feasible_solver(
    polytope: Polytope,
    rounding: float,
    written_rounding: np.ndarray | float = WRITTEN_ROUNDING,
    usual_cost: np.ndarray | None = None,
) -> LinearSolver:
    """Return a solver for the polytope. If it has no point, its row limits are first moved within their rounding.

    `rounding` is the share by which the data's dtype may have moved a row, and `written_rounding` the allowance for
    data written to a few digits, for all rows or for each. Rows that disagree by more raise `InfeasibleError`.
    """
    solver = LinearSolver(polytope, usual_cost)
    points, _ = solver.attempt(np.zeros((1, len(polytope.lower))), _METHODS_FOR_A_POINT)
    if not np.isnan(points).any():
        return solver

    point = _nearest_to_feasible(polytope)
    if not solver.evidence.nearly_holds(point, max(rounding, _COMPUTED_ROUNDING), written_rounding):
        raise InfeasibleError

    # Move the row limits just far enough for that point to meet them. An equality remains an equality.
    activity = polytope.matrix @ point
    is_equality = polytope.row_lower == polytope.row_upper
    row_lower = np.where(is_equality, activity, np.minimum(polytope.row_lower, activity))
    row_upper = np.where(is_equality, activity, np.maximum(polytope.row_upper, activity))
    return LinearSolver(replace(polytope, row_lower=row_lower, row_upper=row_upper), usual_cost)


def _nearest_to_feasible(polytope: Polytope) -> np.ndarray:
    """Return a point of the least widened polytope that has one, clipped to the original bounds.

    A last variable t in [0, 1] widens each row and bound `a·v ≤ b` to `a·v ≤ b + t·|b|`, so v = 0 is feasible at t = 1.
    """
    from scipy import sparse

    columns = len(polytope.lower)
    rows_and_bounds = sparse.vstack([polytope.matrix, sparse.eye_array(columns)], format="csr")
    inequalities = sparse.vstack([rows_and_bounds, -rows_and_bounds], format="csr")
    limits = np.r_[polytope.row_upper, polytope.upper, -polytope.row_lower, -polytope.lower]

    finite = np.flatnonzero(np.isfinite(limits))
    widening_column = -np.abs(limits[finite])[:, None]
    widened = Polytope(
        dim=columns + 1,
        matrix=sparse.hstack([inequalities[finite], widening_column], format="csr"),
        row_lower=np.full(len(finite), -np.inf),
        row_upper=limits[finite],
        lower=np.r_[np.full(columns, -np.inf), 0.0],
        upper=np.r_[np.full(columns, np.inf), 1.0],
    )

    cost_of_widening = np.eye(1, columns + 1, columns)
    solutions, _ = LinearSolver(widened).attempt(cost_of_widening)
    point = solutions[0, :columns]
    if np.isnan(point).any():
        raise ConvergenceError("HiGHS found neither a decision that meets the constraints nor a proof that none does")
    return point.clip(polytope.lower, polytope.upper)
