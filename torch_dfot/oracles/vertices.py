"""A polytope given by its vertices."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import ONE_FEASIBLE_SET, Oracle, Sense
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.arrays import Array, from_numpy, to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_finite
from torch_dfot.runtime.device_kernels import CudaForm
from torch_dfot.runtime.distinct import distinct_rows, varying_part
from torch_dfot.runtime.kernels import kernel, run_in_chunks

# The CPU scores this many cost vectors at a time, so that they stay in its first-level cache.
_TILE = 256
_KERNEL = "oracles.vertices_cuda:best_vertex"


class Vertices(Oracle):
    """Chooses the best of K listed decisions.

    For a cost vector c, it solves

        minimise c·w  over the rows w of vertices        (maximise, if sense="max")

    which also gives the optimum over their convex hull. The d coordinates are the columns of `vertices`: `w[i]` is the
    amount of item i in a decision, and `c[i]` is the cost of one unit of it. A tie goes to the row that is listed
    first.

    Args:
        vertices: the decisions to choose from, (K, d).
        sense: "min" if the vectors are costs, or "max" if they are rewards.

    Attributes:
        vertices: the decisions in float64, (K, d).

    Raises:
        ValueError: if `vertices` is not a finite matrix with at least one entry, or `sense` is neither "min" nor "max".

    Examples:
        >>> Vertices([[1, 0], [0, 1], [1, 1]])([[2.0, 1.0], [-1.0, -1.0]])
        tensor([[0., 1.],
                [1., 1.]])

    See Also:
        - `oracles.LinearProgram`: describes a polytope by its constraints, for when it has too many vertices to list.
    """

    vertices: Tensor
    takes_arrays = True
    _unchangeable_fields = ("vertices",)

    def __init__(self, vertices: ArrayLike, sense: Sense = "min") -> None:
        listed = as_finite(vertices, "vertices").detach()
        if listed.ndim != 2 or listed.numel() == 0:
            advice = f"; {ONE_FEASIBLE_SET}" if listed.ndim > 2 else ""
            raise ValueError(f"vertices must have shape (K, d) with K, d ≥ 1, got {tuple(listed.shape)}{advice}")
        super().__init__(sense, listed.shape[1])
        self.register_buffer("vertices", listed.to(torch.float64, copy=True))

    def minimize(self, costs: Tensor) -> Tensor:
        self._follow_changes()
        vertices, index = self.listed_minimizers(costs)
        return vertices.index_select(0, index)

    def listed_minimizers(self, costs: Array) -> tuple[Array, Array]:
        vertices, varying, offsets = self._listed
        if isinstance(costs, np.ndarray):
            return vertices, best_vertex(costs, varying, offsets)

        key = ("listed", costs.device)
        if key not in self.cache:
            with torch.inference_mode(False):  # The cached tensor must also serve later calls outside inference mode.
                self.cache[key] = (from_numpy(vertices, costs.device), CudaForm(_KERNEL, varying, offsets))
        listed, form = self.cache[key]
        return listed, form.solve(costs, lambda rows: best_vertex(rows, varying, offsets))

    @cached_property
    def _listed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the distinct vertices, the same without the columns on which all agree, and offsets of zero."""
        vertices, _ = distinct_rows(self.vertices.cpu())
        return to_numpy(vertices), to_numpy(varying_part(vertices)), np.zeros(len(vertices))

    @property
    def _integer_columns(self) -> slice:  # type: ignore[override]
        return slice(self.dim, None)

    def relaxation(self, dim: int) -> Polytope:
        """Return the convex hull of the vertices V: the points `w = Vᵀλ`, with λ in the simplex."""
        vertices = to_numpy(self.vertices)
        count = len(vertices)
        one = np.ones(1)
        simplex = Polytope(count, np.ones((1, count)), one, one, lower=np.zeros(count), upper=np.full(count, np.inf))
        # The part that all vertices share goes into the rows' limits, and stays out of the matrix.
        common_part = np.clip(0.0, vertices.min(0), vertices.max(0))
        return simplex.mapped((vertices - common_part).T, common_part)

    def _check_problem_tensors(self) -> None:
        as_finite(self.vertices, "vertices")


def best_among(costs: Tensor, decisions: Tensor) -> Tensor:
    """Return, for each of `costs` (n, d), the index of the first of `decisions` (K, d) that costs least."""
    no_offsets = decisions.new_zeros(len(decisions))
    return best_vertex(costs, varying_part(decisions), no_offsets)


def best_vertex(costs: Array, vertices: Array, offsets: Array) -> Array:
    """Return, for each of `costs` (n, d), the first k that minimises `cost·vertices[k] + offsets[k]`."""
    if isinstance(costs, np.ndarray):
        # A matrix product would round a row differently at different places in the batch, and so move ties.
        index = np.empty(len(costs), np.int64)
        run_in_chunks(_scan_vertices, len(index), vertices.size / 4, costs, vertices, offsets, index)
        return index
    form = CudaForm(_KERNEL, vertices.to(costs.device), offsets.to(costs.device))
    return form.solve(costs, lambda rows: best_vertex(rows, to_numpy(vertices), to_numpy(offsets)))


@kernel
def _scan_vertices(
    start: int, stop: int, costs: np.ndarray, vertices: np.ndarray, offsets: np.ndarray, index: np.ndarray
) -> None:
    """Write into `index` the first best vertex of each of the rows `start:stop` of `costs`.

    The rows are copied a tile at a time, and transposed, so that every inner loop runs over rows and is vectorised.
    The coordinates are taken in groups of four, and the last group is padded with zeros.
    """
    d = costs.shape[1]
    last_group = (d - 1) // 4
    tile = np.zeros((last_group + 1, 4, _TILE))
    vertex = np.zeros((last_group + 1, 4))
    flat_tile = tile.reshape(-1, _TILE)
    flat_vertex = vertex.reshape(-1)
    partial = np.zeros(_TILE)  # Each row's score, summed over the groups so far.
    least = np.empty(_TILE)
    best = np.empty(_TILE, np.int64)

    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        rows = costs[first:stop]
        for j in range(size):
            least[j] = np.inf
            best[j] = 0
            for c in range(d):
                flat_tile[c, j] = rows[j, c]

        for k in range(len(vertices)):
            for c in range(d):
                flat_vertex[c] = vertices[k, c]
            for g in range(last_group + 1):
                w0 = vertex[g, 0]
                w1 = vertex[g, 1]
                w2 = vertex[g, 2]
                w3 = vertex[g, 3]
                offset = offsets[k]
                for j in range(size):
                    group_score = w0 * tile[g, 0, j] + w1 * tile[g, 1, j] + w2 * tile[g, 2, j] + w3 * tile[g, 3, j]
                    score = partial[j] + group_score
                    # The last group completes the score, and clears the sum for the next vertex.
                    partial[j] = score if g < last_group else 0.0
                    if g == last_group:
                        total = score + offset
                        best[j] = k if total < least[j] else best[j]
                        least[j] = min(least[j], total)

        for j in range(size):
            index[first + j] = best[j]
