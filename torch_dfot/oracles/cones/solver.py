"""Find the best points of a conic set, and remove their solver's tolerance.

An interior-point method ends a little inside the set, at a point that depends on the cost even where the best decision
does not. Statistics would take that for a change of decisions. So the set is balanced, and each answer is checked by
its duals, moved onto the constraints that bind at it, and rounded. A corner then has the same digits for every cost.
"""

import numpy as np

from torch_dfot.errors import ConvergenceError
from torch_dfot.oracles.cones.clarabel import Answer, Clarabel
from torch_dfot.oracles.cones.conic_set import EQUALITIES, ConicSet
from torch_dfot.oracles.programs.errors import InfeasibleError, UnboundedError
from torch_dfot.runtime.arithmetic import divide_or_zero

# These are tried in turn. Clarabel seldom reaches the first's tolerance, but its last point is then its best. Shorter
# steps get past the stalls that exponential cones can cause.
_METHODS = (
    {"tolerance": 1e-12, "longest_step": 0.99},
    {"tolerance": 1e-10, "longest_step": 0.9},
    {"tolerance": 1e-9, "longest_step": 0.7},
    {"tolerance": 1e-8, "longest_step": 0.5},
    {"tolerance": 1e-8, "longest_step": 0.99},
)
# In balanced units, an answer is accepted if each row's residual and the duality gap are below this.
_ACCURACY = 1e-7
# The units come from rough solves, and better units make the next solves less rough. They settle in this many rounds.
_ROUNDS_OF_BALANCING = 3
# A move onto the binding constraints beyond this share of the decisions' size shows that they were guessed wrongly.
_LONGEST_MOVE = 1e-5
# Dense least-squares fits with more entries than this would take longer than the solve, and are left out.
_MOST_ENTRIES_TO_FIT = 1 << 20
# Decisions keep this many decimals of their size. That is coarser than the error that the move leaves at a corner.
_DECIMALS = 9
# The part of a cost that differs between decisions is only round-off if it is below this share of the whole cost.
_COST_ROUND_OFF = 1e-14


class ConicSolver:
    """Minimises many costs (n, columns) over one conic set. It is safe in threads."""

    def __init__(self, feasible_set: ConicSet) -> None:
        self._set = feasible_set
        self._unit_exponent = 0  # All entries of the decisions of `_set` are counted in units of ten to this power.
        for _ in range(_ROUNDS_OF_BALANCING):
            # Rescale the set to the sizes of its best points.
            sizes = _sizes_at_generic_optima(self._set)
            decision_size = sizes[: self._set.dim].max()
            limit_sizes = np.abs(self._set.limits)
            is_round_off = decision_size <= _ACCURACY * limit_sizes.min(where=limit_sizes > 0, initial=np.inf)
            exponent = 0 if is_round_off else round(np.log10(decision_size))
            sizes[: self._set.dim] = 10.0**exponent
            self._set = self._set.balanced(sizes)
            self._unit_exponent += exponent

        self._matrix = self._set.matrix.tocsr()
        self._solvers = [Clarabel(self._set, **method) for method in _METHODS]
        self._fixed_directions = _fixed_directions(self._set)

    def solve(self, costs: np.ndarray) -> np.ndarray:
        """Return the best decision for each cost, (n, dim)."""
        points = np.reshape([self._solve_one(self._normalised(cost)) for cost in costs], costs.shape)
        decisions = points[:, : self._set.dim] * 10.0**self._unit_exponent
        return np.round(decisions, _DECIMALS - self._unit_exponent) + 0.0  # Adding zero turns -0.0 into 0.0.

    def improving_rays(self, costs: np.ndarray) -> np.ndarray:
        """Return for each cost a direction in which the objective falls without limit, or zeros if none is found."""
        rays = np.zeros(costs.shape)
        for row, cost in enumerate(costs):
            answer = self._solvers[-1].minimize(self._normalised(cost))
            if answer.status == "DualInfeasible":  # The point that comes with this status is such a direction.
                rays[row] = answer.point
        return rays

    def _normalised(self, cost: np.ndarray) -> np.ndarray:
        """Remove the part of a cost that all decisions pay alike, as under a budget, and scale the rest to size 1."""
        varying_part = cost - (self._fixed_directions @ cost) @ self._fixed_directions
        largest = np.abs(varying_part).max()
        if largest > _COST_ROUND_OFF * np.abs(cost).max():
            return varying_part / largest
        return np.zeros_like(cost)

    def _solve_one(self, cost: np.ndarray) -> np.ndarray:
        """Return the best point for one normalised cost, in balanced units, from the first method that proves one."""
        statuses = []
        for solver in self._solvers:
            answer = solver.minimize(cost)
            if not answer.claims_no_optimum and self._is_accurate(answer, cost):
                return self._moved_onto_binding_constraints(answer)
            statuses.append(answer.status)

        # One method alone may be wrong, so it takes two to say that there is no optimum.
        if statuses.count("PrimalInfeasible") > 1:
            raise InfeasibleError
        if statuses.count("DualInfeasible") > 1:
            raise UnboundedError
        raise ConvergenceError(
            f"Clarabel gave no decision that could be proven optimal (statuses: {', '.join(statuses)}); the set may "
            "have no interior, or its numbers may lie too far apart"
        )

    def _is_accurate(self, answer: Answer, cost: np.ndarray) -> bool:
        """Check the rows and the duality gap, which includes what the primal and the dual residuals could add to it."""
        primal_residuals = np.abs(self._matrix @ answer.point + answer.slacks - self._set.limits)
        dual_residuals = np.abs(answer.duals @ self._matrix + cost)
        variable_sizes = np.maximum(np.abs(answer.point), 1 / len(cost))
        complementarity = answer.slacks @ answer.duals
        gap = complementarity + primal_residuals @ np.abs(answer.duals) + dual_residuals @ variable_sizes

        decision_size = np.abs(answer.point[: self._set.dim]).sum()
        tolerance = _ACCURACY * max(1.0, decision_size)
        return bool(primal_residuals.max() <= tolerance and gap <= tolerance)

    def _moved_onto_binding_constraints(self, answer: Answer) -> np.ndarray:
        """Return the nearest point on the planes that support the set where it binds.

        At a corner those planes meet in one point, whatever the cost. The answer's own point is returned if the move
        would be long, would leave the set, or would take too long to compute.
        """
        from scipy import sparse

        # Weighted by their duals, a constraint's rows add up to a plane that has the whole set on one side.
        weights = np.where(self._set.row_kinds == EQUALITIES, 1.0, answer.duals)
        sum_by_constraint = sparse.csr_array((weights, np.arange(len(weights)), self._set.constraint_edges))
        normals = sum_by_constraint @ self._matrix
        multipliers = np.sqrt(normals.power(2).sum(axis=1))  # Each plane's dual, if its normal had a length of 1.
        slacks = self._set.limits - self._matrix @ answer.point
        distances = divide_or_zero(sum_by_constraint @ slacks, multipliers)

        # At the optimum, either the distance or the multiplier is zero. The smaller of the two is taken for that one.
        binding = np.flatnonzero(distances < multipliers)
        if len(binding) == 0 or len(binding) * len(answer.point) > _MOST_ENTRIES_TO_FIT:
            return answer.point
        unit_normals = normals[binding].toarray() / multipliers[binding, None]
        move = np.linalg.lstsq(unit_normals, distances[binding])[0]

        distances_after = distances - divide_or_zero(normals @ move, multipliers)
        leaves_set = distances_after.min() < -(10.0**-_DECIMALS)
        if leaves_set or np.abs(move).max() > _LONGEST_MOVE:
            return answer.point
        return answer.point + move


def _sizes_at_generic_optima(feasible_set: ConicSet) -> np.ndarray:
    """Return each variable's larger size at the best points for a generic cost and its opposite, or 0 if unknown."""
    columns = feasible_set.matrix.shape[1]
    generic_cost = np.cos(np.arange(columns))
    generic_cost[feasible_set.dim :] = 0.0

    solver = Clarabel(feasible_set, **_METHODS[0])
    sizes = np.zeros(columns)
    for cost in (generic_cost, -generic_cost):
        answer = solver.minimize(cost)
        if not answer.claims_no_optimum:
            sizes = np.maximum(sizes, np.abs(answer.point))
    return np.nan_to_num(sizes, posinf=0.0)


def _fixed_directions(feasible_set: ConicSet) -> np.ndarray:
    """Return orthonormal rows that span the directions which the equalities fix, or none if that would take long."""
    from scipy.linalg import orth

    equalities = feasible_set.matrix.tocsr()[feasible_set.row_kinds == EQUALITIES]
    rows, columns = equalities.shape
    if rows == 0 or rows * columns > _MOST_ENTRIES_TO_FIT:
        return np.zeros((0, columns))
    return orth(equalities.T.toarray()).T
