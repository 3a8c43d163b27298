"""Shortest paths: in a graph, in a grid of one-way arcs, and across a terrain."""

import itertools
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torch_dfot.oracles.base import Oracle, check_single, on_arrays
from torch_dfot.oracles.graphs.acyclic import AcyclicGraph, acyclic_graph
from torch_dfot.oracles.graphs.edges import read_edges
from torch_dfot.oracles.graphs.network import Network
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.device_kernels import CudaForm


class ShortestPath(Oracle):
    """Chooses the cheapest path from `source` to `target` in a graph.

    For a cost vector c, it solves

        minimise Σₑ c[e]·w[e]  over the paths w from source to target

    where `c[e]` is the cost of edge e, and `w[e]` is 1 if the path uses that edge and 0 otherwise. The edges are in the
    order of the list, or of `graph.edges` for a networkx graph.

    In a directed graph without cycles, costs may be negative. Among equally cheap paths, each node is then left by the
    edge that is listed first. A graph with cycles, such as any undirected one, needs non-negative costs. A model's
    output is then clipped at zero, and a negative observed cost is an error.

    Args:
        edges: the d edges. They may be (tail, head) pairs, (d, 2); a multigraph's (tail, head, key) triples; a data
            frame with two columns of nodes; or a networkx graph. Nodes are whole numbers, strings or tuples.
        source: the node where paths start.
        target: the node where they end.
        directed: False if an edge can be taken either way, at the same cost. By default a list or a frame is directed,
            and a networkx graph is directed if it says so.

    Attributes:
        edges: the tail and the head of each edge, (d, 2). Nodes that are not whole numbers are numbered in order of
            appearance.

    Raises:
        ValueError: if `edges` cannot be read as a graph, if `source` and `target` are the same node or are not in the
            graph, or if no path leads from one to the other.

    Examples:
        >>> edges = [[0, 1], [1, 2], [2, 1], [0, 2]]
        >>> ShortestPath(edges, source=0, target=2)([[1.0, 1.0, 1.0, 3.0]])
        tensor([[1., 1., 0., 0.]])

    References:
        - Dijkstra (1959). A note on two problems in connexion with graphs. Numerische Mathematik 1.

    See Also:
        - `oracles.GridShortestPath`: builds the edges of a grid.
        - `oracles.TerrainPath`: puts the costs on the cells of a map.
    """

    edges: Tensor
    _directed = True
    _problem_fields = ("source", "target", "_directed")
    _unchangeable_fields = ("edges", "source", "target", "rows", "cols")

    def __init__(self, edges: Any, source: Any, target: Any, *, directed: bool | None = None) -> None:
        graph = read_edges(edges)
        super().__init__("min", len(graph.ends))
        self.register_buffer("edges", graph.ends)
        self._directed = bool(graph.directed if directed is None else directed)

        start = _as_node(source, "source")
        end = _as_node(target, "target")
        if start == end:
            raise ValueError(f"source and target must differ, got {start!r} for both")
        unreachable = f"target {end!r} is unreachable from source {start!r} along edges"
        for node in (start, end):
            if node not in graph.ids:
                raise ValueError(f"{unreachable}, which have no node {node!r}")

        self.source = graph.ids[start]
        self.target = graph.ids[end]
        if not self._network.has_a_path:
            raise ValueError(unreachable)

    @cached_property
    def nonnegative(self) -> bool:  # type: ignore[override]
        """Return whether costs must be non-negative, which they must if the graph has a cycle."""
        return isinstance(self._graph, Network)

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        return self._graph.cheapest_paths(costs)

    def _cuda_form(self, dim: int) -> CudaForm | None:
        return self._graph.cuda_form()

    @property
    def _integer_columns(self) -> slice | None:  # type: ignore[override]
        return None if self.nonnegative else slice(None)  # A whole flow may go round a cycle, which no path does.

    def relaxation(self, dim: int) -> Polytope:
        """Return the flows of one unit from the source to the target. Without cycles, the vertices are the paths."""
        return self._network.unit_flows(dim)

    def _check_problem_tensors(self) -> None:
        if not self._network.has_a_path:
            raise ValueError(f"target {self.target} is unreachable from source {self.source} along the loaded edges")

    @cached_property
    def _network(self) -> Network:
        """Return the graph as a network of arcs. An undirected edge becomes two arcs that pay the same cost."""
        arcs = to_numpy(self.edges)
        item = np.arange(len(self.edges))
        if not self._directed:
            arcs = np.r_[arcs, arcs[:, ::-1]]
            item = np.tile(item, 2)
        return Network(arcs, item, self.source, self.target)

    @cached_property
    def _graph(self) -> AcyclicGraph | Network:
        """Return the form of the graph that finds the paths: the faster acyclic one, if the graph has no cycle."""
        acyclic = acyclic_graph(to_numpy(self.edges), self.source, self.target) if self._directed else None
        return self._network if acyclic is None else acyclic


def _as_node(node: Any, name: str) -> Hashable:
    check_single(node, name)
    return node.item() if hasattr(node, "item") else node


class GridShortestPath(ShortestPath):
    """Chooses the cheapest path from the top left to the bottom right of a grid, moving right or down.

    For a cost vector c, it solves

        minimise Σₑ c[e]·w[e]  over the paths w from corner to corner

    where `c[e]` is the cost of arc e, and `w[e]` is 1 if the path uses that arc and 0 otherwise. Costs may be negative.
    Among equally cheap paths, a move to the right comes before a move down.

    There are `d = rows·(cols − 1) + (rows − 1)·cols` arcs, in PyEPO's order: row by row, first a row's arcs to the
    right and then its arcs down. A grid of 2×3 nodes numbers them like this:

        o -0- o -1- o
        2     3     4
        o -5- o -6- o

    Args:
        rows: the number of rows of nodes.
        cols: the number of columns of nodes.

    Raises:
        ValueError: if `rows` or `cols` is not a positive integer, or if both are 1.

    Examples:
        >>> GridShortestPath(2, 2)([[5.0, 1.0, 1.0, 1.0]])
        tensor([[0., 1., 0., 1.]])

    See Also:
        - `oracles.ShortestPath`: takes any graph.
        - `oracles.TerrainPath`: puts the costs on the cells, and moves in eight directions.
    """

    def __init__(self, rows: int, cols: int) -> None:
        rows = as_count(rows, "rows")
        cols = as_count(cols, "cols")
        if rows * cols == 1:
            raise ValueError("rows and cols must give at least two nodes, got 1 and 1")
        super().__init__(_grid_arcs(rows, cols), 0, rows * cols - 1)
        self.rows = rows
        self.cols = cols

    def _check_problem_tensors(self) -> None:
        if self.edges.tolist() != _grid_arcs(self.rows, self.cols):
            raise ValueError(f"edges must be those of a {self.rows}×{self.cols} grid")

    def extra_repr(self) -> str:
        return f"rows={self.rows}, cols={self.cols}"


def _grid_arcs(rows: int, cols: int) -> list[list[int]]:
    """Return the (tail, head) pairs of a grid in PyEPO's order. The nodes are numbered row by row."""
    arcs = []
    for row in range(rows):
        nodes = range(row * cols, (row + 1) * cols)
        arcs += [[node, node + 1] for node in nodes[:-1]]
        if row < rows - 1:
            arcs += [[node, node + cols] for node in nodes]
    return arcs


class TerrainPath(Oracle):
    """Chooses the cheapest way across a map of cells, from the top left to the bottom right.

    For a cost vector c, it solves

        minimise Σᵢ c[i]·w[i]  over the paths w from corner to corner

    A cost vector is the map, flattened row by row, so `d = rows·cols` and `c[i]` is the cost of cell i. A decision has
    the same layout, with a 1 on each cell of the path, both corners included. A step goes to any of a cell's eight
    neighbours. This is the Warcraft task of Vlastelica et al. (2020).

    The oracle needs non-negative costs. A model's output is clipped at zero, and a negative observed cost is an error.

    Args:
        rows: the number of rows of cells.
        cols: the number of columns of cells.

    Raises:
        ValueError: if `rows` or `cols` is not a positive integer.

    Examples:
        >>> import torch
        >>> heights = torch.tensor([[1.0, 1.0, 9.0], [9.0, 9.0, 1.0], [9.0, 9.0, 1.0]])
        >>> TerrainPath(3, 3)(heights.flatten()).view(3, 3)
        tensor([[1., 1., 0.],
                [0., 0., 1.],
                [0., 0., 1.]])

    References:
        - Vlastelica, Paulus, Musil, Martius and Rolínek (2020). Differentiation of Blackbox Combinatorial Solvers.
          ICLR. arXiv:1912.02175.

    See Also:
        - `oracles.GridShortestPath`: puts the costs on the arcs, and moves only right or down.
        - `oracles.ShortestPath`: takes any graph.
    """

    nonnegative = True
    _problem_fields = ("rows",)
    _unchangeable_fields = ("rows", "cols")

    def __init__(self, rows: int, cols: int) -> None:
        rows = as_count(rows, "rows")
        cols = as_count(cols, "cols")
        super().__init__("min", rows * cols)
        self.rows = rows
        self.cols = cols

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        maps = costs.copy()
        # Every path pays for the last cell, so its cost decides nothing. A huge one would round the others away.
        maps[:, -1] = 0.0
        decisions = self._network.cheapest_paths(maps)
        decisions[:, 0] = 1.0  # No arc enters the first cell, but every path is on it.
        return decisions

    def _cuda_form(self, dim: int) -> CudaForm | None:
        return self._network.cuda_form("terrain_paths")

    def relaxation(self, dim: int) -> Polytope:
        """Return the flow into each cell, over all flows of one unit from corner to corner. The first cell has 1."""
        first_cell = np.eye(1, dim)[0]
        return self._network.unit_flows(dim, offset=first_cell)

    @cached_property
    def _network(self) -> Network:
        """Return the network with an arc from each cell to each neighbour. An arc pays for the cell that it enters."""
        cells = np.arange(self.rows * self.cols).reshape(self.rows, self.cols)

        # Each of the nine shifts of the padded map gives every cell's neighbour in one direction, or -1 off the map.
        padded = np.pad(cells, 1, constant_values=-1)
        shifts = itertools.product(range(3), repeat=2)
        heads = np.ravel([padded[down : down + self.rows, right : right + self.cols] for down, right in shifts])
        tails = np.tile(cells.ravel(), 9)

        # No arc leaves the map, returns to the first cell or stays where it is.
        is_arc = (heads > 0) & (heads != tails)
        arcs = np.c_[tails, heads][is_arc]
        return Network(arcs, item=arcs[:, 1], source=0, target=cells.size - 1)

    def extra_repr(self) -> str:
        return f"rows={self.rows}, cols={self.cols}"
