"""Shortest paths for many cost vectors at once, by sweeps over the arcs.

This is the Bellman–Ford algorithm, with Yen's order of the arcs. A sweep relaxes every arc once: if the way through the
arc's tail is shorter, it becomes the way to the arc's head. The work does not depend on the costs, so a whole tile of
cost vectors is relaxed together, in vectorised loops with no branch.

A sweep first takes the arcs that lead away from the source, and then those that lead back. One more sweep is needed for
each time that a shortest path turns round, which seldom happens on a small map.

See Yen (1970), An algorithm for finding shortest routes from all source nodes to a given destination in general
networks.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.kernels import kernel

# This many cost vectors are relaxed together, which is enough for the loop over them to be vectorised.
_TILE = 32
# The sweeps give up after this many, by when Dijkstra's algorithm would have been as quick.
MOST_SWEEPS = 32


class Sweep(NamedTuple):
    """The arcs, in the order in which a sweep takes them."""

    tail: np.ndarray
    head: np.ndarray
    item: np.ndarray  # The entry of a cost vector that each arc pays.
    node_count: int
    source: int
    target: int


@kernel
def sweep_paths(first: int, stop: int, costs: np.ndarray, arcs: Sweep, decisions: np.ndarray, done: np.ndarray) -> None:
    """Set `decisions` to 1 on the entries that the cheapest path pays, for the rows `first:stop` that converge.

    Costs are clipped at zero. `done` records which rows converged, and the others are left as they were. Whether a row
    converges depends on that row alone, and not on the others in its tile.
    """
    tail, head, item, node_count, source, target = arcs
    arc_count = len(tail)
    tile = np.empty((costs.shape[1], _TILE))
    distance = np.empty((node_count, _TILE))
    # A step is the relaxation of one arc, and steps are counted across sweeps. So the last step that shortened the way
    # to a node gives both the arc that reaches it, and the sweep in which that happened.
    last_step = np.empty((node_count, _TILE), np.int64)
    last_change = np.empty(_TILE, np.int64)  # For each row, the last step that shortened the way to any node.

    for start in range(first, stop, _TILE):
        size = min(_TILE, stop - start)
        for c in range(costs.shape[1]):
            for j in range(size):
                tile[c, j] = max(costs[start + j, c], 0.0)
        distance[:] = np.inf
        last_step[:] = 0
        last_change[:] = 0
        distance[source] = 0.0

        steps_taken = 0
        has_converged = False
        while not has_converged and steps_taken < MOST_SWEEPS * arc_count:
            for arc in range(arc_count):
                # Unsigned indices spare Numba's test for a negative one.
                u = np.uint64(tail[arc])
                v = np.uint64(head[arc])
                paid = np.uint64(item[arc])
                for j in range(size):
                    new_length = distance[u, j] + tile[paid, j]
                    old_length = distance[v, j]
                    # Multiplying by the comparison records the step only where it helps, without a branch.
                    last_step[v, j] = max(last_step[v, j], (steps_taken + arc) * (new_length < old_length))
                    distance[v, j] = min(new_length, old_length)
            for w in range(node_count):
                for j in range(size):
                    last_change[j] = max(last_change[j], last_step[w, j])
            has_converged = last_change.max() < steps_taken
            steps_taken += arc_count

        # A row has converged if the last sweep changed nothing in it.
        start_of_last_sweep = steps_taken - arc_count
        for j in range(size):
            done[start + j] = last_change[j] < start_of_last_sweep and distance[target, j] < np.inf
            node = target
            while done[start + j] and node != source:
                reached_by = last_step[node, j] % arc_count
                decisions[start + j, item[reached_by]] = 1.0
                node = tail[reached_by]
