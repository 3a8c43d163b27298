"""State a feasible set as cvxpy constraints. Import this only once cvxpy is known to be installed."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from torch_dfot.oracles.cones.conic_set import EQUALITIES, INEQUALITIES, SECOND_ORDER, ConicSet
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.scaling import Scaling


def entries_of(variable: Any) -> Any:
    """Check a decision that is written in cvxpy, and return its entries as a vector, row by row."""
    if not isinstance(variable, cp.Expression) or not variable.is_affine() or variable.is_complex():
        raise ValueError(f"variable must be a real cvxpy Variable, got {variable!r}")
    return cp.vec(variable, order="C")


def linear_constraints(polytope: Polytope, columns: Any) -> list[Any]:
    """Return the polytope's bounds and rows, for a vector with an entry for each of its columns."""
    constraints = _between(columns, polytope.lower, polytope.upper)
    if polytope.matrix.shape[0]:
        constraints += _between(polytope.matrix @ columns, polytope.row_lower, polytope.row_upper)
    return constraints


def mixed_integer_constraints(polytope: Polytope, is_integer: np.ndarray, entries: Any) -> list[Any]:
    """Return the constraints under which `entries` lie in the polytope, with whole numbers in the marked columns."""
    # Solvers' tolerances are absolute, so a row in tiny units would constrain nothing.
    largest = abs(sparse.csr_array(polytope.matrix)).max(axis=1).toarray().ravel()
    factors = 1 / np.where(largest > 0, largest.clip(max=1), 1.0)
    scaled = Scaling(rows=factors, columns=np.ones(len(is_integer))).apply(polytope)

    columns = _with_auxiliaries(entries, len(is_integer))
    constraints = linear_constraints(scaled, columns)
    if is_integer.any():
        whole = np.flatnonzero(is_integer)
        constraints.append(columns[whole] == cp.Variable(len(whole), integer=True))
    return constraints


def conic_constraints(conic_set: ConicSet, entries: Any) -> list[Any]:
    """Return the constraints under which `entries` lie in the set, which is in Clarabel's form."""
    slacks = conic_set.limits - conic_set.matrix @ _with_auxiliaries(entries, conic_set.matrix.shape[1])
    constraints = []
    start = 0
    for rows, kind, arguments in conic_set.cones:
        slack = slacks[start : start + rows]
        start += rows
        if kind in (EQUALITIES, INEQUALITIES):
            constraints.append(slack == 0 if kind == EQUALITIES else slack >= 0)
        elif kind == SECOND_ORDER:
            constraints.append(cp.SOC(slack[0], slack[1:]))
        elif kind == "ExponentialConeT":
            constraints.append(cp.ExpCone(slack[0], slack[1], slack[2]))
        elif kind == "PowerConeT":
            constraints.append(cp.PowCone3D(slack[0], slack[1], slack[2], arguments[0]))
        elif kind == "GenPowerConeT":
            constraints.append(cp.PowConeND(slack[:-1], slack[-1], np.array(arguments[0])))
        else:
            # The rows are a triangle of a semidefinite matrix, with √2 on the entries that stand for two.
            matrix = cp.Variable((arguments[0], arguments[0]), PSD=True)
            i, j = np.tril_indices(arguments[0])
            constraints.append(slack == cp.multiply(np.where(i == j, 1, np.sqrt(2)), matrix[i, j]))
    return constraints


def _with_auxiliaries(entries: Any, count: int) -> Any:
    return entries if count == entries.size else cp.hstack([entries, cp.Variable(count - entries.size)])


def _between(values: Any, lower: np.ndarray, upper: np.ndarray) -> list[Any]:
    """Return the constraints `lower ≤ values ≤ upper`, with an equation wherever the two limits agree."""
    is_fixed = lower == upper
    fixed = np.flatnonzero(is_fixed)
    with_lower = np.flatnonzero(np.isfinite(lower) & ~is_fixed)
    with_upper = np.flatnonzero(np.isfinite(upper) & ~is_fixed)

    constraints = []
    if len(fixed):
        constraints.append(values[fixed] == lower[fixed])
    if len(with_lower):
        constraints.append(values[with_lower] >= lower[with_lower])
    if len(with_upper):
        constraints.append(values[with_upper] <= upper[with_upper])
    return constraints
