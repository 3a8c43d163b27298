"""Shortest paths for non-negative costs, by Dijkstra's algorithm, which visits the nodes in order of distance.

The nodes that wait for a visit are in a binary heap, keyed by their distances. The heap is two arrays, `keys` and
`nodes`. Its root is at position 1, and the children of position p are at 2p and 2p + 1. When a node's distance falls,
the node enters the heap again, and its old entry is skipped when it comes up.

See Dijkstra (1959), A note on two problems in connexion with graphs.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.kernels import ZERO, kernel

# A cost that has overflowed, as SPO+'s `2x − y` can, counts as this. The search would otherwise never end.
_LARGEST = float(np.finfo(np.float64).max)


class Arcs(NamedTuple):
    """Arcs in the order of their tails, on nodes that are numbered from 0."""

    start: np.ndarray  # Node v is left by the arcs start[v]:start[v + 1].
    tail: np.ndarray
    head: np.ndarray
    item: np.ndarray  # The entry of a cost vector that each arc pays.
    source: int
    target: int


@kernel
def dijkstra_paths(
    first: int, stop: int, costs: np.ndarray, rows: np.ndarray, arcs: Arcs, decisions: np.ndarray
) -> None:
    """Set `decisions` to 1 on the entries that the cheapest path pays, for each of the rows `rows[first:stop]`.

    Costs are clipped at zero. The source must reach the target.
    """
    start, tail, head, item, source, target = arcs
    distance = np.empty(len(start) - 1)
    reached_by = np.empty(len(start) - 1, np.int64)
    keys = np.empty(len(head) + 3)
    nodes = np.empty(len(head) + 3, np.int64)
    keys[0] = -np.inf  # This stops a new entry from rising above the root.

    for i in rows[first:stop]:
        cost = costs[i]
        # Huge costs are scaled down so that no sum of them overflows. A power of two rounds nothing.
        scale = 1.0 if cost.max() < 2.0**960 else 2.0**-64
        distance[:] = np.inf
        distance[source] = 0.0
        keys[1] = 0.0
        nodes[1] = source
        size = ZERO + 1  # With a literal 1, Numba would compile the heap's kernels twice.

        while nodes[1] != target:
            length = keys[1]
            node = nodes[1]
            _remove_root(keys, nodes, size)
            size -= 1
            if length > distance[node]:
                continue  # The node has since been reached by a shorter way.
            for arc in range(start[node], start[node + 1]):
                new_length = length + scale * min(max(cost[item[arc]], 0.0), _LARGEST)
                if new_length < distance[head[arc]]:
                    distance[head[arc]] = new_length
                    reached_by[head[arc]] = arc
                    _push(keys, nodes, size, new_length, head[arc])
                    size += 1

        node = target
        while node != source:
            decisions[i, item[reached_by[node]]] = 1.0
            node = tail[reached_by[node]]


@kernel
def _remove_root(keys: np.ndarray, nodes: np.ndarray, size: int) -> None:
    """Remove the least entry from a heap of `size` entries. The last entry takes its place, and is sifted down."""
    last_key = keys[size]
    last_node = nodes[size]
    keys[size] = np.inf  # So a missing right child never looks smaller than the left one.
    at = 1
    while 2 * at < size:
        # Adding the comparison picks the smaller child without a branch.
        child = 2 * at + (keys[2 * at + 1] < keys[2 * at])
        if last_key < keys[child]:
            break
        keys[at] = keys[child]
        nodes[at] = nodes[child]
        at = child
    keys[at] = last_key
    nodes[at] = last_node


@kernel
def _push(keys: np.ndarray, nodes: np.ndarray, size: int, key: float, node: int) -> None:
    """Add an entry to a heap of `size` entries. It starts at the end, and is sifted up."""
    at = size + 1
    while key < keys[at // 2]:
        keys[at] = keys[at // 2]
        nodes[at] = nodes[at // 2]
        at = at // 2
    keys[at] = key
    nodes[at] = node
