"""Spanning trees, by the greedy algorithm of Kruskal (1956)."""

from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torch_dfot.oracles.base import Oracle, Sense, on_arrays
from torch_dfot.oracles.graphs.edges import EdgeList, read_edges
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.kernels import kernel, run_in_chunks


class SpanningTree(Oracle):
    """Chooses the cheapest set of edges that connects all nodes without a cycle.

    For a cost vector c, it solves

        minimise Σₑ c[e]·w[e]  over the spanning trees w of the graph

    where `c[e]` is the cost of edge e, and `w[e]` is 1 if the tree has that edge and 0 otherwise. The edges are in the
    order of the list, or of `graph.edges` for a networkx graph. Costs may be negative.

    Kruskal's algorithm tries the edges from the cheapest up, and keeps each that closes no cycle. Of two edges with the
    same cost, it tries the earlier first.

    Args:
        edges: the d edges, whose direction is ignored. They may be pairs of nodes, (d, 2); a multigraph's (u, v, key)
            triples; a data frame with two columns of nodes; or a networkx graph. Nodes are whole numbers, strings or
            tuples.
        sense: "min" for the cheapest tree, or "max" for the tree with the greatest total reward.

    Attributes:
        edges: the two nodes of each edge, (d, 2). Nodes that are not whole numbers are numbered in order of appearance.

    Raises:
        ValueError: if `edges` cannot be read as a graph, if the graph is not connected, or if `sense` is neither "min"
            nor "max".

    Examples:
        >>> SpanningTree([[0, 1], [1, 2], [0, 2]])([[1.0, 5.0, 2.0]])
        tensor([[1., 0., 1.]])

    References:
        - Kruskal (1956). On the shortest spanning subtree of a graph and the traveling salesman problem. Proceedings
          of the American Mathematical Society 7.

    See Also:
        - `oracles.ShortestPath`: connects only two nodes.
        - `oracles.TravellingSalesman`: connects all nodes by a round trip.
    """

    edges: Tensor
    _unchangeable_fields = ("edges",)

    def __init__(self, edges: Any, sense: Sense = "min") -> None:
        graph = read_edges(edges)
        super().__init__(sense, len(graph.ends))
        self.register_buffer("edges", graph.ends)
        _check_connected(graph)

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        decisions = np.zeros(costs.shape)

        def solve_span(start: int, stop: int) -> None:
            # A stable sort takes several times as long as the default one, so only the rows with a tie get one.
            rows = costs[start:stop]
            orders = np.argsort(rows)
            sorted_rows = np.take_along_axis(rows, orders, 1)
            has_tie = (sorted_rows[:, 1:] == sorted_rows[:, :-1]).any(1)
            orders[has_tie] = np.argsort(rows[has_tie], kind="stable")
            _kruskal(orders, self._ends, decisions[start:stop])

        run_in_chunks(solve_span, len(costs), 20 * costs.shape[1])
        return decisions

    def relaxation(self, dim: int) -> Polytope:
        """Return a loose relaxation: one edge fewer than there are nodes, and at least one edge at each node.

        The exact convex hull of the trees has exponentially many rows.
        """
        from scipy import sparse

        ends = self._ends
        node_count = ends.max() + 1
        tree_size = node_count - 1

        # An edge from a node to itself adds nothing to that node's degree.
        joins_two_nodes = (ends[:, 0] != ends[:, 1]).astype(np.float64)
        degrees = sparse.coo_array((joins_two_nodes.repeat(2), (ends.ravel(), np.arange(dim).repeat(2))))
        least_degree = min(tree_size, 1)

        matrix = sparse.vstack([degrees, np.ones((1, dim))])
        lower = np.r_[np.full(node_count, least_degree), tree_size]
        upper = np.r_[np.full(node_count, np.inf), tree_size]
        return Polytope.in_unit_cube(matrix, lower, upper)

    def _check_problem_tensors(self) -> None:
        _check_connected(read_edges(self.edges))

    @cached_property
    def _ends(self) -> np.ndarray:
        """Return the two nodes of each edge, (d, 2), with the nodes numbered from 0."""
        _, numbers = np.unique(to_numpy(self.edges).ravel(), return_inverse=True)
        return numbers.reshape(-1, 2)


def _check_connected(graph: EdgeList) -> None:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    node_of_id = {node_id: node for node, node_id in graph.ids.items()}
    ids = sorted(node_of_id)
    ends = np.searchsorted(ids, to_numpy(graph.ends))
    adjacency = coo_array((np.ones(len(ends)), ends.T), shape=(len(ids), len(ids)))

    part_count, part = connected_components(adjacency, directed=False)
    if part_count > 1:
        first_outside = (part != part[0]).argmax()
        raise ValueError(
            f"edges must connect all nodes, but they fall into {part_count} parts: "
            f"no path joins {node_of_id[ids[0]]!r} and {node_of_id[ids[first_outside]]!r}"
        )


@kernel
def _kruskal(orders: np.ndarray, ends: np.ndarray, decisions: np.ndarray) -> None:
    """For each row, try the edges in its order, and mark in `decisions` those that join two components."""
    # The components are a union-find forest, in which a root is its own parent.
    parent = np.empty(ends.max() + 1, np.int64)
    for i in range(len(orders)):
        for node in range(len(parent)):
            parent[node] = node
        for edge in orders[i]:
            first = _root(parent, ends[edge, 0])
            second = _root(parent, ends[edge, 1])
            if first != second:
                parent[first] = second
                decisions[i, edge] = 1.0


@kernel
def _root(parent: np.ndarray, node: int) -> int:
    """Return the root of a node's component. The path there is halved on the way, which keeps later searches short."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
