"""The calls to the HiGHS solver. Its answers are only proposals: `evidence.py` checks what comes back."""

import threading
from typing import Any, NamedTuple

import numpy as np

from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.scaling import Scaling
from torch_dfot.runtime.arithmetic import divide_or_zero
from torch_dfot.runtime.kernels import run_interruptibly

# Two values of HiGHS's option "simplex_strategy".
DUAL_SIMPLEX = 1
PRIMAL_SIMPLEX = 4
# HiGHS's status for a search that ran out of time. The point that comes with it is the best that was found.
TIMED_OUT = "TimeLimit"
# A point that comes with one of these statuses is worth checking.
_STATUSES_WITH_A_POINT = ("Optimal", "Unknown", TIMED_OUT)
# One thread keeps ties repeatable, and batches are shared among torch's threads instead.
_COMMON_OPTIONS = {"output_flag": False, "threads": 1}
# Where a program has auxiliary variables, ties are broken by adding a generic cost of this share of the largest cost.
_NUDGE = 1e-9
# The cost that leads to the starting vertex is brought to this size, which suits HiGHS's absolute tolerances.
_LARGEST_STARTING_COST = 1e3


class Proposals(NamedTuple):
    """HiGHS's unchecked answers to n cost vectors, in the user's units. The arrays hold NaN where it found no point."""

    points: np.ndarray  # (n, columns)
    duals: np.ndarray  # (n, rows)
    statuses: list[str]


class Highs:
    """Solves one polytope for many objectives, in one set of units and with one set of options. It is safe in threads.

    Every solve starts afresh, or from the one basis that `start_from_a_vertex` chose. So the answer on a tie does not
    depend on what was solved before.
    """

    def __init__(
        self, polytope: Polytope, scaling: Scaling, options: dict[str, Any], integer: np.ndarray | None = None
    ) -> None:
        self._polytope = scaling.apply(polytope)
        self._scaling = scaling
        self._options = _COMMON_OPTIONS | options
        self._integer = integer
        self._columns = np.arange(len(polytope.lower), dtype=np.int32)
        # A fixed variable adds only a constant to the objective, so its cost is left out.
        self._cost_units = np.where(polytope.lower < polytope.upper, scaling.columns, 0.0)
        self._basis: Any = None
        self._idle_solvers: list[Any] = []  # Each call takes an instance of HiGHS from here, and then puts it back.

    def start_from_a_vertex(self, usual_cost: np.ndarray | None) -> None:
        """Choose the vertex from which all later solves start. Otherwise free variables stay inside a face on a tie.

        The vertex is the optimum of `usual_cost`, if that is given and has one. Otherwise it is that of a generic cost.
        """
        solver = self._build(self._options | {"simplex_strategy": DUAL_SIMPLEX})
        generic_cost = _generic_bounded_cost(self._polytope)

        def find_basis() -> None:
            costs = [generic_cost]
            if usual_cost is not None:
                if self._polytope.has_free_variables:
                    self._run(solver, generic_cost)  # This brings the free variables into the basis first.
                else:
                    solver.setOptionValue("presolve", "on")
                scaled_costs, _ = self._scale_costs(usual_cost[None], _LARGEST_STARTING_COST)
                costs = [scaled_costs[0], generic_cost]
            for cost in costs:
                if self._run(solver, cost) == "Optimal":
                    self._basis = solver.getBasis()
                    break

        run_interruptibly(np.inf, find_basis, cancel=solver.cancelSolve)

    def propose(self, costs: np.ndarray, largest_cost: float, seconds: float = np.inf) -> Proposals:
        """Minimise each row of `costs` (n, columns), after scaling it to a largest entry near `largest_cost`.

        With integer variables, each search ends after `seconds`.
        """
        scaled_costs, cost_factors = self._scale_costs(costs, largest_cost)
        points = np.full(costs.shape, np.nan)
        duals = np.full((len(costs), len(self._scaling.rows)), np.nan)
        statuses: list[str] = []

        try:
            solver = self._idle_solvers.pop()
        except IndexError:
            solver = self._build(self._options)
        if self._integer is not None:
            solver.setOptionValue("time_limit", max(seconds, 0.0))
        cancelled = threading.Event()

        def solve_rows() -> None:
            # HiGHS keeps the scaling that it chose for its first cost, and ties depend on it. So that cost is always 0.
            if self._basis is not None and solver.getModelStatus().name == "kNotset":
                self._solve(solver, np.zeros(costs.shape[1]))
            for row, cost in enumerate(scaled_costs):
                if cancelled.is_set():
                    break
                status = self._solve(solver, cost)
                statuses.append(status)
                if status not in _STATUSES_WITH_A_POINT:
                    continue
                solution = solver.getSolution()
                if solution.value_valid:
                    points[row] = solution.col_value
                    duals[row] = solution.row_dual

        def cancel() -> None:
            cancelled.set()
            solver.cancelSolve()

        # The first solve on a thread fixes HiGHS's number of workers there, for the user's own solves too. So ours
        # always run on a thread of their own, which the infinite estimate of their work asks for.
        run_interruptibly(np.inf, solve_rows, cancel=cancel)
        if cancelled.is_set():  # This solver would stop its next solve too, and no other method should be tried.
            raise KeyboardInterrupt
        self._idle_solvers.append(solver)
        return Proposals(points * self._scaling.columns, duals * self._scaling.rows / cost_factors, statuses)

    def _scale_costs(self, costs: np.ndarray, largest_cost: float) -> tuple[np.ndarray, np.ndarray]:
        """Convert `costs` to the solver's units, and multiply each row so that its largest entry nears `largest_cost`.

        Return the scaled costs, and the factors (n, 1). Those are powers of two, so that nothing is rounded.
        """
        converted = costs * self._cost_units
        _, exponents = np.frexp(np.abs(converted).max(1, keepdims=True))
        _, target_exponent = np.frexp(largest_cost)
        factors = np.ldexp(1.0, target_exponent - exponents)
        return converted * factors, factors

    def _solve(self, solver: Any, cost: np.ndarray) -> str:
        """Minimise `cost` from the starting basis, or from scratch if there is none, and return the status."""
        solver.clearSolver()
        if self._basis is not None:
            solver.setBasis(self._basis)
            if self._polytope.dim < len(cost):
                # With auxiliary variables, a tied vertex may project to a decision inside a face. So start from one
                # that does not: a small generic cost on the decision's variables breaks the ties among them.
                largest = np.abs(cost).max() or 1 / _NUDGE  # Where the nudge is the whole cost, it gets a size of 1.
                nudge = _NUDGE * largest * np.cos(self._columns)
                nudge[self._polytope.dim :] = 0.0
                self._run(solver, cost + nudge)
        return self._run(solver, cost)

    def _run(self, solver: Any, cost: np.ndarray) -> str:
        """Minimise `cost` from wherever the solver stands, and return its status, such as "Optimal"."""
        solver.changeColsCost(len(cost), self._columns, cost)
        solver.run()
        return solver.getModelStatus().name.removeprefix("k")

    def _build(self, options: dict[str, Any]) -> Any:
        import highspy

        solver = highspy.Highs()
        for name, value in options.items():
            solver.setOptionValue(name, value)

        polytope = self._polytope
        matrix = polytope.matrix
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.a_matrix_.start_ = matrix.indptr
        model.a_matrix_.index_ = matrix.indices
        model.a_matrix_.value_ = matrix.data
        model.row_lower_ = polytope.row_lower
        model.row_upper_ = polytope.row_upper
        model.col_lower_ = polytope.lower
        model.col_upper_ = polytope.upper
        model.col_cost_ = np.zeros(matrix.shape[1])
        if self._integer is not None:
            model.integrality_ = [highspy.HighsVarType(int(is_integer)) for is_integer in self._integer]
            solver.HandleUserInterrupt = True

        if solver.passModel(model) == highspy.HighsStatus.kError:
            solver.clearModel()  # Its numbers are too large in these units. Solves now report an empty model.
        return solver


def _generic_bounded_cost(polytope: Polytope) -> np.ndarray:
    """Return a random but repeatable cost that is sure to be bounded below on the polytope.

    It is a positive combination of the constraints' inward normals. Minimising it drives every free variable into the
    basis, which such a variable never leaves.
    """
    random = np.random.default_rng(0)

    def inward_multipliers(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        signs = np.select([np.isfinite(lower), np.isfinite(upper)], [1.0, -1.0], default=0.0)
        return random.uniform(1, 2, len(lower)) * signs

    row_norms = abs(polytope.matrix).sum(axis=1)
    row_multipliers = divide_or_zero(inward_multipliers(polytope.row_lower, polytope.row_upper), row_norms)
    bound_multipliers = inward_multipliers(polytope.lower, polytope.upper)
    return polytope.matrix.T @ row_multipliers + bound_multipliers
