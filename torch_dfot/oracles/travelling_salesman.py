"""Shortest round trips through all nodes."""

import numpy as np
from torch import Tensor

from torch_dfot.errors import TooLargeError
from torch_dfot.oracles.base import Oracle, Sense, on_arrays
from torch_dfot.oracles.graphs.tour_search import UNSOLVED, search_tours
from torch_dfot.oracles.graphs.tour_table import tabulate_tour
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.kernels import run_in_chunks, run_interruptibly

# A search's budget is counted in steps. A step takes a nanosecond or two, and one lower bound (a 1-tree) takes n².
# Every cost vector first gets this budget. Nearly every tour of 20 nodes needs far less.
_FEW_STEPS = 5 * 10**7
# A hard tour gets this second budget, if it has too many nodes for dynamic programming.
_MOST_STEPS = 2 * 10**10
# Up to this many nodes, a hard tour is left to dynamic programming, which then takes 350 MB and a few seconds.
_MOST_TABULATED_NODES = 22


class TravellingSalesman(Oracle):
    """Chooses the shortest round trip through `n` nodes, exactly.

    For a cost vector c, it solves the symmetric travelling salesman problem

        minimise Σₑ c[e]·w[e]  over the tours w that visit each node once

    There is an edge e for each pair of nodes i < j, so `d = n·(n − 1)/2`. The pairs are in the order of
    `itertools.combinations` and of SciPy's `pdist`. `c[e]` is the cost of edge e in either direction, and `w[e]` is 1
    if the tour uses it and 0 otherwise. Costs may be negative, and need not be distances.

    The method is branch and bound. It is quick up to 20 nodes, and usually well beyond. With up to 22 nodes, a tour
    that it cannot prove the shortest is found by dynamic programming, which takes 0.2 s at 20 nodes.

    Args:
        n: the number of nodes, at least 3.
        sense: "min" for the shortest tour, or "max" for the longest.

    Raises:
        ValueError: if `n` is not an integer of at least 3, or `sense` is neither "min" nor "max".
        TooLargeError: from a call with more than 22 nodes, if a tour is still not proven the shortest after about a
            minute. Also if dynamic programming is needed, and its table of up to 350 MB does not fit in memory.

    Examples:
        >>> import torch
        >>> corners = torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
        >>> TravellingSalesman(4)(torch.pdist(corners))
        tensor([1., 0., 1., 1., 0., 1.])

    References:
        - Held and Karp (1971). The traveling-salesman problem and minimum spanning trees: part II. Mathematical
          Programming 1.
        - Held and Karp (1962). A dynamic programming approach to sequencing problems. Journal of the Society for
          Industrial and Applied Mathematics 10.

    See Also:
        - `oracles.Function`: wraps a dedicated solver, for larger problems.
    """

    _unchangeable_fields = ("n",)

    def __init__(self, n: int, sense: Sense = "min") -> None:
        size = as_count(n, "n", 3)
        super().__init__(sense, size * (size - 1) // 2)
        self.n = size

    def check_dim(self, costs: Tensor, name: str) -> None:
        holds_whole_matrices = costs.shape[-2:] == (self.n, self.n) or costs.shape[-1:] == (self.n**2,)
        if costs.shape[-1:] != (self.dim,) and holds_whole_matrices:
            raise ValueError(
                f"{name} must have shape (..., {self.dim}), got {tuple(costs.shape)}: keep each matrix's entries above "
                f"the diagonal, as in `matrices[..., *torch.triu_indices({self.n}, {self.n}, 1)]`"
            )
        super().check_dim(costs, name)

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        n = self.n
        first, second = np.triu_indices(n, 1)
        item_of_edge = np.zeros((n, n), np.int64)  # Each edge's position in a cost vector.
        item_of_edge[first, second] = item_of_edge[second, first] = np.arange(len(first))
        tours = np.empty((len(costs), n, 2), np.int64)  # The two nodes of each edge of each tour.

        def search(start: int, stop: int, steps: int) -> None:
            tables = _cost_tables(costs[start:stop], item_of_edge)
            search_tours(0, stop - start, tables, steps // n**2, tours[start:stop])

        run_in_chunks(search, len(costs), 3 * n**4, _FEW_STEPS)

        # The few rows that the first budget did not finish are solved one at a time.
        for row in np.flatnonzero(tours[:, 0, 0] == UNSOLVED).tolist():
            if n <= _MOST_TABULATED_NODES:
                table = _cost_tables(costs[row, None], item_of_edge)[0]
                tours[row] = tabulate_tour(table)
            else:
                run_interruptibly(_MOST_STEPS, search, row, row + 1, _MOST_STEPS)
            if tours[row, 0, 0] == UNSOLVED:
                raise TooLargeError(
                    f"no tour of cost vector {row} was proven the shortest within {_MOST_STEPS // n**2:,} bounds; "
                    f"with {n} nodes, wrap a dedicated solver in oracles.Function"
                )

        items = item_of_edge[tours[..., 0], tours[..., 1]]
        decisions = np.zeros(costs.shape)
        np.put_along_axis(decisions, items, 1.0, axis=1)
        return decisions

    def relaxation(self, dim: int) -> Polytope:
        """Return a loose relaxation: a degree of two at each node. Barring subtours takes exponentially many rows."""
        from scipy.sparse import coo_array

        nodes = np.ravel(np.triu_indices(self.n, 1))
        edges = np.tile(np.arange(dim), 2)
        degrees = coo_array((np.ones(2 * dim), (nodes, edges)))
        return Polytope.in_unit_cube(degrees, 2.0, 2.0)

    def extra_repr(self) -> str:
        return f"n={self.n}, sense={self.sense!r}"


def _cost_tables(costs: np.ndarray, item_of_edge: np.ndarray) -> np.ndarray:
    """Return each cost vector as a symmetric table, (count, n, n), scaled and shifted to lie between 0 and 2.

    The scale is a power of two, which rounds nothing. Every tour has n edges, so the shift changes no choice.
    """
    _, exponents = np.frexp(np.abs(costs).max(1, keepdims=True))
    scaled = np.ldexp(costs, -exponents)
    shifted = scaled - scaled.min(1, keepdims=True)
    return np.ascontiguousarray(shifted[:, item_of_edge])
