"""The 0/1 knapsack, by dynamic programming outwards from the greedy solution.

Items are sorted by value per weight, and the greedy solution takes a prefix. Items on either side of its
end are then opened in turn, and only the undominated (weight, value) changes whose linear bound beats the
best so far are kept. This is the expanding core of Pisinger (1997); no table is indexed by weight.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.errors import TooLargeError
from torch_dfot.runtime.kernels import ZERO, lean_kernel, run_in_chunks, run_interruptibly

# The room for partial solutions. Nearly every instance fits the first, which stays in the CPU's cache. The rest get a
# second try, in about 400 MB.
_FEW_STATES, _MOST_STATES = 1 << 11, 1 << 23
_RANKED_UP_TO = 256  # Up to so many items, counting each one's rank beats NumPy's stable sort.
_UNSOLVED = -1.0  # In a decision's first entry, it says that the room ran out.


class _Items(NamedTuple):
    """A batch of knapsacks, as the kernel takes it."""

    costs: np.ndarray
    weights: np.ndarray
    capacity: float


def pack_within_one_limit(costs: np.ndarray, weights: np.ndarray, capacity: float) -> np.ndarray:
    """For each row of `costs`, a 1 on the items of least total cost that weigh at most `capacity`."""
    items, decisions = _Items(costs, weights, capacity), np.zeros(costs.shape)
    run_in_chunks(_pack_rows, len(costs), 100 * len(weights), _FEW_STATES, items, decisions)
    for row in np.flatnonzero(decisions[:, 0] == _UNSOLVED).tolist():
        run_interruptibly(10 * _MOST_STATES, _pack_rows, row, row + 1, _MOST_STATES, items, decisions)
        if decisions[row, 0] == _UNSOLVED:
            raise TooLargeError(
                f"the knapsack of cost vector {row} needs more than {_MOST_STATES:,} partial solutions, "
                "as when values are nearly proportional to real weights; round the weights to integers, "
                "or use LinearProgram"
            )
    return decisions


def _pack_rows(first: int, stop: int, state_limit: int, items: _Items, decisions: np.ndarray) -> None:
    costs, weights, capacity = items._replace(costs=items.costs[first:stop])
    useful = (costs < 0) & ((weights > 0) & (weights <= capacity))
    rates = np.divide(costs, weights, out=np.zeros(costs.shape), where=useful)
    if len(weights) <= _RANKED_UP_TO:
        _sort_by_counting(rates, orders := np.empty(rates.shape, np.int64))
    else:
        orders = rates.argsort(1, kind="stable")
    decisions[first:stop] = (costs < 0) & (weights == 0)
    room = np.empty((2, len(weights))), np.empty((2, state_limit // 2, 3)), np.empty((2 * state_limit, 2), np.int32)
    _pack_sorted(_Items(costs, weights, capacity), orders, useful.sum(1), room, decisions[first:stop])


@lean_kernel
def _sort_by_counting(rates: np.ndarray, orders: np.ndarray) -> None:
    """A stable argsort of each row. It compares all pairs, but with no branch."""
    for i in range(len(rates)):
        for c in range(rates.shape[1]):
            own, rank = rates[i, c], 0
            for other in range(rates.shape[1]):
                rank += (rates[i, other] < own) | ((rates[i, other] == own) & (other < c))
            orders[i, rank] = c


@lean_kernel
def _pack_sorted(
    items: _Items, orders: np.ndarray, counts: np.ndarray, work_space: tuple[np.ndarray, ...], decisions: np.ndarray
) -> None:
    """Row i may take the first `counts[i]` items of `orders[i]`, which are in order of value per weight."""
    (costs, weights, capacity), (sorted_items, states, nodes) = items, work_space
    weight, value = sorted_items[0], sorted_items[1]
    for i in range(len(costs)):
        order, count = orders[i], counts[i]
        greedy, room = ZERO, capacity
        for p in range(count):
            weight[p], value[p] = weights[order[p]], -costs[i, order[p]]
            if p == greedy and weight[p] <= room:
                greedy, room, decisions[i, order[p]] = greedy + 1, room - weight[p], 1.0
        node = _best_change(weight[:count], value[:count], greedy, room, states, nodes)
        while node > 0:
            changed = order[nodes[node, 1]]
            decisions[i, changed], node = 1.0 - decisions[i, changed], nodes[node, 0]
        if node < 0:
            decisions[i, 0] = _UNSOLVED


@lean_kernel
def _best_change(
    weight: np.ndarray, value: np.ndarray, greedy: int, room: float, states: np.ndarray, nodes: np.ndarray
) -> int:
    """The node of the best change to the greedy solution: 0 for none, -1 if the work space ran out.

    A state is (added weight, added value, node), in order of weight; a node is (parent, item to flip).
    """
    count = len(weight)
    if greedy == count:
        return 0
    critical_rate = value[greedy] / weight[greedy]
    old, new = states[0], states[1]
    old[0, 0], old[0, 1], old[0, 2] = 0.0, 0.0, 0.0
    size, node_count, best, best_node, left, right = 1, 1, 0.0, 0, greedy - 1, greedy
    while size > 0 and (left >= 0 or right < count):
        if left < 0 or (right < count and right - greedy < greedy - left):
            flip, sign, right = right, 1.0, right + 1
        else:
            flip, sign, left = left, -1.0, left - 1
        if room * critical_rate - abs(value[flip] - weight[flip] * critical_rate) <= best:
            continue
        if 2 * size > len(new) or node_count + size > len(nodes):
            return -1
        fill_rate = value[right] / weight[right] if right < count else 0.0
        shed_rate = value[left] / weight[left] if left >= 0 else np.inf
        more_weight, more_value = sign * weight[flip], sign * value[flip]
        kept, plain, flipped, richest = 0, 0, 0, -np.inf
        while plain < size or flipped < size:
            takes_flip = plain == size or (flipped < size and old[flipped, 0] + more_weight < old[plain, 0])
            if takes_flip:
                w, v, node = old[flipped, 0] + more_weight, old[flipped, 1] + more_value, old[flipped, 2]
                flipped += 1
            else:
                w, v, node = old[plain, 0], old[plain, 1], old[plain, 2]
                plain += 1
            if v <= richest:
                continue
            richest = v
            if v + (room - w) * (fill_rate if w <= room else shed_rate) <= best:
                continue
            if takes_flip:
                nodes[node_count, 0], nodes[node_count, 1] = node, flip
                node, node_count = float(node_count), node_count + 1
            if w <= room and v > best:
                best, best_node = v, int(node)
            kept -= kept > 0 and new[kept - 1, 0] == w
            new[kept, 0], new[kept, 1], new[kept, 2] = w, v, node
            kept += 1
        old, new, size = new, old, kept
    return best_node
