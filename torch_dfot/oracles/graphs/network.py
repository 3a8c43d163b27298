"""Shortest paths in any directed graph, for non-negative costs.

See Dijkstra (1959), A note on two problems in connexion with graphs.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.kernels import kernel, run_in_chunks


class Network(NamedTuple):
    """Arcs in the order of their tails, on nodes that are numbered from 0. Several arcs may share one cost."""

    start: np.ndarray  # Node v leaves by the arcs start[v]:start[v + 1].
    tail: np.ndarray
    head: np.ndarray
    item: np.ndarray  # The entry of a cost vector that each arc pays.
    source: int
    target: int

    @staticmethod
    def of(arcs: np.ndarray, item: np.ndarray, source: int, target: int) -> "Network":
        """From (tail, head) pairs of any ids."""
        nodes, number = np.unique(np.r_[arcs.ravel(), source, target], return_inverse=True)
        tail, head = number[:-2].reshape(-1, 2).T
        order = np.argsort(tail, kind="stable")
        start = np.searchsorted(tail[order], np.arange(len(nodes) + 1))
        return Network(start, tail[order], head[order], item[order], int(number[-2]), int(number[-1]))

    def has_a_path(self) -> bool:
        """Whether the source reaches the target."""
        reached, pending, start, head = {self.source}, [self.source], self.start.tolist(), self.head.tolist()
        while pending:
            node = pending.pop()
            new = set(head[start[node] : start[node + 1]]) - reached
            reached |= new
            pending += new
        return self.target in reached

    def cheapest_paths(self, costs: np.ndarray) -> np.ndarray:
        """For each row of `costs`, clipped at zero, a 1 on the entries that its path pays. No node is visited twice."""
        decisions = np.zeros(costs.shape)
        run_in_chunks(_dijkstra, len(costs), 15 * len(self.head), costs, self, decisions)
        return decisions

    def unit_flows(self, dim: int, always: np.ndarray | float = 0.0) -> Polytope:
        """How much of each entry a flow of 1 from the source to the target pays, besides what it `always` does."""
        from scipy.sparse import coo_array

        nodes, arc = np.arange(len(self.start) - 1), np.arange(len(self.head))
        own_costs = np.array_equal(np.sort(self.item), np.arange(dim)) and not np.any(always)
        column, signs = self.item if own_costs else arc, np.repeat([1.0, -1.0], len(arc))
        outflow = coo_array((signs, (np.r_[self.tail, self.head], np.tile(column, 2))), (len(nodes), len(arc)))
        supply = 1.0 * (nodes == self.source) - (nodes == self.target)
        flows = Polytope.in_unit_cube(outflow, supply, supply)
        if own_costs:
            return flows
        return flows.mapped(coo_array((np.ones(len(arc)), (self.item, arc)), (dim, len(arc))), always)


@kernel
def _dijkstra(first: int, stop: int, costs: np.ndarray, network: Network, decisions: np.ndarray) -> None:
    # A binary heap, whose root is at 1. A node whose distance falls enters it again, and its old entry is skipped.
    start, tail, head, item, source, target = network
    distance, reached_by = np.empty(len(start) - 1), np.empty(len(start) - 1, np.int64)
    keys, nodes = np.empty(len(head) + 3), np.empty(len(head) + 3, np.int64)
    for i in range(first, stop):
        # Lengths are scaled so that no sum of finite costs overflows. A power of two rounds nothing.
        cost, unit = costs[i], 1.0 if costs[i].max() < 2.0**960 else 2.0**-64
        distance[:] = np.inf
        distance[source], keys[0], keys[1], nodes[1], size = 0.0, -np.inf, 0.0, source, 1
        while nodes[1] != target:
            length, node = keys[1], nodes[1]
            last_key, last_node, at = keys[size], nodes[size], 1
            keys[size], size = np.inf, size - 1
            while 2 * at <= size:
                child = 2 * at + (keys[2 * at + 1] < keys[2 * at])
                if last_key < keys[child]:
                    break
                keys[at], nodes[at], at = keys[child], nodes[child], child
            keys[at], nodes[at] = last_key, last_node
            if length > distance[node]:
                continue
            for arc in range(start[node], start[node + 1]):
                longer = length + unit * max(cost[item[arc]], 0.0)
                if longer < distance[head[arc]]:
                    distance[head[arc]], reached_by[head[arc]] = longer, arc
                    at = size = size + 1
                    while longer < keys[at // 2]:
                        keys[at], nodes[at], at = keys[at // 2], nodes[at // 2], at // 2
                    keys[at], nodes[at] = longer, head[arc]
        node = target
        while node != source:
            decisions[i, item[reached_by[node]]] = 1.0
            node = tail[reached_by[node]]
