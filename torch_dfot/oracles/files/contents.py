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


@dataclass
class ProgramFile:
    """The program that a file states. It holds no object for each variable, as those would slow a large file down."""

    sense: Sense = "min"
    positions: dict[str, int] = field(default_factory=dict)  # The variables, in order of first appearance.
    costs: dict[int, float] = field(default_factory=dict)  # The objective's coefficients, by position.
    lower: dict[str, float] = field(default_factory=dict)  # Any other lower bound is 0.
    upper: dict[str, float] = field(default_factory=dict)  # Any other upper bound is infinite.
    integers: set[str] = field(default_factory=set)
    binaries: set[str] = field(default_factory=set)  # These are 0 or 1, whatever their bounds.
    semis: set[str] = field(default_factory=set)  # These may be zero besides their bounds.
    # Each constraint has its coefficients by position, its lower limit and its upper one.
    rows: list[tuple[dict[int, float], float, float]] = field(default_factory=list)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `LinearProgram`, and refuse limits that no number can meet."""
        from scipy import sparse

        names = list(self.positions)
        if not names:
            raise ValueError("it has no variables")
        is_binary = np.array([name in self.binaries for name in names])
        is_integer = np.array([name in self.integers for name in names]) | is_binary
        is_semi = np.array([name in self.semis for name in names])
        codes = np.where(is_integer, INTEGER, CONTINUOUS)
        codes[is_semi] = np.where(is_integer[is_semi], SEMI_INTEGER, SEMI_CONTINUOUS)

        bounds = np.c_[[self.lower.get(name, 0.0) for name in names], [self.upper.get(name, np.inf) for name in names]]
        bounds[is_binary] = bounds[is_binary].clip([0, -np.inf], [np.inf, 1])
        if (position := _first_empty_range(*bounds.T)) is not None:
            low, high = bounds[position]
            advice = "; a lower bound is 0 unless the file states another" if low == 0 else ""
            raise ValueError(f"no number lies within the bounds of {names[position]!r}, [{low:g}, {high:g}]{advice}")

        coefficients = np.array([value for terms, _, _ in self.rows for value in terms.values()])
        coefficients[np.abs(coefficients) < _ROUND_OFF] = 0.0
        columns = np.array([position for terms, _, _ in self.rows for position in terms], np.int64)
        row_starts = np.cumsum([0] + [len(terms) for terms, _, _ in self.rows])
        matrix = sparse.csr_array((coefficients, columns, row_starts), shape=(len(self.rows), len(names)))
        matrix.eliminate_zeros()
        matrix.sort_indices()

        # A row with two different limits becomes two inequalities.
        lower = np.array([limit for _, limit, _ in self.rows])
        upper = np.array([limit for _, _, limit in self.rows])
        if (row := _first_empty_range(lower, upper)) is not None:
            raise ValueError(f"no number meets its constraint {row + 1}, whose right-hand side is infinite")
        is_equality = lower == upper
        has_upper = np.isfinite(upper) & ~is_equality
        has_lower = np.isfinite(lower) & ~is_equality
        return {
            "A_ub": sparse.vstack([matrix[has_upper], -matrix[has_lower]]),
            "b_ub": np.r_[upper[has_upper], -lower[has_lower]],
            "A_eq": matrix[is_equality],
            "b_eq": upper[is_equality],
            "bounds": bounds,
            "integrality": codes.tolist() if codes.any() else None,
            "objective": [self.costs.get(position, 0.0) for position in range(len(names))],
        }


def _first_empty_range(lower: np.ndarray, upper: np.ndarray) -> int | None:
    is_empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    return int(is_empty.argmax()) if is_empty.any() else None


def as_limit(number: float) -> float:
    """Return a bound or a right-hand side as it is, or as an infinity if it is large enough to stand for no limit."""
    return number if abs(number) < INFINITE_LIMIT else math.copysign(math.inf, number)
