"""An oracle whose feasible set is written in cvxpy.

cvxpy compiles the constraints once, into the standard form of a solver, and is not used after that. Linear constraints
compile to SciPy's form, which gives the arguments of a `LinearProgram`. Any others compile to Clarabel's conic form,
in which `b − A·v` must lie in a product of cones.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_dfot.oracles.base import Sense
from torch_dfot.oracles.cones.conic_set import EQUALITIES, INEQUALITIES, SECOND_ORDER, Cone, ConicSet
from torch_dfot.oracles.cones.solver import ConicSolver
from torch_dfot.oracles.linear_program import LinearProgram, Solver
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.arguments import INFINITE_LIMIT, objective_from
from torch_dfot.runtime.checks import as_finite, import_extra

# Along a curved boundary the objective hardly changes, so a solver finds the decision only to about this share of its
# size. It becomes the oracle's `decision_resolution`.
_CONIC_RESOLUTION = 1e-5


class Cvxpy(LinearProgram):
    """Optimises a linear objective over convex constraints that are written in cvxpy. Needs the `cvx` extra.

    For a cost vector c, it solves

        minimise c·w  subject to  constraints        (maximise, if sense="max")

    where the decision w holds the d entries of `variable`, and `c[i]` is the cost of entry i. A matrix variable is
    flattened row by row. Any other variables in the constraints carry no cost, and are not returned.

    The constraints are compiled once. Linear ones become a `LinearProgram`. Any others, such as a limit on a
    portfolio's risk, go to Clarabel, and cannot have integer variables. Duals prove each of its answers to about seven
    digits of the objective. Along a curved boundary a decision is right to about five digits, so statistics take
    decisions that agree to five digits for the same. A regret that this tolerance makes negative is 0.

    Args:
        variable: the decision, as a cvxpy variable with d entries. It may be boolean, integer or a matrix.
        constraints: a list of convex cvxpy constraints. They may use further variables. The values of their parameters
            are read once, here, and a call raises `ValueError` if one has changed since.
        sense: "min" if the vectors are costs, or "max" if they are rewards.
        progress: whether a batch that takes longer than two seconds shows a progress bar.
        time_limit: the seconds that the search for one cost vector's integers may take, or None for no limit. A
            problem without integer variables has no such search.
        strict: whether a search that runs out of time raises `ConvergenceError`. If not, the best decision found so
            far is returned, and `unproven` counts it. Such a decision depends on the machine's speed.
        nonnegative: whether costs are never negative, as a covering problem needs in order to be bounded. A model's
            output is then clipped at zero, and a negative observed cost is an error.
        objective: the known cost of each entry of `variable`, (d,) or in the variable's shape. `complete` takes from
            it the costs that are not predicted.

    Raises:
        ImportError: if cvxpy is not installed.
        ValueError: if `variable` is not a real cvxpy variable, or `objective` has another size. Also if the constraints
            are not convex by cvxpy's DCP rules, use a parameter that has no value, or are not linear although some
            variables are integers. A call raises it if the problem is infeasible, or unbounded for a cost vector.
        ConvergenceError: from a call, if the solver proves no decision optimal, or runs out of time while `strict`.

    Examples:
        >>> import cvxpy as cp
        >>> w = cp.Variable(3, boolean=True)
        >>> Cvxpy(w, [cp.sum(w) <= 2], sense="max")([[3.0, 1.0, 2.0]])
        tensor([[1., 0., 1.]])
        >>> w = cp.Variable(2)
        >>> Cvxpy(w, [cp.norm(w) <= 1], sense="max")([[3.0, 4.0]])
        tensor([[0.6000, 0.8000]])

    See Also:
        - `oracles.LinearProgram`: takes linear constraints as matrices, or from a file.
    """

    # For a set that is not a polyhedron, this holds the fields of each `Cone`. The program's rows are then those of the
    # cones, in the same order.
    _cones: tuple[tuple[Any, ...], ...] = ()
    _problem_fields = ("_cones",)
    # This holds each of the user's cvxpy parameters, with the value that was read. A copy of the oracle has none.
    _read_parameters: Sequence[tuple[Any, np.ndarray]] = ()

    def __init__(
        self,
        variable: Any,
        constraints: Sequence[Any],
        sense: Sense = "min",
        *,
        progress: bool = True,
        time_limit: float | None = None,
        strict: bool = True,
        nonnegative: bool = False,
        objective: Any = None,
    ) -> None:
        cp = import_extra("cvxpy", "cvx")
        from torch_dfot.oracles.to_cvxpy import entries_of

        entries = entries_of(variable)
        if not isinstance(constraints, Sequence) or not all(isinstance(c, cp.Constraint) for c in constraints):
            raise ValueError(f"constraints must be a list of cvxpy constraints, got {constraints!r}")
        known_costs = None if objective is None else objective_from(as_finite(objective, "objective").flatten())
        if known_costs is not None and len(known_costs) != variable.size:
            raise ValueError(
                f"objective must have a cost for each of variable's {variable.size} entries, got {len(known_costs)}"
            )

        data = _compile(cp, entries, list(constraints))
        if not isinstance(variable, cp.Variable) or np.count_nonzero(data["c"]) != variable.size:
            # The entries are not columns of their own, as in a symmetric matrix. So a plain variable must equal them.
            plain = cp.Variable(variable.size)
            data = _compile(cp, plain, [*constraints, plain == entries])
        is_linear = "G" in data  # Only SciPy's form has this matrix of inequalities.
        arguments = _linear_arguments(data) if is_linear else _conic_arguments(data)
        super().__init__(
            **arguments, sense=sense, progress=progress, time_limit=time_limit, strict=strict, nonnegative=nonnegative
        )

        # The program's columns past these are auxiliary variables.
        vars(self)["dim"] = variable.size
        self._set_objective(known_costs)
        if not is_linear:
            self._cones = tuple(tuple(cone) for cone in _cones_of(data["dims"]))
            self.decision_resolution = _CONIC_RESOLUTION
        parameters = [parameter for part in (variable, *constraints) for parameter in part.parameters()]
        self._read_parameters = [(parameter, _dense_value(parameter).copy()) for parameter in parameters]

    def work(self, dim: int) -> float:
        if not self._cones:
            return super().work(dim)
        return 200_000 + 2_000 * len(self.coefficients)  # An interior-point solve has a large overhead.

    def relaxation(self, dim: int) -> Polytope:
        if self._cones:
            raise ValueError(
                'gradient="cvxpylayers" needs linear constraints, and those of this Cvxpy oracle are not; '
                "choose another gradient"
            )
        return super().relaxation(dim)

    def _follow_changes(self) -> None:
        # Following a parameter would silently change all the oracles that were built from its earlier values.
        for parameter, value in self._read_parameters:
            if not np.array_equal(_dense_value(parameter), value):
                raise ValueError(
                    f"the cvxpy parameter {parameter.name()} has changed since this oracle was built. Build a new "
                    "oracle for the new value; for one that keeps its value, use parameter.value in the constraints"
                )
        super()._follow_changes()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_read_parameters": ()}

    def _new_program(self, dim: int) -> tuple[Solver, int]:
        if not self._cones:
            return super()._new_program(dim)
        conic_set = self._conic_set(dim)
        return ConicSolver(conic_set), conic_set.matrix.shape[1]

    def _constraints_on(self, entries: Any) -> list[Any]:
        from torch_dfot.oracles.to_cvxpy import conic_constraints

        if not self._cones:
            return super()._constraints_on(entries)
        return conic_constraints(self._conic_set(entries.size), entries)

    def _conic_set(self, dim: int) -> ConicSet:
        rows, _ = self._feasible_set(dim)
        return ConicSet(dim, rows.matrix, rows.row_upper, tuple(Cone(*fields) for fields in self._cones))


def _dense_value(parameter: Any) -> np.ndarray:
    value = parameter.value
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _compile(cp: Any, entries: Any, constraints: list[Any]) -> dict[str, Any]:
    """Return cvxpy's problem data in SciPy's form if the constraints are linear, and otherwise in Clarabel's.

    cvxpy orders the columns as it likes. So entry i is given the cost i + 1, which shows afterwards where it went.
    """
    labels = np.arange(1, entries.size + 1)
    problem = cp.Problem(cp.Minimize(labels @ entries), constraints)
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ValueError(f"constraints use the parameter {parameter.name()}, which has no value")
    for position, constraint in enumerate(constraints):
        if not constraint.is_dcp():
            raise ValueError(
                f"constraints must describe a convex set by cvxpy's DCP rules, and constraint {position} does not: "
                f"{str(constraint)[:100]}"
            )

    try:
        return problem.get_problem_data(cp.SCIPY)[0]
    except cp.SolverError as error:
        if problem.is_mixed_integer():
            raise ValueError(
                "with integer variables, constraints must describe a polyhedron: they must be linear, or reduce to "
                "linear ones, as convex limits on abs, max, norm1 and norm_inf do"
            ) from error
    return problem.get_problem_data(cp.CLARABEL)[0]


def _column_order(data: dict[str, Any]) -> np.ndarray:
    """Return an order of cvxpy's columns: the decision's entries in their own order, and then the auxiliary ones."""
    labels = np.where(data["c"] != 0, data["c"], np.inf)
    return np.argsort(labels, kind="stable")


def _linear_arguments(data: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `LinearProgram` that state cvxpy's problem data in SciPy's form."""
    column_count = len(data["c"])
    bounds = np.tile([-np.inf, np.inf], (column_count, 1))
    for side, key in enumerate(("lower_bounds", "upper_bounds")):
        if data.get(key) is not None:
            bounds[:, side] = data[key]

    # A boolean variable is an integer between 0 and 1.
    booleans = data["bool_vars_idx"]
    bounds[booleans, 0] = bounds[booleans, 0].clip(min=0)
    bounds[booleans, 1] = bounds[booleans, 1].clip(max=1)
    integrality = np.zeros(column_count)
    integrality[booleans] = 1
    integrality[data["int_vars_idx"]] = 1

    order = _column_order(data)
    arguments = {"bounds": bounds[order], "integrality": integrality[order]}
    for kind, matrix, limits in (("ub", data["G"], data["h"]), ("eq", data["A"], data["b"])):
        if matrix is not None:
            limited_rows = np.flatnonzero(limits != np.inf)
            arguments[f"A_{kind}"] = matrix.tocsr()[limited_rows][:, order]
            arguments[f"b_{kind}"] = limits[limited_rows]
    return arguments


def _conic_arguments(data: dict[str, Any]) -> dict[str, Any]:
    """Return arguments that make `LinearProgram` store the rows of Clarabel's form as its inequalities.

    A row without a limit becomes 0 ≤ 1. Dropping it would change the size of its cone.
    """
    is_limited = data["b"] < INFINITE_LIMIT
    matrix = data["A"].tocsr()[:, _column_order(data)]
    return {
        "A_ub": matrix.multiply(is_limited[:, None]),
        "b_ub": np.where(is_limited, data["b"], 1.0),
        "bounds": (None, None),
    }


def _cones_of(sizes: Any) -> list[Cone]:
    """Return the cones that cvxpy's record of their sizes describes, in the order of cvxpy's rows."""
    cones = [
        Cone(sizes.zero, EQUALITIES, (sizes.zero,)),
        Cone(sizes.nonneg, INEQUALITIES, (sizes.nonneg,)),
    ]
    cones += [Cone(size, SECOND_ORDER, (size,)) for size in sizes.soc]
    cones += [Cone(size * (size + 1) // 2, "PSDTriangleConeT", (size,)) for size in sizes.psd]
    cones += [Cone(3, "ExponentialConeT", ())] * sizes.exp
    cones += [Cone(3, "PowerConeT", (float(power),)) for power in sizes.p3d]
    cones += [Cone(len(powers) + 1, "GenPowerConeT", (list(map(float, powers)), 1)) for powers in sizes.pnd]
    return [cone for cone in cones if cone.rows > 0]
