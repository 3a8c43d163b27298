"""A convex set in the form that conic solvers take, and the units that suit them."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torch_dfot.runtime.arithmetic import divide_or_zero

# These are Clarabel's names for the cones that need special treatment.
EQUALITIES = "ZeroConeT"
INEQUALITIES = "NonnegativeConeT"
SECOND_ORDER = "SecondOrderConeT"


class Cone(NamedTuple):
    """A cone in which a run of consecutive rows must lie."""

    rows: int  # The number of those rows.
    kind: str  # The name of Clarabel's class for the cone.
    arguments: tuple[Any, ...]  # The arguments of that class.


@dataclass(frozen=True)
class ConicSet:
    """The points `v[:dim]` for which `limits − matrix @ v` lies in the cones, which take its rows in order.

    `matrix` is a SciPy sparse array. Columns past `dim` are auxiliary variables that carry no cost.
    """

    dim: int
    matrix: Any
    limits: np.ndarray
    cones: tuple[Cone, ...]

    @cached_property
    def row_kinds(self) -> np.ndarray:
        """Return the kind of each row's cone, (rows,)."""
        kinds = [cone.kind for cone in self.cones]
        row_counts = [cone.rows for cone in self.cones]
        return np.repeat(kinds, row_counts)

    @cached_property
    def constraint_edges(self) -> np.ndarray:
        """Return the first row of each constraint, followed by the number of rows.

        Each linear row is a constraint by itself. Any other cone is one constraint as a whole.
        """
        cone_edges = np.cumsum([0] + [cone.rows for cone in self.cones])
        linear_rows = np.flatnonzero(np.isin(self.row_kinds, (EQUALITIES, INEQUALITIES)))
        return np.union1d(cone_edges, linear_rows)

    def balanced(self, sizes: np.ndarray) -> "ConicSet":
        """Return the same set with numbers near 1, given the usual size of each variable, (columns,).

        The decisions of the new set are counted in units of those sizes.
        """
        from scipy import sparse

        conic_set = self._with_balanced_squares(sizes)

        # A variable's unit is its usual size. But an auxiliary one may be 0 at the points that were seen. So its unit
        # is at least the size at which its term equals the decision's terms and the limit together, in some row.
        abs_matrix = abs(conic_set.matrix)
        other_terms = abs_matrix[:, : self.dim] @ sizes[: self.dim] + np.abs(conic_set.limits)
        relative_coefficients = sparse.diags_array(divide_or_zero(1.0, other_terms)) @ abs_matrix
        units = np.maximum(sizes, divide_or_zero(1.0, _largest_entries(relative_coefficients, axis=0)))
        units[: self.dim] = sizes[: self.dim]
        units[units == 0] = 1.0
        matrix = conic_set.matrix @ sparse.diags_array(units)

        # All rows of a constraint share one factor, or they would describe another cone.
        largest_of_row = np.maximum(_largest_entries(abs(matrix), axis=1), np.abs(conic_set.limits))
        largest_of_constraint = np.maximum.reduceat(largest_of_row, self.constraint_edges[:-1])
        constraint_factors = 1 / np.where(largest_of_constraint > 0, largest_of_constraint, 1.0)
        row_factors = np.repeat(constraint_factors, np.diff(self.constraint_edges))
        return replace(self, matrix=sparse.diags_array(row_factors) @ matrix, limits=row_factors * conic_set.limits)

    def _with_balanced_squares(self, sizes: np.ndarray) -> "ConicSet":
        """Return the same set, with each cone that limits a sum of squares rescaled to the size of what is squared.

        cvxpy writes `‖r‖² ≤ t` as `‖(1 − t, 2r)‖ ≤ 1 + t`, which loses digits unless r is near 1. The sum u and the
        difference v of such a cone's first two rows have `u·v ≥ ‖2r‖²`. So u, which is a constant, can be brought to
        the size of r, if v is divided by the same factor.
        """
        from scipy import sparse

        matrix = self.matrix.tocsr()
        row_sizes = abs(matrix) @ sizes + np.abs(self.limits)
        # This matrix turns two rows into their sum and their difference. A second use turns them back, and doubles
        # them. It is applied before and after the factors, and not multiplied out with them, so that no digit is lost.
        sum_and_difference = sparse.eye_array(len(row_sizes), format="lil")
        factors = np.ones(len(row_sizes))
        for first, end in itertools.pairwise(self.constraint_edges.tolist()):
            if self.row_kinds[first] != SECOND_ORDER or end - first < 3:
                continue
            first_row = matrix[[first]]
            second_row = matrix[[first + 1]]
            variables_cancel = first_row.nnz > 0 and (first_row + second_row).count_nonzero() == 0
            constant_sum = self.limits[first] + self.limits[first + 1]
            size_of_r = row_sizes[first + 2 : end].max()
            if variables_cancel and constant_sum > 0 and size_of_r > 0:
                sum_and_difference[first : first + 2, first : first + 2] = [[1, 1], [1, -1]]
                factors[first] = size_of_r / constant_sum / 2
                factors[first + 1] = constant_sum / size_of_r / 2

        sum_and_difference = sum_and_difference.tocsr()
        scaled_matrix = sparse.diags_array(factors) @ (sum_and_difference @ matrix)
        scaled_limits = factors * (sum_and_difference @ self.limits)
        return replace(self, matrix=sum_and_difference @ scaled_matrix, limits=sum_and_difference @ scaled_limits)


def _largest_entries(matrix: Any, axis: int) -> np.ndarray:
    return matrix.max(axis=axis).toarray().ravel()
