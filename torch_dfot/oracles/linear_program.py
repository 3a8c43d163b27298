"""Linear and mixed-integer programs, stated as SciPy's `linprog` takes them."""

import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Sense
from torch_dfot.oracles.cones.solver import ConicSolver
from torch_dfot.oracles.external import ExternalOracle
from torch_dfot.oracles.files.reading import read_program
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.precision import FLOAT32_ROUNDING, was_rounded
from torch_dfot.oracles.programs import arguments
from torch_dfot.oracles.programs.feasibility import feasible_solver
from torch_dfot.oracles.programs.integer import IntegerSolver, TimeLimit
from torch_dfot.oracles.programs.linear import LinearSolver
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import as_finite, as_number

Solver = LinearSolver | IntegerSolver | ConicSolver

# A large LP is solved without tiers up to this ratio of its largest cost to its smallest, since each tier would take
# another slow solve. One solve is enough up to about this ratio, and the proof of optimality shows whether it was.
_SPAN_OF_LARGE_LP = 1e14


class LinearProgram(ExternalOracle):
    """Solves a linear or mixed-integer program for each cost vector, with HiGHS.

    For a cost vector c, it solves

        minimise    c·w                (maximise, if sense="max")
        subject to  A_ub·w ≤ b_ub
                    A_eq·w = b_eq
                    lower ≤ w ≤ upper
                    w[i] is an integer, where integrality says so

    The decision w holds the values of the d variables, which are the columns of the matrices, and `c[i]` is the cost
    of one unit of variable i. The constraints are given as SciPy's `linprog` takes them.

    A decision is a vertex, with the same digits every time, and a repeated cost vector is solved once. Each decision is
    checked against the constraints as you gave them, to the rounding of each row's terms, so they need no rescaling. An
    LP's optimum is proven by its duals. A MIP's must meet HiGHS's bound, and is searched for twice if in doubt.

    Data in float32 are read as the decimals that were typed, or else given room for their rounding. A coefficient below
    1e-15 of the largest in both its row and its column counts as zero.

    Args:
        A_ub: the matrix of the inequalities, (m_ub, d). It may be dense, or sparse from SciPy or torch.
        b_ub: the right-hand side of the inequalities, (m_ub,).
        A_eq: the matrix of the equalities, (m_eq, d), dense or sparse.
        b_eq: the right-hand side of the equalities, (m_eq,).
        bounds: a (lower, upper) pair of numbers or of vectors (d,), a list with a pair for each variable, or SciPy's
            `Bounds`. None, NaN and 1e20 or more in size mean no bound. By default all variables are non-negative.
        integrality: one code for all variables, or one for each, (d,). 0 is a continuous variable, which is the
            default, and 1 is an integer. 2 and 3 are the same, but also allow zero outside the bounds.
        sense: "min" if the vectors are costs, or "max" if they are rewards.
        progress: whether a batch that takes longer than two seconds shows a progress bar.
        time_limit: the seconds that the search for one cost vector's integers may take, or None for no limit. A
            program without integer variables has no such search.
        strict: whether a search that runs out of time raises `ConvergenceError`. If not, the best decision found so
            far is returned, and `unproven` counts it. Such a decision depends on the machine's speed.
        nonnegative: whether costs are never negative, as a covering problem needs in order to be bounded. A model's
            output is then clipped at zero, and a negative observed cost is an error.
        objective: the known cost of each variable, (d,). `complete` takes from it the costs that are not predicted.
            An LP of 100 rows or more starts each solve from its optimum, which is quicker, and decides ties.

    Attributes:
        objective: the known costs in float64, (d,), or None if there are none.

    Raises:
        ValueError: if an argument is malformed, or the arguments disagree on the number of variables. A call raises it
            once a second program or search confirms that this one is infeasible, or unbounded for a cost vector.
        ConvergenceError: from a call, if HiGHS proves no decision optimal. That includes a search that runs out of
            time while `strict`, or before it has found any feasible decision.

    Examples:
        >>> program = LinearProgram(A_ub=[[2, 2]], b_ub=[3], bounds=(0, 1), sense="max")
        >>> program([[2.0, 1.0]])
        tensor([[1.0000, 0.5000]])

    See Also:
        - `oracles.LinearProgram.from_file`: reads the program from an MPS or LP file.
        - `oracles.Cvxpy`: takes the constraints as cvxpy expressions, which need not be linear.
    """

    thread_safe = True
    objective: Tensor | None = None
    # A row may miss its limit by this share, to make up for data that were rounded to float32.
    _rounding = 0.0
    _time_limit = TimeLimit()

    # These tensors state the problem. The constraint matrix is sparse, and has the inequalities above the equalities.
    positions: Tensor  # The row and the column of each entry of the matrix, (2, entries).
    coefficients: Tensor  # The value of each entry, (entries,).
    row_limits: Tensor  # The lower and the upper limit of each row, (rows, 2).
    bounds: Tensor  # The lower and the upper bound of each variable, or one pair for all.
    integrality: Tensor  # The code of each variable, or one code for all.
    _unchangeable_fields = ("positions", "coefficients", "row_limits", "bounds", "integrality")

    def __init__(
        self,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        bounds: Any = (0, None),
        integrality: Any = None,
        sense: Sense = "min",
        *,
        progress: bool = True,
        time_limit: float | None = None,
        strict: bool = True,
        nonnegative: bool = False,
        objective: Any = None,
    ) -> None:
        from scipy import sparse

        inequalities, upper_limits = arguments.constraints_from(A_ub, b_ub, "ub")
        equalities, exact_limits = arguments.constraints_from(A_eq, b_eq, "eq")
        bound_pairs = arguments.bounds_from(bounds)
        codes = arguments.integrality_from(integrality)
        known_costs = arguments.objective_from(objective)

        matrices = {name: rows for name, rows in (("A_ub", inequalities), ("A_eq", equalities)) if rows is not None}
        counts = {name: rows.shape[1] for name, rows in matrices.items()}
        for name, entries in (("bounds", bound_pairs), ("integrality", codes)):
            if len(entries) > 1:  # A single pair of bounds, or a single code, serves any number of variables.
                counts[name] = len(entries)
        if known_costs is not None:
            counts["objective"] = len(known_costs)
        if len(set(counts.values())) > 1:
            raise ValueError(f"the arguments must agree on the number of variables, got {counts}")

        super().__init__(sense, max(counts.values(), default=None), progress, nonnegative)
        # This also counts auxiliary variables, which a subclass leaves out of `dim`.
        self._variable_count = self.dim
        if time_limit is not None:
            self._time_limit = TimeLimit(as_number(time_limit, "time_limit", strict=True), strict)
            self.always_optimal = strict or not codes.any()
        self._rounding = FLOAT32_ROUNDING if was_rounded([A_ub, b_ub, A_eq, b_eq, bounds]) else 0.0

        matrix = sparse.vstack(list(matrices.values()), format="coo") if matrices else sparse.coo_array((0, 1))
        row_lower = np.r_[np.full(len(upper_limits), -np.inf), exact_limits]
        row_upper = np.r_[upper_limits, exact_limits]
        self.register_buffer("positions", torch.from_numpy(np.array(matrix.coords, np.int64)))
        self.register_buffer("coefficients", torch.from_numpy(matrix.data))
        self.register_buffer("row_limits", torch.from_numpy(np.c_[row_lower, row_upper]))
        self.register_buffer("bounds", torch.from_numpy(bound_pairs))
        self.register_buffer("integrality", torch.from_numpy(codes))
        self._set_objective(known_costs)

    @staticmethod
    def from_file(
        path: str | os.PathLike[str],
        sense: Sense | None = None,
        *,
        progress: bool = True,
        time_limit: float | None = None,
        strict: bool = True,
        nonnegative: bool = False,
    ) -> "LinearProgram":
        """Read a program from an MPS or LP file, which may be compressed.

        A cost vector and a decision have an entry for every variable, in the order in which the variables first appear
        in the file. `variable_names` lists them. The file's own costs are kept as `objective`, and they complete a
        data frame of costs that names only some of the variables.

        Args:
            path: the file. Its format is recognised from its content.
            sense: "min" or "max". The default is the sense that the file states.
            progress: whether a batch that takes longer than two seconds shows a progress bar.
            time_limit: the seconds that the search for one cost vector's integers may take, or None for no limit.
            strict: whether a search that runs out of time raises `ConvergenceError`. If not, the best decision found
                so far is returned, and `unproven` counts it.
            nonnegative: whether costs are never negative. A model's output is then clipped at zero, and a negative
                observed cost is an error.

        Returns:
            The oracle for the file's constraints.

        Raises:
            OSError: if the file cannot be opened.
            ValueError: if the file is damaged or does not hold a linear program. The message names the cause.

        See Also:
            - `oracles.Oracle.complete`: fills in the file's costs for the variables that are not predicted.
        """
        file, stated = read_program(path)
        program = LinearProgram(
            **stated,
            sense=sense or file.sense,
            progress=progress,
            time_limit=time_limit,
            strict=strict,
            nonnegative=nonnegative,
        )
        program.variable_names = list(file.positions)
        return program

    @property
    def stated_objective(self) -> Tensor | None:
        return self.objective if isinstance(self.objective, Tensor) else None

    @property
    def unproven(self) -> int:
        """The number of this object's searches for integers that ran out of time, with `strict=False`."""
        cache = self.cache.copy()  # Other threads may add to it meanwhile.
        programs = [program for key, program in cache.items() if key[0] == "program"]
        return sum(solver.unproven for solver, _ in programs if isinstance(solver, IntegerSolver))

    def recall(self, costs: np.ndarray) -> np.ndarray:
        dim = costs.shape[1]
        solver, columns = self._program(dim)
        if not isinstance(solver, LinearSolver):
            return super().recall(costs)
        return solver.known_vertices.recall(_padded(costs, columns))[:, :dim]

    def solve_scaled(self, costs: np.ndarray) -> np.ndarray:
        dim = costs.shape[1]
        solver, columns = self._program(dim)
        points = solver.solve(_padded(costs, columns))
        if isinstance(solver, LinearSolver):
            solver.known_vertices.note(points)
        return points[:, :dim]

    def improving_rays(self, costs: Tensor) -> Tensor:
        dim = costs.shape[1]
        solver, columns = self._program(dim)
        rays = solver.improving_rays(_padded(to_numpy(costs), columns))
        return torch.from_numpy(rays[:, :dim]).to(costs.device)

    def work(self, dim: int) -> float:
        overhead = 5_000_000 if self.integrality.any() else 50_000
        return overhead + 500 * len(self.coefficients)

    def widest_span(self, dim: int) -> float:
        solver, _ = self._program(dim)
        is_large_lp = isinstance(solver, LinearSolver) and solver.is_large
        return _SPAN_OF_LARGE_LP if is_large_lp else super().widest_span(dim)

    def relaxation(self, dim: int) -> Polytope:
        polytope, _ = self._feasible_set(dim)
        return polytope

    def _set_objective(self, known_costs: np.ndarray | None) -> None:
        """Keep any known costs as `objective`, outside the state dict, which therefore fits a program without them."""
        if known_costs is not None:
            self._register_protected("objective", torch.from_numpy(known_costs), saved=False)

    def _check_problem_tensors(self) -> None:
        as_finite(self.coefficients, "coefficients")
        for name, limits in (("row_limits", self.row_limits), ("bounds", self.bounds)):
            if not (limits[:, 0] <= limits[:, 1]).all():
                raise ValueError(f"{name} must be pairs of a lower and an upper limit, without NaN")
        arguments.integrality_from(self.integrality)
        objective = self.stated_objective
        if objective is not None and as_finite(objective, "objective").shape != (self.dim,):
            raise ValueError(f"objective must have shape ({self.dim},), got {tuple(objective.shape)}")

        shape = (len(self.row_limits), self._variable_count or 1)
        for index, size in zip(self.positions, shape, strict=True):
            if ((index < 0) | (index >= size)).any():
                raise ValueError("positions must lie within the matrix")

    def _is_reordered_in(self, other: Self) -> bool:
        if not self.variable_names:
            return False
        own = self._columns()
        others = other._columns()
        return own != others and sorted(own) == sorted(others)

    def _columns(self) -> list[list[Any]]:
        """Return all that the constraints say about each variable."""
        count = self._variable_count or 1
        kinds = zip(self.bounds.expand(count, 2).tolist(), self.integrality.expand(count).tolist(), strict=True)
        columns = [[kind] for kind in kinds]
        for row, column, coefficient in sorted(zip(*self.positions.tolist(), self.coefficients.tolist(), strict=True)):
            columns[column].append((row, coefficient))
        return columns

    def _feasible_set(self, dim: int) -> tuple[Polytope, np.ndarray]:
        from scipy.sparse import csr_array

        # A program without a matrix may take any number of variables.
        column_count = self._variable_count or dim
        rows, columns = to_numpy(self.positions)
        matrix = csr_array((to_numpy(self.coefficients), (rows, columns)), shape=(len(self.row_limits), column_count))

        row_lower, row_upper = arguments.split_limits(self.row_limits)
        lower, upper = arguments.split_limits(self.bounds.expand(column_count, 2))
        polytope = Polytope(dim, arguments.without_round_off(matrix), row_lower, row_upper, lower, upper)
        codes = to_numpy(self.integrality.expand(column_count))
        return arguments.with_switches(polytope, codes)

    def _program(self, dim: int) -> tuple[Solver, int]:
        """Return the solver for cost vectors of length `dim`, and its number of columns. It is built only once."""
        key = ("program", dim)
        if key not in self.cache:
            self.cache.setdefault(key, self._new_program(dim))  # Another thread may have stored one meanwhile.
        return self.cache[key]

    def _new_program(self, dim: int) -> tuple[Solver, int]:
        polytope, is_integer = self._feasible_set(dim)
        columns = len(is_integer)
        if is_integer.any():
            return IntegerSolver(polytope, is_integer, self._rounding, self._time_limit), columns

        usual_cost = None  # A large program starts each solve from the optimum of this cost.
        objective = self.stated_objective
        if objective is not None and objective.any():
            usual_cost = _padded(to_numpy(self.as_costs(objective))[None], columns)[0]
        return feasible_solver(polytope, self._rounding, usual_cost=usual_cost), columns


def _padded(costs: np.ndarray, columns: int) -> np.ndarray:
    """Return the costs (n, d) widened to (n, columns), with a cost of zero for each auxiliary variable."""
    auxiliary_count = columns - costs.shape[1]
    return np.pad(costs, ((0, 0), (0, auxiliary_count))) if auxiliary_count else costs
