"""The calls to Clarabel. Nothing here is trusted: `solver.py` checks what comes back."""

from typing import Any, NamedTuple

import numpy as np

from torch_dfot.oracles.cones.conic_set import ConicSet
from torch_dfot.runtime.checks import import_extra

# Clarabel takes a new cost only if it has not reshaped the problem. One thread keeps its digits repeatable.
_SETTINGS = {"verbose": False, "presolve_enable": False, "chordal_decomposition_enable": False, "max_threads": 1}


class Method(NamedTuple):
    """How accurate a solve aims to be, and the share of the way to the boundary that a step may go."""

    tolerance: float
    longest_step: float


class Answer(NamedTuple):
    """The last iterate, whatever the status. Slacks and duals always lie inside their cones."""

    status: str
    point: np.ndarray
    slacks: np.ndarray
    duals: np.ndarray


class Clarabel:
    """One set, solved by one method for many objectives. Safe in threads.

    Every solve starts afresh, so that no answer depends on what was solved before.
    """

    def __init__(self, feasible_set: ConicSet, method: Method) -> None:
        self._set = feasible_set
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), method.tolerance)
        self._settings = _SETTINGS | tolerances | {"max_step_fraction": method.longest_step}
        self._idle: list[Any] = []

    def minimize(self, cost: np.ndarray) -> Answer:
        """`cost` has an entry for each column."""
        try:
            solver = self._idle.pop()
        except IndexError:
            solver = self._build()
        solver.update(q=cost)
        solution = solver.solve()
        self._idle.append(solver)
        return Answer(str(solution.status), *map(np.array, (solution.x, solution.s, solution.z)))

    def _build(self) -> Any:
        from scipy import sparse

        clarabel = import_extra("clarabel", "cvx")
        settings = clarabel.DefaultSettings()
        for name, value in self._settings.items():
            setattr(settings, name, value)
        cones = [getattr(clarabel, cone.kind)(*cone.arguments) for cone in self._set.cones]
        matrix = self._set.matrix.tocsc().sorted_indices()
        columns = matrix.shape[1]
        no_squares = sparse.csc_array((columns, columns))
        return clarabel.DefaultSolver(no_squares, np.ones(columns), matrix, self._set.limits, cones, settings)
