"""The calls to the Clarabel solver. Its answers are only proposals: `solver.py` checks what comes back."""

from typing import Any, NamedTuple

import numpy as np

from torch_dfot.oracles.cones.conic_set import ConicSet
from torch_dfot.runtime.checks import import_extra


class Answer(NamedTuple):
    """Clarabel's status and its last iterate. Whatever the status, the slacks and the duals lie inside their cones."""

    status: str
    point: np.ndarray  # (columns,)
    slacks: np.ndarray  # (rows,)
    duals: np.ndarray  # (rows,)

    @property
    def claims_no_optimum(self) -> bool:
        """Return whether the status says that the set is empty or the cost unbounded. The point is then no decision."""
        return self.status.endswith("Infeasible")


class Clarabel:
    """Solves one conic set for many objectives, by one method. It is safe in threads.

    Every solve starts afresh, so that no answer depends on what was solved before. `tolerance` is the duality gap and
    the residuals that it aims for, and `longest_step` the share of the way to the cones' boundary that a step may go.
    """

    def __init__(self, feasible_set: ConicSet, tolerance: float, longest_step: float) -> None:
        self._set = feasible_set
        self._tolerance = tolerance
        self._longest_step = longest_step
        self._idle_solvers: list[Any] = []  # Each call takes an instance of Clarabel from here, and then puts it back.

    def minimize(self, cost: np.ndarray) -> Answer:
        """Minimise one cost, which has an entry for each column, and return the unchecked answer."""
        try:
            solver = self._idle_solvers.pop()
        except IndexError:
            solver = self._build()
        solver.update(q=cost)
        solution = solver.solve()
        self._idle_solvers.append(solver)
        return Answer(str(solution.status), np.array(solution.x), np.array(solution.s), np.array(solution.z))

    def _build(self) -> Any:
        from scipy import sparse

        clarabel = import_extra("clarabel", "cvx")
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1  # This keeps its digits repeatable.
        # Clarabel takes a new cost only if it has not reshaped the problem.
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = self._tolerance
        settings.max_step_fraction = self._longest_step

        cones = [getattr(clarabel, cone.kind)(*cone.arguments) for cone in self._set.cones]
        matrix = self._set.matrix.tocsc().sorted_indices()
        columns = matrix.shape[1]
        no_quadratic_cost = sparse.csc_array((columns, columns))
        placeholder_cost = np.ones(columns)
        return clarabel.DefaultSolver(no_quadratic_cost, placeholder_cost, matrix, self._set.limits, cones, settings)
