"""Shortest paths in a directed acyclic graph, for costs of any sign.

A node's distance to the target is the least, over the arcs that leave it, of the arc's cost plus the distance of the
arc's head. Without cycles, one pass in topological order, back from the target, computes all those distances.
"""

from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.device_kernels import CudaForm
from torch_dfot.runtime.kernels import kernel, run_in_chunks

# A thread of the CUDA form takes the arcs one by one, more slowly than a core does. So larger graphs go to the host.
_MOST_CUDA_ARCS = 1 << 16


class AcyclicGraph(NamedTuple):
    """The arcs from which the target can be reached, grouped by their tails.

    The target is node 0, and every arc leads from a higher number to a lower one.
    """

    start: np.ndarray  # Node v is left by the arcs at start[v]:start[v + 1].
    item: np.ndarray  # The entry of a cost vector that each arc pays.
    head: np.ndarray
    source: int

    def cheapest_paths(self, costs: np.ndarray) -> np.ndarray:
        """Return a 1 on the arcs of each row's cheapest path. On a tie, a node is left by the arc listed first."""
        decisions = np.zeros(costs.shape)
        run_in_chunks(_mark_paths, len(costs), 3 * costs.shape[1], costs, self, decisions)
        return decisions

    def cuda_form(self) -> CudaForm | None:
        is_small = len(self.item) <= _MOST_CUDA_ARCS
        return CudaForm("oracles.graphs.acyclic_cuda:cheapest_paths", *self) if is_small else None


def acyclic_graph(arcs: np.ndarray, source: int, target: int) -> AcyclicGraph | None:
    """Return the graph of these (tail, head) pairs, or None if it has a cycle. `source` must reach `target`."""
    # For each node, this maps the position of each arc that leaves it to that arc's head.
    leaving: dict[int, dict[int, int]] = {}
    for arc, (tail, head) in enumerate(arcs.tolist()):
        leaving.setdefault(tail, {})[arc] = head
        leaving.setdefault(head, {})

    successors = {node: heads.values() for node, heads in leaving.items()}
    try:
        heads_first = list(TopologicalSorter(successors).static_order())
    except CycleError:
        return None

    # A node gets a number only if one of its arcs leads to a numbered node, and so on to the target.
    number = {target: 0}
    start = [0, 0]
    items = []
    heads = []
    for node in heads_first:
        useful = {arc: number[head] for arc, head in leaving[node].items() if head in number}
        if useful and node != target:
            number[node] = len(number)
            items += list(useful.keys())
            heads += list(useful.values())
            start.append(len(items))
    return AcyclicGraph(np.array(start), np.array(items), np.array(heads), number[source])


@kernel
def _mark_paths(first: int, stop: int, costs: np.ndarray, graph: AcyclicGraph, decisions: np.ndarray) -> None:
    """Set `decisions` to 1 on the arcs of the cheapest path, for the rows `first:stop` of `costs`."""
    start, item, head, source = graph
    to_target = np.empty(source + 1)
    leave_by = np.empty(source + 1, np.int64)
    to_target[0] = 0.0
    for i in range(first, stop):
        for node in range(1, source + 1):
            least = np.inf
            best_arc = start[node]
            for arc in range(start[node], start[node + 1]):
                # Unsigned indices spare Numba's test for a negative one.
                length = costs[i, np.uint64(item[arc])] + to_target[np.uint64(head[arc])]
                best_arc = arc if length < least else best_arc
                least = min(length, least)
            to_target[node] = least
            leave_by[node] = best_arc

        node = source
        while node != 0:
            decisions[i, item[leave_by[node]]] = 1.0
            node = head[leave_by[node]]
