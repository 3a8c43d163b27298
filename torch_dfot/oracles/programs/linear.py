"""Solve linear programs, and prove each answer.

No single setting of HiGHS suits every program. So one method after another is tried, until a vertex is proven optimal,
or a ray shows that the program is unbounded.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torch_dfot.errors import ConvergenceError
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.errors import UnboundedError
from torch_dfot.oracles.programs.evidence import Evidence, Verdict
from torch_dfot.oracles.programs.highs import DUAL_SIMPLEX, PRIMAL_SIMPLEX, Highs, Proposals
from torch_dfot.oracles.programs.known_vertices import KnownVertices
from torch_dfot.oracles.programs.rounding import ROUND_OFFS, VertexRounder
from torch_dfot.oracles.programs.scaling import Scaling


class _Method(NamedTuple):
    """One way to call HiGHS: its options, and the units in which it sees the program."""

    options: dict[str, Any]
    magnification: float | None  # Values in the balanced units are multiplied by this. None keeps the user's units.
    largest_cost: float  # Each cost vector is scaled to a largest entry near this.


# The tolerances are as tight as HiGHS allows, or nearly. Presolve would discard the starting basis.
_TIGHT = {"presolve": "off", "solver": "simplex", "primal_feasibility_tolerance": 1e-10, "small_matrix_value": 1e-12}
_PRIMAL = _TIGHT | {"simplex_strategy": PRIMAL_SIMPLEX, "dual_feasibility_tolerance": 1e-9}
_DUAL = _PRIMAL | {"simplex_strategy": DUAL_SIMPLEX}
_SCIPY_DEFAULT: dict[str, Any] = {}
_INTERIOR_POINT = {"solver": "ipm", "ipm_iteration_limit": 300}
# The methods are tried in this order. The first proves nearly every answer, and is the quickest, as its starting basis
# is feasible for every objective. The others resolve finer costs, finer values or larger values than it does, or use
# another algorithm.
_METHODS = (
    _Method(_PRIMAL, magnification=1.0, largest_cost=1e3),
    _Method(_DUAL, magnification=1.0, largest_cost=1e6),
    _Method(_SCIPY_DEFAULT, magnification=1.0, largest_cost=1e6),
    _Method(_DUAL, magnification=2.0**16, largest_cost=1e9),
    _Method(_SCIPY_DEFAULT, magnification=None, largest_cost=1e6),
    _Method(_DUAL, magnification=2.0**-16, largest_cost=1e3),
    _Method(_DUAL, magnification=2.0**32, largest_cost=1e12),
    _Method(_SCIPY_DEFAULT, magnification=2.0**32, largest_cost=1e15),
    _Method(_INTERIOR_POINT, magnification=1.0, largest_cost=1e3),
)

# A program with at least this many rows is large. Its duals are seldom free of round-off, and each method takes long.
_ROWS_OF_LARGE_PROGRAM = 100
# In a large program, duals below each of these shares of the largest, in balanced units, are tried as zeros.
_DUAL_ROUND_OFFS = (1e-14, 1e-12, 1e-10)
# After this many methods, a large program accepts a vertex whose objective is proven best to twelve digits.
_METHODS_BEFORE_A_TIE = 2
# A program with at least this many rows, and no usual cost to start near, tries `_PRESOLVED` first. At that size, the
# way from a generic vertex can take several times as long as a solve from scratch.
_ROWS_FOR_PRESOLVE = 500
_PRESOLVED = _Method(_DUAL | {"presolve": "on"}, magnification=1.0, largest_cost=1e6)

# The primal method has stalled after this many pivots for each row and column, and the next method takes over.
_PIVOTS_PER_VARIABLE = 20
# A ray lowers the objective if it does so by this share of the objective's terms, which is far above their rounding.
_DESCENT_SHARE = 1e-12


class LinearSolver:
    """Minimises many costs (n, columns) over one polytope. It is safe in threads.

    A large program starts each solve from the optimum of `usual_cost`, since its costs are likely to lie near that.
    """

    def __init__(self, polytope: Polytope, usual_cost: np.ndarray | None = None) -> None:
        self.polytope = polytope
        self.evidence = Evidence(polytope)
        self.is_large = len(polytope.row_lower) >= _ROWS_OF_LARGE_PROGRAM
        self._usual_cost = usual_cost if self.is_large else None
        self._methods: tuple[_Method, ...] = _METHODS
        if usual_cost is None and _suits_presolve(polytope):
            self._methods = (_PRESOLVED, *_METHODS)
        self._rounder = VertexRounder(self.evidence)
        self._highs_by_method: dict[int, Highs] = {}

    @cached_property
    def known_vertices(self) -> KnownVertices:
        """Return this program's memory of earlier answers, for a caller that expects the same vertices again."""
        return KnownVertices(self.evidence)

    def solve(self, costs: np.ndarray) -> np.ndarray:
        """Return the best vertex for each cost, (n, columns). The polytope must be known to have a point."""
        points, statuses = self.attempt(costs, require_bounded=True)
        if np.isnan(points).any():
            raise ConvergenceError(
                f"no method of HiGHS gave a decision that could be proven optimal (statuses: {', '.join(statuses)}); "
                "the constraints may be nearly dependent, or their numbers too far apart"
            )
        return points

    def attempt(
        self, costs: np.ndarray, most_methods: int | None = None, require_bounded: bool = False
    ) -> tuple[np.ndarray, list[str]]:
        """Try the methods in turn, each on the costs that the earlier ones left unproven.

        Return the best vertices, with NaN where none is proven, and one status of HiGHS for each method that was tried:
        that of the first cost with the worst verdict. With `require_bounded`, raise `UnboundedError` if the first
        method leaves a cost unproven, and a ray shows that it has no optimum.
        """
        points = np.full(costs.shape, np.nan)
        verdicts = np.full(len(costs), Verdict.UNPROVEN, int)
        pending = np.arange(len(costs))
        statuses = []
        for index, method in enumerate(self._methods[:most_methods]):
            if len(pending) == 0:
                break
            if index == 1 and require_bounded and self._has_a_ray(costs[pending]):
                raise UnboundedError

            proposals = self._highs_for(index).propose(costs[pending], method.largest_cost)
            new_points, new_verdicts = self._judge(proposals, costs[pending])
            statuses.append(proposals.statuses[new_verdicts.argmin()])

            is_better = new_verdicts > verdicts[pending]
            points[pending[is_better]] = new_points[is_better]
            verdicts[pending[is_better]] = new_verdicts[is_better]

            accepts_ties = self.is_large and index + 1 >= _METHODS_BEFORE_A_TIE
            required = Verdict.TIED if accepts_ties else Verdict.OPTIMAL
            pending = pending[verdicts[pending] < required]
        return points, statuses

    def improving_rays(self, costs: np.ndarray) -> np.ndarray:
        """Return for each cost a direction in which the objective falls without limit, or zeros if there is none."""
        rays, _ = self._recession_solver.attempt(costs)
        rays = np.nan_to_num(rays)
        terms = costs * rays
        descends = terms.sum(1) < -_DESCENT_SHARE * np.abs(terms).sum(1)
        return np.where(descends[:, None], rays, 0.0)

    def _has_a_ray(self, costs: np.ndarray) -> bool:
        # A cost that pushes each variable towards a finite bound has an optimum, and needs no second program.
        bounds_ahead = np.where(costs > 0, self.polytope.lower, self.polytope.upper)
        may_be_unbounded = (np.isinf(bounds_ahead) & (costs != 0)).any(1)
        return bool(may_be_unbounded.any() and self.improving_rays(costs[may_be_unbounded]).any())

    @cached_property
    def _recession_solver(self) -> "LinearSolver":
        """Return a solver for the recession cone: the directions in which the polytope has no end.

        The cone is cut off at one unit of each variable, so that every cost has an optimum in it.
        """
        polytope = self.polytope
        units = self.evidence.scaling.columns
        cone = replace(
            polytope,
            row_lower=np.where(np.isfinite(polytope.row_lower), 0.0, polytope.row_lower),
            row_upper=np.where(np.isfinite(polytope.row_upper), 0.0, polytope.row_upper),
            lower=np.where(np.isinf(polytope.lower), -units, 0.0),
            upper=np.where(np.isinf(polytope.upper), units, 0.0),
        )
        solver = LinearSolver(cone)
        if solver.is_large:  # All its rows meet at zero, where the primal method can stall for minutes.
            solver._methods = (_PRESOLVED, *_METHODS[1:])
        return solver

    def _highs_for(self, index: int) -> Highs:
        """Return HiGHS as the method with this index sets it up: with a starting vertex, unless it may presolve."""
        if index in self._highs_by_method:
            return self._highs_by_method[index]

        method = self._methods[index]
        scaling = Scaling.identity(self.polytope)
        if method.magnification is not None:  # The coefficients stay, while limits, bounds and values are magnified.
            row_factors, units = self.evidence.scaling
            scaling = Scaling(rows=row_factors * method.magnification, columns=units / method.magnification)

        options = method.options
        if options is _PRIMAL:
            rows, columns = self.polytope.matrix.shape
            options = options | {"simplex_iteration_limit": _PIVOTS_PER_VARIABLE * (rows + columns)}

        highs = Highs(self.polytope, scaling, options)
        if options.get("presolve") == "off":
            highs.start_from_a_vertex(self._usual_cost)
        self._highs_by_method[index] = highs
        return highs

    def _judge(self, proposals: Proposals, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove the round-off from each proposed point, and return the points with a `Verdict` on each.

        Ever finer tolerances for the round-off are tried, until a point is proven optimal.
        """
        points = proposals.points.copy()
        verdicts = np.full(len(costs), Verdict.UNPROVEN, int)
        pending = np.flatnonzero(np.isfinite(points).all(1))
        # The unrounded proposal comes last. It serves a set that holds a whole line, and so has no vertices.
        for round_off in (*ROUND_OFFS, None):
            if len(pending) == 0:
                break
            candidates = proposals.points[pending].clip(self.polytope.lower, self.polytope.upper)
            candidates += 0.0  # Adding zero turns -0.0 into 0.0.
            if round_off is not None:
                candidates = self._rounder.vertices_at(candidates, round_off)
            new_verdicts = self._verdicts(candidates, costs[pending], proposals.duals[pending])

            is_better = new_verdicts > verdicts[pending]
            points[pending[is_better]] = candidates[is_better]
            verdicts[pending[is_better]] = new_verdicts[is_better]
            pending = pending[verdicts[pending] < Verdict.OPTIMAL]
        return points, verdicts

    def _verdicts(self, points: np.ndarray, costs: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """Return a `Verdict` on each point, by its duals as they are or, in a large program, without their round-off.

        Changing the duals is safe, since any duals that pass the check are a proof.
        """
        verdicts = self.evidence.verdicts(points, costs, duals)
        if not self.is_large:
            return verdicts

        for round_off in _DUAL_ROUND_OFFS:
            if (verdicts == Verdict.OPTIMAL).all():
                break
            sizes = np.abs(duals / self.evidence.scaling.rows)
            is_significant = sizes > round_off * sizes.max(1, keepdims=True)
            cleaned_duals = np.where(is_significant, duals, 0.0)
            verdicts = np.maximum(verdicts, self.evidence.verdicts(points, costs, cleaned_duals))
        return verdicts


def _suits_presolve(polytope: Polytope) -> bool:
    """Return whether a presolved solve from scratch is likely to be quicker, and is sure to end at a vertex."""
    has_many_rows = len(polytope.row_lower) >= _ROWS_FOR_PRESOLVE
    # The primal method is quick on flows of any size.
    is_like_a_flow = (np.abs(polytope.matrix.tocoo().data) == 1).all()
    has_auxiliaries = polytope.dim < len(polytope.lower)
    may_end_in_a_face = polytope.has_free_variables or has_auxiliaries
    return has_many_rows and not is_like_a_flow and not may_end_in_a_face
