"""What a program's file says, in either format."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torch_dfot.oracles.base import Sense
from torch_dfot.oracles.programs.arguments import ENDLESS, INTEGER, SEMI_CONTINUOUS

# A coefficient below this is the round-off of a zero, as cos(π/2) is.
_ROUND_OFF = 1e-15


@dataclass
class Variable:
    """One column of the program."""

    position: int
    cost: float = 0.0
    lower: float = 0.0
    upper: float = math.inf
    is_integer: bool = False
    may_be_zero: bool = False  # Whether it is semi-continuous, so that zero is allowed besides its bounds.


@dataclass
class Row:
    """One constraint. `terms` maps the variables' positions to their coefficients."""

    terms: dict[int, float] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf


@dataclass
class ProgramFile:
    """A reader fills this in. The variables are in order of first appearance."""

    sense: Sense = "min"
    variables: dict[str, Variable] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """Those of the variables."""
        return list(self.variables)

    def variable(self, name: str) -> Variable:
        """The variable of this name, which is added if it is new."""
        if name not in self.variables:
            self.variables[name] = Variable(len(self.variables))
        return self.variables[name]

    def arguments(self) -> dict[str, Any]:
        """Those of `LinearProgram`. A ranged row becomes two inequalities."""
        from scipy import sparse

        matrix = self._matrix()
        lower = np.array([row.lower for row in self.rows])
        upper = np.array([row.upper for row in self.rows])
        is_equality = lower == upper
        has_upper = np.isfinite(upper) & ~is_equality
        has_lower = np.isfinite(lower) & ~is_equality
        variables = self.variables.values()
        integrality = [INTEGER * own.is_integer + SEMI_CONTINUOUS * own.may_be_zero for own in variables]
        return {
            "A_ub": sparse.vstack([matrix[has_upper], -matrix[has_lower]]),
            "b_ub": np.r_[upper[has_upper], -lower[has_lower]],
            "A_eq": matrix[is_equality],
            "b_eq": upper[is_equality],
            "bounds": np.array([(own.lower, own.upper) for own in variables]),
            "integrality": integrality if any(integrality) else None,
            "objective": [own.cost for own in variables],
        }

    def _matrix(self) -> Any:
        from scipy import sparse

        coefficients = np.array([value for row in self.rows for value in row.terms.values()])
        coefficients[np.abs(coefficients) < _ROUND_OFF] = 0.0
        positions = np.array([position for row in self.rows for position in row.terms], np.int64)
        starts = np.cumsum([0, *(len(row.terms) for row in self.rows)])
        matrix = sparse.csr_array((coefficients, positions, starts), (len(self.rows), len(self.variables)))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix


def as_limit(number: float) -> float:
    """A bound or a right-hand side, which is infinite if it stands for no limit."""
    return number if abs(number) < ENDLESS else math.copysign(math.inf, number)
