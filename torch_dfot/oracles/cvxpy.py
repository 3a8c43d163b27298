"""A feasible set written in cvxpy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_dfot.oracles.base import Sense
from torch_dfot.oracles.linear_program import LinearProgram
from torch_dfot.runtime.checks import import_extra


class Cvxpy(LinearProgram):
    """Optimises over linear cvxpy constraints, which are compiled once into a `LinearProgram`.

    Needs the `cvx` extra. Parameters are read once, here.

    Args:
        variable: the decision. It may be boolean, integer or a matrix; a matrix is flattened row by row.
        constraints: constraints that describe a polyhedron. They may use further variables.
        sense: "min" or "max".
        progress: whether a batch that takes longer than two seconds shows a progress bar.
        time_limit: as in `LinearProgram`.
        strict: as in `LinearProgram`.

    Examples:
        >>> import cvxpy as cp
        >>> w = cp.Variable(3, boolean=True)
        >>> Cvxpy(w, [cp.sum(w) <= 2], sense="max")([[3.0, 1.0, 2.0]])
        tensor([[1., 0., 1.]])
    """

    def __init__(
        self,
        variable: Any,
        constraints: Sequence[Any],
        sense: Sense = "min",
        *,
        progress: bool = True,
        time_limit: float | None = None,
        strict: bool = True,
    ) -> None:
        cp = import_extra("cvxpy", "cvx")
        if not isinstance(variable, cp.Expression) or not variable.is_affine() or variable.is_complex():
            raise ValueError(f"variable must be a real cvxpy Variable, got {variable!r}")
        if not isinstance(constraints, Sequence) or not all(isinstance(c, cp.Constraint) for c in constraints):
            raise ValueError(f"constraints must be a list of cvxpy constraints, got {constraints!r}")
        entries = cp.vec(variable, order="C")
        data = _compile(cp, entries, list(constraints))
        if not isinstance(variable, cp.Variable) or np.count_nonzero(data["c"]) != variable.size:
            # Its entries are not columns of their own, as in a symmetric matrix.
            copy = cp.Variable(variable.size)
            data = _compile(cp, copy, [*constraints, copy == entries])
        super().__init__(**_arguments(data), sense=sense, progress=progress, time_limit=time_limit, strict=strict)
        self.dim = variable.size


def _compile(cp: Any, entries: Any, constraints: list[Any]) -> dict[str, Any]:
    """Standard form, with the cost c + 1 on entry c, which shows where cvxpy put it."""
    problem = cp.Problem(cp.Minimize(np.arange(1, entries.size + 1) @ entries), constraints)
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ValueError(f"constraints use the parameter {parameter.name()}, which has no value")
    try:
        return problem.get_problem_data(cp.SCIPY)[0]
    except (cp.SolverError, cp.error.DCPError) as error:
        raise ValueError(
            "variable and constraints must describe a polyhedron: only linear constraints are supported, "
            "and those that reduce to them, such as convex limits on abs, max, norm1 and norm_inf"
        ) from error


def _arguments(data: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `LinearProgram`, with the decision's entries as the first variables."""
    count = len(data["c"])
    bounds, integer = np.tile([-np.inf, np.inf], (count, 1)), np.zeros(count)
    for side, key in enumerate(("lower_bounds", "upper_bounds")):
        if data.get(key) is not None:
            bounds[:, side] = data[key]
    boolean = data["bool_vars_idx"]
    bounds[boolean, 0], bounds[boolean, 1] = bounds[boolean, 0].clip(min=0), bounds[boolean, 1].clip(max=1)
    integer[boolean + data["int_vars_idx"]] = 1
    order = np.argsort(np.where(data["c"] != 0, data["c"], np.inf), kind="stable")
    arguments = {"bounds": bounds[order], "integrality": integer[order]}
    for kind, matrix, limits in (("ub", data["G"], data["h"]), ("eq", data["A"], data["b"])):
        if matrix is not None:
            binding = np.flatnonzero(limits != np.inf)
            arguments |= {f"A_{kind}": matrix.tocsr()[binding][:, order], f"b_{kind}": limits[binding]}
    return arguments
