"""The linear assignment problem, which matches each row of a cost matrix to a column of its own."""

import numpy as np

from torch_dfot.oracles.base import Oracle, Sense, on_arrays
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.device_kernels import CudaForm
from torch_dfot.solvers.matching.dispatch import LARGEST_ASSIGNMENT


class Assignment(Oracle):
    """Gives each of `n` workers a different job, at the least total cost.

    With `C[i, j]` the cost of giving job j to worker i, it solves

        minimise    Σᵢⱼ C[i, j]·W[i, j]
        subject to  Σⱼ W[i, j] = 1  for each worker i
                    Σᵢ W[i, j] ≤ 1  for each job j
                    W[i, j] ∈ {0, 1}

    by SciPy's `linear_sum_assignment`. A cost vector is the matrix C, flattened row by row, so `d = n·columns`. A
    decision is W, flattened in the same way: entry `i·columns + j` is 1 if worker i gets job j.

    Args:
        n: the number of workers, which are the rows of the cost matrix.
        sense: "min" for the least total cost, or "max" for the greatest total reward.
        columns: the number of jobs, at least `n`. The default is `n`.

    Raises:
        ValueError: if `n` or `columns` is not a positive integer, if `columns` is less than `n`, or if `sense` is
            neither "min" nor "max".

    Examples:
        >>> Assignment(2, columns=3)([[4.0, 1.0, 9.0, 2.0, 3.0, 9.0]])
        tensor([[0., 1., 0., 1., 0., 0.]])

    See Also:
        - `oracles.Ranking`: the special case in which a reward is an item's value times a place's weight.
    """

    _problem_fields = ("n",)
    _unchangeable_fields = ("n",)
    _integer_columns = slice(None)

    def __init__(self, n: int, sense: Sense = "min", *, columns: int | None = None) -> None:
        rows = as_count(n, "n")
        jobs = rows if columns is None else as_count(columns, "columns")
        if jobs < rows:
            raise ValueError(
                f"columns must be at least n={rows}, so that every row gets one, got {jobs}; "
                "transpose the cost matrices, and swap the two"
            )
        super().__init__(sense, rows * jobs)
        self.n = rows

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        from scipy.optimize import linear_sum_assignment

        matrices = costs.reshape(len(costs), self.n, -1)
        job_of_worker = np.array([linear_sum_assignment(matrix)[1] for matrix in matrices])
        one_hot = np.eye(matrices.shape[2])[job_of_worker]
        return one_hot.reshape(costs.shape)

    def _cuda_form(self, dim: int) -> CudaForm | None:
        is_small = dim // self.n <= LARGEST_ASSIGNMENT
        return CudaForm("solvers.matching.cuda:assign_as_scipy", self.n) if is_small else None

    def relaxation(self, dim: int) -> Polytope:
        """Return the matrices whose rows sum to 1 and whose columns sum to at most 1. The vertices are matchings."""
        from scipy import sparse

        rows = self.n
        columns = dim // self.n
        row_sums = sparse.kron(sparse.eye_array(rows), np.ones((1, columns)))
        column_sums = sparse.kron(np.ones((1, rows)), sparse.eye_array(columns))

        # With as many jobs as workers, every job is taken.
        least_column_sum = 1.0 if rows == columns else -np.inf
        lower = np.r_[np.ones(rows), np.full(columns, least_column_sum)]
        return Polytope.in_unit_cube(sparse.vstack([row_sums, column_sums]), lower, 1.0)
