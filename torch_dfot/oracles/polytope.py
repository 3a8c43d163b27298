"""A feasible set in the form that linear solvers take."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Polytope:
    """A feasible set that is given by linear constraints. It holds the points `v[:dim]` for which

        row_lower ≤ matrix @ v ≤ row_upper  and  lower ≤ v ≤ upper

    `matrix` is a SciPy sparse array. Its columns past `dim` are auxiliary variables, which carry no cost. The four
    limits are float64 arrays, with an infinite entry where there is no limit.
    """

    dim: int
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def has_free_variables(self) -> bool:
        return bool((np.isinf(self.lower) & np.isinf(self.upper)).any())

    @staticmethod
    def in_unit_cube(matrix: Any, row_lower: Any, row_upper: Any) -> "Polytope":
        """Return the points v of [0, 1]ᵈ with `row_lower ≤ matrix @ v ≤ row_upper`. A scalar limit serves all rows."""
        from scipy.sparse import csr_array

        matrix = csr_array(matrix, dtype=np.float64)
        rows, dim = matrix.shape
        row_lower = np.full(rows, row_lower, np.float64)
        row_upper = np.full(rows, row_upper, np.float64)
        return Polytope(dim, matrix, row_lower, row_upper, lower=np.zeros(dim), upper=np.ones(dim))

    def mapped(self, matrix: Any, offset: np.ndarray | float = 0.0) -> "Polytope":
        """Return the image of this polytope under the map `w = matrix @ v + offset`.

        The new variables are w, which has no bounds of its own, followed by v, which becomes auxiliary. The new rows
        are the equalities `w − matrix @ v = offset`, followed by this polytope's rows.
        """
        from scipy import sparse

        dim = matrix.shape[0]
        offsets = np.full(dim, offset, np.float64)
        no_bound = np.full(dim, np.inf)
        linking_rows = [sparse.eye_array(dim), -matrix]
        original_rows = [None, sparse.csr_array(self.matrix)]
        return Polytope(
            dim=dim,
            matrix=sparse.block_array([linking_rows, original_rows], format="csr"),
            row_lower=np.r_[offsets, self.row_lower],
            row_upper=np.r_[offsets, self.row_upper],
            lower=np.r_[-no_bound, self.lower],
            upper=np.r_[no_bound, self.upper],
        )
