"""Any directed graph with a source and a target: its cheapest paths for non-negative costs, and its flows."""

import numpy as np

from torch_dfot.oracles.graphs.dijkstra import Arcs, dijkstra_paths
from torch_dfot.oracles.graphs.sweeps import Sweep, sweep_paths
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.device_kernels import CudaForm
from torch_dfot.runtime.kernels import run_in_chunks

# Sweeps are tried first on graphs with up to this many arcs. On larger grids their arrays outgrow the CPU's cache, and
# more sweeps are needed.
_MOST_SWEPT_ARCS = 8192


class Network:
    """A directed graph with a source and a target, whose arcs each pay one entry of a cost vector.

    `pairs` (arcs, 2) holds each arc's tail and head, whose ids may be any integers. `item` (arcs,) holds the entry that
    it pays, which several arcs may share.
    """

    def __init__(self, pairs: np.ndarray, item: np.ndarray, source: int, target: int) -> None:
        # Number the nodes from 0, and sort the arcs by their tails, as Dijkstra's algorithm needs.
        ids, numbers = np.unique(np.r_[pairs.ravel(), source, target], return_inverse=True)
        tail, head = numbers[:-2].reshape(-1, 2).T
        source, target = numbers[-2:].tolist()
        order = np.argsort(tail, kind="stable")
        start = np.searchsorted(tail[order], np.arange(len(ids) + 1))
        self._arcs = arcs = Arcs(start, tail[order], head[order], item[order], source, target)

        rank = _breadth_first_ranks(arcs)
        self.has_a_path = bool(rank[target] < len(ids))

        # A sweep takes the arcs that lead away from the source by rising rank of their tails, then the rest by falling.
        tail_rank = rank[arcs.tail]
        leads_away = tail_rank < rank[arcs.head]
        order = np.argsort(np.where(leads_away, tail_rank, 3 * len(ids) - tail_rank), kind="stable")
        self._sweep = Sweep(arcs.tail[order], arcs.head[order], arcs.item[order], len(ids), source, target)

    def cheapest_paths(self, costs: np.ndarray) -> np.ndarray:
        """Return, for each row of `costs` clipped at zero, a 1 on the entries that its cheapest path pays.

        No path visits a node twice. On a small graph, sweeps solve most rows. Dijkstra's algorithm solves the rest.
        """
        decisions = np.zeros(costs.shape)
        done = np.zeros(len(costs), bool)
        arc_count = len(self._arcs.tail)
        if 0 < arc_count <= _MOST_SWEPT_ARCS:
            run_in_chunks(sweep_paths, len(costs), 3 * arc_count, costs, self._sweep, decisions, done)

        rows_left = np.flatnonzero(~done)
        if len(rows_left):
            run_in_chunks(dijkstra_paths, len(rows_left), 20 * arc_count, costs, rows_left, self._arcs, decisions)
        return decisions

    def cuda_form(self, launcher: str = "cheapest_paths") -> CudaForm | None:
        """Return a function of `sweeps_cuda.py` as the twin of `cheapest_paths`, if that sweeps this graph."""
        is_swept = 0 < len(self._arcs.tail) <= _MOST_SWEPT_ARCS
        return CudaForm(f"oracles.graphs.sweeps_cuda:{launcher}", *self._sweep) if is_swept else None

    def unit_flows(self, dim: int, offset: np.ndarray | float = 0.0) -> Polytope:
        """Return the polytope of the flows of one unit from the source to the target.

        Entry i of a point is the total flow on the arcs that pay entry i of a cost vector, plus `offset[i]`.
        """
        from scipy.sparse import coo_array

        start, tail, head, item, source, target = self._arcs
        node_count = len(start) - 1
        arc_count = len(tail)
        arc = np.arange(arc_count)
        # If each arc has an entry of its own, the flows are the decisions, and need no auxiliary variables.
        flows_are_decisions = np.array_equal(np.sort(item), np.arange(dim)) and not np.any(offset)
        column = item if flows_are_decisions else arc

        # The net flow out of a node is 1 at the source, -1 at the target and 0 elsewhere.
        signs = np.repeat([1.0, -1.0], arc_count)
        net_outflow = coo_array((signs, (np.r_[tail, head], np.tile(column, 2))), shape=(node_count, arc_count))
        supply = np.zeros(node_count)
        supply[source] += 1.0
        supply[target] -= 1.0
        flows = Polytope.in_unit_cube(net_outflow, supply, supply)
        if flows_are_decisions:
            return flows

        sum_by_item = coo_array((np.ones(arc_count), (item, arc)), shape=(dim, arc_count))
        return flows.mapped(sum_by_item, offset)


def _breadth_first_ranks(arcs: Arcs) -> np.ndarray:
    """Return each node's place in a breadth-first search from the source, or the number of nodes if not reached."""
    start = arcs.start.tolist()
    head = arcs.head.tolist()
    reached = [arcs.source]
    seen = {arcs.source}
    for node in reached:  # The list is also the queue, and grows during the loop.
        neighbours = set(head[start[node] : start[node + 1]])
        unseen = sorted(neighbours - seen)
        seen.update(unseen)
        reached += unseen

    node_count = len(start) - 1
    rank = np.full(node_count, node_count)
    rank[reached] = np.arange(len(reached))
    return rank
