"""Solve mixed-integer programs: HiGHS searches, and its choice of integers is then priced by a proven linear solve.

HiGHS takes 1e-10 for zero, so with a big M it may open a factory without paying for it. The true price then exceeds the
bound that it claims, or the plan is infeasible. In that case we branch on the variable that it cheated with, since a
variable that is fixed here is exact. No proof of optimality comes with a search, so a badly scaled program is searched
again with other settings, and the best checked decision is kept. That decision is the *incumbent*.
"""

import functools
import threading
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torch_dfot.errors import ConvergenceError
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.branches import Branch
from torch_dfot.oracles.programs.errors import InfeasibleError, UnboundedError
from torch_dfot.oracles.programs.feasibility import WRITTEN_ROUNDING, feasible_solver
from torch_dfot.oracles.programs.highs import TIMED_OUT
from torch_dfot.oracles.programs.linear import LinearSolver
from torch_dfot.oracles.programs.scaling import FLOAT64_ROUNDING
from torch_dfot.oracles.programs.tightening import implied_bounds
from torch_dfot.runtime.arithmetic import divide_or_zero

Bounds = tuple[np.ndarray, np.ndarray]  # The lower and the upper bound of each variable.

# HiGHS's options for the first search, which allow no gap and are nearly as tight as it goes. An incumbent within the
# feasibility tolerance of a branch's claimed bound, as a share, also closes that branch.
_TOLERANCE = "mip_feasibility_tolerance"
_FIRST_SEARCH: dict[str, Any] = {"mip_rel_gap": 0.0, "mip_abs_gap": 0.0, _TOLERANCE: 1e-9, "presolve": "on"}
# The second search has HiGHS's default tolerance, and none of presolve's faults.
_SECOND_SEARCH = _FIRST_SEARCH | {_TOLERANCE: 1e-6, "presolve": "off"}
# Objectives that agree to this share are tied, and the first decision found stands.
_TIE_SHARE = 1e-13
# An objective below this share of the largest cost was searched for too coarsely, and is searched for again.
_SMALL_OBJECTIVE = 1e-3
# A search gives up after this many branches. Each is a call to HiGHS, so that is some minutes even for a small program.
_MOST_BRANCHES = 20_000
# Solvers for fixed integers are remembered up to about this many matrix entries, which is some tens of MB.
_CACHED_ENTRIES = 1 << 18
# Each remembered solver counts as this many entries more, for HiGHS's own memory.
_ENTRIES_PER_SOLVER = 1 << 11


class TimeLimit(NamedTuple):
    """The time that the search for one cost vector may take."""

    seconds: float = np.inf
    strict: bool = True  # If true, running out of time is an error even when a feasible decision has been found.


class _Incumbent:
    """The best checked decision so far for one cost vector, and the time at which its search must end."""

    def __init__(self, cost: np.ndarray, seconds: float) -> None:
        self.cost = cost
        self.deadline = time.monotonic() + seconds
        self.point: np.ndarray | None = None
        self.objective = np.inf
        self.objective_size = 0.0  # The sum of the absolute values of the objective's terms.

    def offer(self, point: np.ndarray | None) -> None:
        """Keep a feasible point if it is better than the present one by more than a tie. None is ignored."""
        if point is None:
            return
        objective = self.cost @ point
        if objective < self.objective - _TIE_SHARE * self.objective_size:
            self.point = point
            self.objective = objective
            self.objective_size = np.abs(self.cost * point).sum()

    def is_as_good_as(self, point: np.ndarray, tolerance: float) -> bool:
        return bool(self.objective - self.cost @ point <= tolerance * self.objective_size)


class IntegerSolver:
    """Minimises many costs (n, columns) over the integer points of a polytope. It is safe in threads.

    `integer` marks the variables that must be whole, and `rounding` is the share by which the data's dtype may have
    moved a row. `unproven` counts the searches that ran out of time, and returned the best decision that they had.
    """

    def __init__(self, polytope: Polytope, integer: np.ndarray, rounding: float, limit: TimeLimit) -> None:
        lower = np.where(integer, np.ceil(polytope.lower - WRITTEN_ROUNDING), polytope.lower)
        upper = np.where(integer, np.floor(polytope.upper + WRITTEN_ROUNDING), polytope.upper)
        if (lower > upper).any():
            raise InfeasibleError
        self._polytope = replace(polytope, lower=lower, upper=upper)
        self._integer = integer
        self._rounding = rounding
        self._limit = limit
        self.unproven = 0
        self._unproven_lock = threading.Lock()

        self._relaxation = feasible_solver(self._polytope, rounding)
        # An inequality is held strictly, as some other choice will meet it. An equality gets the benefit of the doubt.
        self._written_rounding = np.where(polytope.row_lower == polytope.row_upper, WRITTEN_ROUNDING, 0.0)
        self._is_bounded = bool(np.isfinite(implied_bounds(self._polytope)).all())

        self._first_search = _FIRST_SEARCH
        if rounding:  # Rounded data are less precise than the tight tolerance.
            self._first_search = _FIRST_SEARCH | {_TOLERANCE: _SECOND_SEARCH[_TOLERANCE]}
        self._root = self._new_branch((lower, upper), None, self._first_search)

        cache_size = _CACHED_ENTRIES // (polytope.matrix.nnz + _ENTRIES_PER_SOLVER)
        self._solver_with_integers = functools.lru_cache(cache_size)(self._new_solver_with_integers)

    def solve(self, costs: np.ndarray) -> np.ndarray:
        if not self._is_bounded and self.improving_rays(costs).any():
            # Only a program with a solution is unbounded. This raises `InfeasibleError` if there is none.
            self._solve_one(np.zeros_like(costs[0]))
            raise UnboundedError
        return np.reshape([self._solve_one(cost) for cost in costs], costs.shape)

    def improving_rays(self, costs: np.ndarray) -> np.ndarray:
        return self._relaxation.improving_rays(costs)

    def _solve_one(self, cost: np.ndarray) -> np.ndarray:
        if self._root is None:
            raise InfeasibleError
        incumbent = _Incumbent(cost, self._limit.seconds)
        first_statuses = self._search(incumbent, self._first_search, self._root)
        if TIMED_OUT in first_statuses:
            return self._accept_unproven(incumbent)

        # A second search is made if the first leaves any doubt.
        largest_cost = np.abs(cost * self._root.scaling.columns).max()
        was_too_coarse = 0 < incumbent.objective_size < _SMALL_OBJECTIVE * largest_cost
        if first_statuses != ["Optimal"] or was_too_coarse or self._root.is_badly_scaled:
            second_statuses = self._search(incumbent, _SECOND_SEARCH, root=None)
            if TIMED_OUT in second_statuses:
                return self._accept_unproven(incumbent)

            # One finished search confirms a decision. With none in hand, it takes both to say that there is none.
            failures = [set(statuses) - {"Optimal", "Infeasible"} for statuses in (first_statuses, second_statuses)]
            if all(failures) or (any(failures) and incumbent.point is None):
                raise ConvergenceError(
                    f"HiGHS could not finish its search (status {min(set.union(*failures))}); "
                    "the program's numbers may lie too far apart"
                )

        if incumbent.point is None:
            raise InfeasibleError
        return incumbent.point

    def _accept_unproven(self, incumbent: _Incumbent) -> np.ndarray:
        """Count and return the decision of a search that ran out of time. Raise if it has none, or must be strict."""
        within = f"within time_limit={self._limit.seconds:g} seconds"
        if incumbent.point is None:
            raise ConvergenceError(f"no feasible decision was found {within}; raise the limit")
        if self._limit.strict:
            raise ConvergenceError(
                f"no decision was proven optimal {within}; raise the limit, or give the oracle strict=False to take "
                "the best that was found"
            )
        with self._unproven_lock:
            self.unproven += 1
        return incumbent.point

    def _search(self, incumbent: _Incumbent, options: dict[str, Any], root: Branch | None) -> list[str]:
        """Branch, depth first, until the incumbent is as good as the optimum that HiGHS claims for each branch.

        `root` is the branch for the whole program, if that is already built. Return HiGHS's status for each branch.
        """
        root_bounds = (self._polytope.lower, self._polytope.upper)
        open_bounds = [root_bounds]
        statuses: list[str] = []
        while open_bounds:
            if len(statuses) == _MOST_BRANCHES:
                raise ConvergenceError(
                    f"no decision was proven optimal in {_MOST_BRANCHES:,} branches; if there are big-M rows, lower M"
                )
            bounds = open_bounds.pop()
            had_no_decision = incumbent.point is None
            is_first_branch = not statuses
            branch = root if is_first_branch and root is not None else self._new_branch(bounds, incumbent, options)
            if branch is None:
                statuses.append("Infeasible")
                continue

            # Let HiGHS search the branch.
            proposal, status = branch.propose(incumbent.cost, incumbent.objective_size, incumbent.deadline)
            statuses.append(status)
            rounded = np.where(self._integer, proposal.round(), proposal)
            rounded = rounded.clip(branch.polytope.lower, branch.polytope.upper)
            if status == TIMED_OUT:
                if np.isfinite(rounded).all():
                    incumbent.offer(self._best_completion(rounded, incumbent.cost))
                break
            if status != "Optimal" or incumbent.is_as_good_as(proposal, options[_TOLERANCE]):
                continue

            # Find the true price of its integers. The branch is closed if that bears out its claim.
            incumbent.offer(self._best_completion(rounded, incumbent.cost))
            if incumbent.is_as_good_as(proposal, options[_TOLERANCE]):
                continue

            # The claim is false. Moving the integers that are to blame by one step may give a first decision.
            blame = self._blame(branch.polytope, rounded)
            if incumbent.point is None:
                incumbent.offer(self._best_completion(rounded + np.sign(blame), incumbent.cost))
            if had_no_decision and incumbent.point is not None:
                # A first decision bounds the variables, which cuts every big M down. So the search starts again.
                open_bounds = [root_bounds]
            else:
                open_bounds += self._split(branch.polytope, rounded, blame)
        return statuses

    def _new_branch(self, bounds: Bounds, incumbent: _Incumbent | None, options: dict[str, Any]) -> Branch | None:
        """Return the program within these bounds, or None if they plainly hold nothing as good as the incumbent."""
        lower, upper = bounds
        polytope = replace(self._relaxation.polytope, lower=lower, upper=upper)
        implied_lower, implied_upper = self._implied_bounds(polytope, incumbent)
        if (implied_lower > implied_upper).any():
            return None

        # Fix the integer variables that have only one value left.
        is_fixed = self._integer & (implied_lower == implied_upper)
        lower = np.where(is_fixed, implied_lower, lower)
        upper = np.where(is_fixed, implied_upper, upper)
        polytope = replace(polytope, lower=lower, upper=upper)

        # Widen each row by its rounding, which may be large beside what is left of the row once large terms are fixed.
        fixed_values = np.where(is_fixed, implied_lower, 0.0)
        fixed_term_sizes = self._relaxation.evidence.term_sizes(fixed_values)
        inequality_limit_sizes = np.where(polytope.row_lower < polytope.row_upper, _limit_sizes(polytope), 0.0)
        row_sizes = np.maximum(fixed_term_sizes, inequality_limit_sizes)
        polytope = _widened(polytope, max(FLOAT64_ROUNDING, self._rounding) * row_sizes)
        return Branch(polytope, self._integer, (implied_lower, implied_upper), options)

    def _implied_bounds(self, polytope: Polytope, incumbent: _Incumbent | None) -> Bounds:
        """Bound the decisions that are feasible, up to the data's rounding, and are no worse than the incumbent."""
        from scipy import sparse

        rounding = np.maximum(self._rounding, self._written_rounding)
        polytope = _widened(polytope, 2 * rounding * _limit_sizes(polytope))
        if incumbent is not None and incumbent.point is not None:
            objective_row = sparse.csr_array(incumbent.cost[None])
            polytope = replace(
                polytope,
                matrix=sparse.vstack([polytope.matrix, objective_row], format="csr"),
                row_lower=np.r_[polytope.row_lower, -np.inf],
                row_upper=np.r_[polytope.row_upper, incumbent.objective],
            )
        return implied_bounds(polytope, self._integer)

    def _best_completion(self, point: np.ndarray, cost: np.ndarray) -> np.ndarray | None:
        """Return the best decision whose integer variables are those of `point`, or None if none is feasible."""
        point = point.clip(self._polytope.lower, self._polytope.upper) + 0.0  # Adding zero turns -0.0 into 0.0.
        if self._integer.all():
            is_feasible = self._relaxation.evidence.nearly_holds(point, self._rounding, self._written_rounding)
            return point if is_feasible else None

        solver = self._solver_with_integers(point[self._integer].tobytes())
        return None if solver is None else solver.solve(cost[None])[0]

    def _new_solver_with_integers(self, integer_bytes: bytes) -> LinearSolver | None:
        """Return a solver for the linear program that is left once the integers are fixed, or None if it is infeasible.

        Their values come as the bytes of a float64 array, so that they can be the key of a cache.
        """
        values = np.frombuffer(integer_bytes)
        lower, upper = _bounds_with(self._polytope, self._integer, values, values)
        polytope = replace(self._polytope, lower=lower, upper=upper)

        implied_lower, implied_upper = self._implied_bounds(polytope, None)
        if (implied_lower > implied_upper).any():
            return None
        try:
            return feasible_solver(polytope, self._rounding, self._written_rounding)
        except InfeasibleError:
            return None

    def _blame(self, polytope: Polytope, point: np.ndarray) -> np.ndarray:
        """Return how much each unfixed integer variable is to blame for the rows that `point` violates, (columns,).

        Each row's relative violation is shared among those variables, in proportion to their coefficients. The sign is
        that of the step which would repair the rows.
        """
        evidence = self._relaxation.evidence
        row_sizes = evidence.term_sizes(point) + _limit_sizes(polytope)
        violations = divide_or_zero(evidence.violations(point).clip(min=0), row_sizes)
        is_too_high = evidence.matrix @ point > evidence.polytope.row_upper
        repairs = np.where(is_too_high, -violations, violations)

        is_unfixed = self._integer & (polytope.lower < polytope.upper)
        coefficient_totals = evidence.abs_matrix @ is_unfixed
        blame = divide_or_zero(repairs, coefficient_totals) @ evidence.matrix
        return np.where(is_unfixed, blame, 0.0)

    def _split(self, polytope: Polytope, point: np.ndarray, blame: np.ndarray) -> list[Bounds]:
        """Return the bounds of up to three branches: with the integer most to blame at its value, below and above."""
        unfixed = np.flatnonzero(self._integer & (polytope.lower < polytope.upper))
        if len(unfixed) == 0:
            return []
        variable = unfixed[np.abs(blame[unfixed]).argmax()]
        value = point[variable]
        intervals = [(value, value), (polytope.lower[variable], value - 1), (value + 1, polytope.upper[variable])]
        return [_bounds_with(polytope, variable, low, high) for low, high in intervals if low <= high]


def _bounds_with(polytope: Polytope, variables: Any, low: np.ndarray | float, high: np.ndarray | float) -> Bounds:
    """Return a copy of the polytope's bounds, in which `variables`, an index or a mask, lie within [low, high]."""
    lower = polytope.lower.copy()
    upper = polytope.upper.copy()
    lower[variables] = low
    upper[variables] = high
    return lower, upper


def _limit_sizes(polytope: Polytope) -> np.ndarray:
    """Return the largest absolute value among each row's finite limits, or 0 if it has none."""
    sizes = np.abs([polytope.row_lower, polytope.row_upper])
    return np.nan_to_num(sizes, posinf=0.0).max(0)


def _widened(polytope: Polytope, margins: np.ndarray) -> Polytope:
    return replace(polytope, row_lower=polytope.row_lower - margins, row_upper=polytope.row_upper + margins)
