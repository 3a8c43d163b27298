"""The contents of a program's file, in a form that the readers of both formats fill in."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torch_dfot.oracles.base import Sense
from torch_dfot.oracles.programs.arguments import CONTINUOUS, INFINITE_LIMIT, INTEGER, SEMI_CONTINUOUS, SEMI_INTEGER

# A coefficient below this is the round-off of a zero, as cos(π/2) is.
_ROUND_OFF = 1e-15

QUADRATIC_OBJECTIVE = "its objective is quadratic, and must be linear"
QUADRATIC_CONSTRAINTS = "it has quadratic constraints or cones; state those with oracles.Cvxpy"
SPECIAL_ORDERED_SETS = "SOS not supported; state the sets with binary variables"
INDICATORS = "indicator constraints are not supported; state them with a big M"
SEVERAL_OBJECTIVES = "it has several objectives, and must have one"


@dataclass(slots=True)
class Variable:
    """One column of the program."""

    position: int
    cost: float = 0.0
    lower: float = 0.0
    upper: float = math.inf
    is_integer: bool = False
    is_binary: bool = False
    may_be_zero: bool = False  # It is semi-continuous or semi-integer: zero is allowed besides its bounds.

    @property
    def integrality(self) -> int:
        """Return SciPy's code for this kind of variable."""
        if self.may_be_zero:
            return SEMI_INTEGER if self.is_integer else SEMI_CONTINUOUS
        return INTEGER if self.is_integer else CONTINUOUS


@dataclass(slots=True)
class Row:
    """One constraint. `terms` maps the variables' positions to their coefficients."""

    terms: dict[int, float] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf


@dataclass
class ProgramFile:
    """The program that a file states. Its variables are in order of first appearance."""

    sense: Sense = "min"
    variables: dict[str, Variable] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)

    def variable(self, name: str) -> Variable:
        """Return the variable of this name, after adding it if it is new."""
        if name not in self.variables:
            self.variables[name] = Variable(position=len(self.variables))
        return self.variables[name]

    def finish(self) -> None:
        """Hold binary variables to 0 and 1 whatever their bounds, and refuse limits that no number can meet."""
        if not self.variables:
            raise ValueError("it has no variables")
        for name, variable in self.variables.items():
            if variable.is_binary:
                variable.is_integer = True
                variable.lower = max(variable.lower, 0.0)
                variable.upper = min(variable.upper, 1.0)
            if _is_empty(variable):
                bounds = f"[{variable.lower:g}, {variable.upper:g}]"
                advice = "; a lower bound is 0 unless the file states another" if variable.lower == 0 else ""
                raise ValueError(f"no number lies within the bounds of {name!r}, {bounds}{advice}")
        for number, row in enumerate(self.rows, 1):
            if _is_empty(row):
                raise ValueError(f"no number meets its constraint {number}, whose right-hand side is infinite")

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that state the program for `LinearProgram`.

        A row with two different limits becomes two inequalities.
        """
        from scipy import sparse

        matrix = self._matrix()
        lower = np.array([row.lower for row in self.rows])
        upper = np.array([row.upper for row in self.rows])
        is_equality = lower == upper
        has_upper = np.isfinite(upper) & ~is_equality
        has_lower = np.isfinite(lower) & ~is_equality

        variables = self.variables.values()
        integrality = [variable.integrality for variable in variables]
        all_continuous = all(code == CONTINUOUS for code in integrality)
        return {
            "A_ub": sparse.vstack([matrix[has_upper], -matrix[has_lower]]),
            "b_ub": np.r_[upper[has_upper], -lower[has_lower]],
            "A_eq": matrix[is_equality],
            "b_eq": upper[is_equality],
            "bounds": np.array([(variable.lower, variable.upper) for variable in variables]),
            "integrality": None if all_continuous else integrality,
            "objective": [variable.cost for variable in variables],
        }

    def _matrix(self) -> Any:
        """Return the coefficients as a sparse array (rows, variables), without those that are only round-off."""
        from scipy import sparse

        coefficients = np.array([value for row in self.rows for value in row.terms.values()])
        coefficients[np.abs(coefficients) < _ROUND_OFF] = 0.0
        positions = np.array([position for row in self.rows for position in row.terms], np.int64)
        row_starts = np.cumsum([0] + [len(row.terms) for row in self.rows])

        matrix = sparse.csr_array((coefficients, positions, row_starts), shape=(len(self.rows), len(self.variables)))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix


def _is_empty(limited: Variable | Row) -> bool:
    return not limited.lower <= limited.upper or limited.lower == math.inf or limited.upper == -math.inf


def as_limit(number: float) -> float:
    """Return a bound or a right-hand side as it is, or as an infinity if it is large enough to stand for no limit."""
    return number if abs(number) < INFINITE_LIMIT else math.copysign(math.inf, number)
