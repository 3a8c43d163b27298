"""A polytope given by its vertices."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_dfot.checks import ArrayLike, as_finite
from torch_dfot.distinct import distinct_rows, varying_part
from torch_dfot.kernels import as_stored, kernel, run_in_chunks, to_numpy
from torch_dfot.oracles.base import Oracle, Sense
from torch_dfot.oracles.polytope import Polytope

_TILE = 256
_BLOCK_ENTRIES = 1 << 24


class Vertices(Oracle):
    """Chooses the best of K listed decisions. A tie goes to the lowest index.

    Args:
        vertices: the decisions, (K, d).
        sense: "min" or "max".

    Example:
        >>> Vertices([[1, 0], [0, 1], [1, 1]])([[2.0, 1.0], [-1.0, -1.0]])
        tensor([[0., 1.],
                [1., 1.]])
    """

    vertices: Tensor

    def __init__(self, vertices: ArrayLike, sense: Sense = "min") -> None:
        listed = as_finite(vertices, "vertices").detach()
        if listed.ndim != 2 or listed.numel() == 0:
            raise ValueError(f"vertices must have shape (K, d) with K, d ≥ 1, got {tuple(listed.shape)}")
        super().__init__(sense, listed.shape[1])
        self.register_buffer("vertices", listed.to(torch.float64, copy=True))

    def minimize(self, costs: Tensor) -> Tensor:
        vertices, index = self.distinct_minimizers(costs)
        return vertices.index_select(0, index)

    def distinct_minimizers(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        vertices, varying = self._distinct
        if costs.device.type != "cpu":
            return vertices.to(costs.device), _best_in_torch(costs, varying.to(costs.device))
        # A matrix product would round a row differently at different places in the batch, and so move ties.
        index = np.empty(len(costs), np.int64)
        work = vertices.numel() / 4
        run_in_chunks(_best_vertex, len(costs), work, as_stored(costs), to_numpy(varying), index)
        return vertices, torch.from_numpy(index)

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False):
            vertices, _ = distinct_rows(self.vertices.cpu())
            return vertices, varying_part(vertices)

    def relaxation(self, dim: int) -> Polytope:
        """The convex hull: w = Vᵀλ, with λ in the simplex."""
        from scipy import sparse

        vertices = to_numpy(self.vertices)
        count = len(vertices)
        matrix = sparse.block_array([[-sparse.eye_array(dim), vertices.T], [None, np.ones((1, count))]])
        rows = np.r_[np.zeros(dim), 1.0]
        lower = np.r_[np.full(dim, -np.inf), np.zeros(count)]
        return Polytope(dim, matrix.tocsr(), rows, rows, lower, np.full(dim + count, np.inf))


def _best_in_torch(costs: Tensor, vertices: Tensor) -> Tensor:
    blocks = costs.split(max(1, _BLOCK_ENTRIES // len(vertices)))
    return torch.cat([(block.double() @ vertices.T).argmin(1) for block in blocks])


@kernel
def _best_vertex(start: int, stop: int, costs: np.ndarray, vertices: np.ndarray, index: np.ndarray) -> None:
    # Tiles are transposed so that every inner loop runs over points and vectorises.
    d = costs.shape[1]
    tile, amounts = np.zeros((d + 3, _TILE)), np.zeros(d + 3)
    score, least, best = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE, np.int64)
    for first in range(start, stop, _TILE):
        size, rows = min(_TILE, stop - first), costs[first:stop]
        for c in range(d):
            for j in range(size):
                tile[c, j] = rows[j, c]
        least[:], best[:] = np.inf, 0
        for k in range(len(vertices)):
            for c in range(d):
                amounts[c] = vertices[k, c]
            for j in range(size):
                score[j] = 0.0
            for c in range(0, d, 4):
                p, q, r, s = amounts[c], amounts[c + 1], amounts[c + 2], amounts[c + 3]
                u, v, w, z = tile[c], tile[c + 1], tile[c + 2], tile[c + 3]
                for j in range(size):
                    score[j] += p * u[j] + q * v[j] + r * w[j] + s * z[j]
            for j in range(size):
                better = score[j] < least[j]
                best[j] = k if better else best[j]
                least[j] = score[j] if better else least[j]
        for j in range(size):
            index[first + j] = best[j]
