"""The 0/1 knapsack, by dynamic programming outwards from the greedy solution.

The items are sorted by their rate, which is value per unit of weight. The greedy solution takes them in that order,
up to the break item, which is the first that does not fit. The optimum usually differs from it only near that item.

So the items on either side of the break are considered in turn, from the nearest outwards. Each may be flipped: a taken
item is dropped, and any other is added. A state is one set of flips, with the weight and the value that it adds. It is
kept only if no lighter state is worth as much, and if its linear bound beats the best solution so far.

This is the expanding core of Pisinger (1997), A minimal algorithm for the 0-1 knapsack problem. No table is indexed by
weight, so the weights may be fractional or huge.
"""

import numpy as np

from torch_dfot.errors import TooLargeError
from torch_dfot.runtime.kernels import ZERO, kernel, run_in_chunks, run_interruptibly

# Every knapsack first gets room for this many states. That stays in the CPU's cache, and is nearly always enough.
_FEW_STATES = 1 << 11
# The rest get a second try with room for this many, in about 400 MB.
_MOST_STATES = 1 << 23
# Up to this many items, sorting by counting each item's rank is faster than NumPy's stable sort.
_RANKED_UP_TO = 256
# In a decision's first entry, this says that the room for states ran out.
_UNSOLVED = -1.0

# These are the columns of a state: the weight and the value that it adds, and the node of its last flip.
_WEIGHT = 0
_VALUE = 1
_NODE = 2
# These are the columns of a node: the node of the flip before it, and the flipped item's position in the order.
_PARENT = 0
_FLIPPED = 1


def pack_within_one_limit(costs: np.ndarray, weights: np.ndarray, capacity: float) -> np.ndarray:
    """Return, for each row of `costs`, a 1 on the items of least total cost that weigh at most `capacity`.

    An item's value is its negated cost. A knapsack that needs too many states raises `TooLargeError`.
    """
    orders = np.empty(costs.shape, np.int64)
    decisions = np.empty(costs.shape)
    unsolved: list[int] = []

    def pack(first: int, stop: int, state_limit: int) -> None:
        rows = slice(first, stop)
        if len(weights) > _RANKED_UP_TO:
            # The items that the search leaves out get a rate of 0, and so come last.
            is_candidate = (costs[rows] < 0) & ((weights > 0) & (weights <= capacity))
            rates = np.divide(costs[rows], weights, out=np.zeros(is_candidate.shape), where=is_candidate)
            orders[rows] = rates.argsort(1, kind="stable")
        all_solved = _pack_rows(costs[rows], weights, capacity, state_limit, orders[rows], decisions[rows])
        if not all_solved:
            unsolved.extend(row for row in range(first, stop) if decisions[row, 0] == _UNSOLVED)

    run_in_chunks(pack, len(costs), 100 * len(weights), _FEW_STATES)
    for row in sorted(unsolved):
        run_interruptibly(10 * _MOST_STATES, pack, row, row + 1, _MOST_STATES)
        if decisions[row, 0] == _UNSOLVED:
            raise TooLargeError(
                f"the knapsack of cost vector {row} needs more than {_MOST_STATES:,} partial solutions, "
                "as when values are nearly proportional to real weights; round the weights to integers, "
                "or use LinearProgram"
            )
    return decisions


@kernel
def _pack_rows(
    costs: np.ndarray, weights: np.ndarray, capacity: float, state_limit: int, orders: np.ndarray, decisions: np.ndarray
) -> bool:
    """Fill in each row's decision, and return whether the room for states was enough for all rows.

    With more than `_RANKED_UP_TO` items, `orders` must hold each row's items in order of rate. With fewer, they are
    sorted here.
    """
    all_solved = True
    rates = np.empty(len(weights))
    sorted_weights = np.empty(len(weights))
    sorted_values = np.empty(len(weights))
    states = np.empty((2, state_limit // 2, 3))
    nodes = np.empty((2 * state_limit, 2), np.int32)

    for i in range(len(costs)):
        # A valuable item without weight is always taken. The search is over the other valuable items that can fit.
        candidate_count = 0
        for c in range(len(weights)):
            is_candidate = (costs[i, c] < 0) & (weights[c] > 0) & (weights[c] <= capacity)
            rates[c] = costs[i, c] / weights[c] if is_candidate else 0.0
            decisions[i, c] = (costs[i, c] < 0) & (weights[c] == 0)
            candidate_count += is_candidate
        order = orders[i]
        if len(weights) <= _RANKED_UP_TO:
            _argsort_by_counting(rates, order)

        # Take the greedy solution.
        break_item = ZERO
        slack = capacity
        for p in range(candidate_count):
            sorted_weights[p] = weights[order[p]]
            sorted_values[p] = -costs[i, order[p]]
            if p == break_item and sorted_weights[p] <= slack:
                break_item += 1
                slack -= sorted_weights[p]
                decisions[i, order[p]] = 1.0

        # Find the best set of flips, and apply them from the last to the first.
        node = _best_flips(
            sorted_weights[:candidate_count], sorted_values[:candidate_count], break_item, slack, states, nodes
        )
        while node > 0:
            item = order[nodes[node, _FLIPPED]]
            decisions[i, item] = 1.0 - decisions[i, item]
            node = nodes[node, _PARENT]
        if node < 0:
            decisions[i, 0] = _UNSOLVED
            all_solved = False
    return all_solved


@kernel
def _argsort_by_counting(keys: np.ndarray, order: np.ndarray) -> None:
    """Write the stable argsort of `keys` into `order`.

    Each key's rank is the number of smaller keys. That compares all pairs, but in a loop with no branch.
    """
    for c in range(len(keys)):
        order[c] = -1
    for c in range(len(keys)):
        rank = 0
        for other in range(len(keys)):
            rank += keys[other] < keys[c]
        while order[rank] >= 0:  # Equal keys that came earlier have taken the first places.
            rank += 1
        order[rank] = c


@kernel
def _best_flips(
    weight: np.ndarray, value: np.ndarray, break_item: int, slack: float, states: np.ndarray, nodes: np.ndarray
) -> int:
    """Find the flips that add most value to the greedy solution, and return the node of the last one.

    The result is 0 if the greedy solution is optimal, and -1 if `states` or `nodes` ran out of room.

    The items are in order of rate. The greedy solution takes those before `break_item`, and leaves `slack` of the
    capacity unused. `states` has room for two lists, the old and the new, each in order of weight. `nodes` is a tree of
    flips, in which the path from a state's node up to node 0 lists that state's flips.
    """
    count = len(weight)
    if break_item == count:
        return 0
    break_rate = value[break_item] / weight[break_item]

    # The two lists are told apart by an index. Swapping two arrays would count references, which takes a fifth of the
    # kernel's time.
    old = 0
    new = 1
    states[old, 0, _WEIGHT] = 0.0
    states[old, 0, _VALUE] = 0.0
    states[old, 0, _NODE] = 0.0
    size = 1
    node_count = 1
    best_value = 0.0
    best_node = 0
    next_to_drop = break_item - 1
    next_to_add = break_item

    while size > 0 and (next_to_drop >= 0 or next_to_add < count):
        # Take the next item from the side that is nearer to the break.
        is_add_nearer = next_to_add - break_item < break_item - next_to_drop
        if next_to_drop < 0 or (next_to_add < count and is_add_nearer):
            item = next_to_add
            sign = 1.0
            next_to_add += 1
        else:
            item = next_to_drop
            sign = -1.0
            next_to_drop -= 1

        # Flipping the item lowers the linear bound by its reduced cost. If that leaves no gain, it is never flipped.
        reduced_cost = abs(value[item] - weight[item] * break_rate)
        if slack * break_rate - reduced_cost <= best_value:
            continue
        if 2 * size > states.shape[1] or node_count + size > len(nodes):
            return -1

        # At best, a state fills its spare capacity at the first of these rates, or sheds its excess at the second.
        fill_rate = value[next_to_add] / weight[next_to_add] if next_to_add < count else 0.0
        shed_rate = value[next_to_drop] / weight[next_to_drop] if next_to_drop >= 0 else np.inf
        flip_weight = sign * weight[item]
        flip_value = sign * value[item]

        # Merge the old states, as they are and with the item flipped, into the new list. Each copy has its own cursor.
        new_size = 0
        unflipped = 0
        flipped = 0
        highest_value = -np.inf
        while unflipped < size or flipped < size:
            takes_flip = unflipped == size
            if unflipped < size and flipped < size:
                takes_flip = states[old, flipped, _WEIGHT] + flip_weight < states[old, unflipped, _WEIGHT]
            at = np.uint64(flipped if takes_flip else unflipped)  # An unsigned index spares a test for a negative one.
            added_weight = states[old, at, _WEIGHT] + (flip_weight if takes_flip else 0.0)
            added_value = states[old, at, _VALUE] + (flip_value if takes_flip else 0.0)
            node = states[old, at, _NODE]
            # Adding the flag advances one of the two cursors without a branch.
            flipped += takes_flip
            unflipped += not takes_flip

            if added_value <= highest_value:
                continue  # A state that weighs no more is worth at least as much.
            highest_value = added_value
            fits = added_weight <= slack
            bound = added_value + (slack - added_weight) * (fill_rate if fits else shed_rate)
            if bound <= best_value:
                continue

            if takes_flip:
                nodes[node_count, _PARENT] = node
                nodes[node_count, _FLIPPED] = item
                node = float(node_count)
                node_count += 1
            if fits and added_value > best_value:
                best_value = added_value
                best_node = int(node)
            if new_size > 0 and states[new, new_size - 1, _WEIGHT] == added_weight:
                new_size -= 1  # The last state weighs the same and is worth less, so it is replaced.
            states[new, new_size, _WEIGHT] = added_weight
            states[new, new_size, _VALUE] = added_value
            states[new, new_size, _NODE] = node
            new_size += 1

        old, new = new, old
        size = new_size
    return best_node
