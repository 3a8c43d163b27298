"""A feasible set in the form that linear solvers take."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Polytope:
    """The points `v[:dim]` with `row_lower ≤ matrix @ v ≤ row_upper` and `lower ≤ v ≤ upper`.

    `matrix` is a SciPy sparse array. Columns past `dim` are auxiliary variables that carry no cost.
    Bounds are float64 arrays, infinite where there is none.
    """

    dim: int
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def in_unit_cube(matrix: Any, row_lower: Any, row_upper: Any) -> "Polytope":
        """The points of [0, 1]^d with `row_lower ≤ matrix @ v ≤ row_upper`."""
        from scipy.sparse import csr_array

        matrix = csr_array(matrix, dtype=np.float64)
        rows, dim = matrix.shape
        low, high = np.full(rows, row_lower, np.float64), np.full(rows, row_upper, np.float64)
        return Polytope(dim, matrix, low, high, np.zeros(dim), np.ones(dim))
