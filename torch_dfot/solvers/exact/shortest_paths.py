"""Exact transport on a stored m×K table, by successive shortest paths on the graph of the K sources.

Every target starts at a source that minimises `C[j, k] − f[k]`. That plan is optimal for its own marginals, but it
leaves some sources overfull and others underfull. The method mends those imbalances and keeps the plan optimal.

Its graph has a node for each source. The arc k → l stands for passing a target from k to l, so its length is the least
`C[j, l] − C[j, k]` over the targets j at k. Its reduced length, which subtracts `f[l] − f[k]`, is never negative.
Dijkstra's algorithm can therefore find the shortest path from an overfull source to an underfull one. The potentials
then move by the distances, which makes the path's reduced length zero, and mass is pushed along it. So every target
stays at a minimiser, and the plan is optimal once no source is overfull. The graph has K nodes however many targets
there are, which is why the method is quick when the sources are few.

The method is that of Ahuja, Magnanti and Orlin (1993), Network Flows, chapter 9, with the targets folded into the arcs.
"""

import functools
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.kernels import kernel, run_interruptibly
from torch_dfot.solvers.exact.problems import FULL_WITHIN, SMALLEST_REMAINDER, DenseProblem
from torch_dfot.solvers.plans import Entries

# The bits of infinity, read as an integer.
_INFINITE_BITS = int(np.float64(np.inf).view(np.int64))


class _Holdings(NamedTuple):
    """The plan so far, as a list of slots for each source.

    Source k holds the mass `held[k, slot]` of the target `member[k, slot]`, for each slot below `size[k]`. A slot may
    become empty, but is never removed.
    """

    member: np.ndarray  # (K, m)
    held: np.ndarray  # (K, m)
    size: np.ndarray  # (K,)
    surplus: np.ndarray  # (K,): what each source holds beyond its own mass. It is negative at an underfull source.


class _Graph(NamedTuple):
    """The arcs between the sources. The arc k → l is the cheapest way to pass one of k's targets to l."""

    length: np.ndarray  # (K, K). It is only a lower bound once the target that set it has left k.
    via: np.ndarray  # (K, K): the slot in which k holds that target.


class _Search(NamedTuple):
    """Work space for Dijkstra's algorithm. Each array has an entry for each source."""

    distance: np.ndarray  # The final distance from the start. It is infinite until the source is visited.
    tentative: np.ndarray  # The shortest distance so far, for a source that is not yet visited.
    parent: np.ndarray  # The source before this one on the path.
    parent_slot: np.ndarray  # The slot from which the parent gives.
    visited: np.ndarray  # The sources, in the order in which they were visited.


def shortest_paths(problem: DenseProblem, budget: np.ndarray) -> Entries:
    """Return the optimal plan of one problem, and make `problem.f` optimal in place.

    Each path lowers `budget[0]` by one. If that reaches zero, the plan is returned unfinished. A Ctrl-C stops the
    solve in that way.
    """
    cost, a, b, f = problem
    m, k = cost.shape
    batch_of_one = DenseProblem(cost[None], a[None], b[None], f[None])
    initial_f = f.copy()
    work = cost.size * max(16, k)

    count = m
    while True:
        plans = blank_plans(1, count, k)
        solve = functools.partial(shortest_paths_batch, 0, 1, batch_of_one, budget, plans)
        count = run_interruptibly(work, solve, cancel=lambda: budget.fill(0))
        if count <= plans.mass.size:
            return Entries(plans.target[0, :count], plans.source[0, :count], plans.mass[0, :count])
        # Ties gave the plan more entries than its arrays hold, so solve again with longer ones.
        f[:] = initial_f


def blank_plans(batch_size: int, m: int, k: int) -> Entries:
    """Return zeroed arrays for a batch of plans. A basic solution has under m + K entries, and ties can add some."""
    shape = (batch_size, m + 2 * k)
    return Entries(np.zeros(shape, np.int64), np.zeros(shape, np.int64), np.zeros(shape))


def shortest_paths_batch(first: int, stop: int, problems: DenseProblem, budgets: np.ndarray, plans: Entries) -> int:
    """Solve the problems from `first` to `stop`, and return the number of entries in the last one's plan.

    The plans are written into `plans`, which comes from `blank_plans`. A plan that does not fit there is left blank.
    """
    _, m, k = problems.cost.shape
    # NumPy makes the large arrays, as its large pages are several times quicker to fill than a kernel's.
    member = np.empty((k, m), np.int32)
    held = np.empty((k, m))
    length = np.empty((k, k))
    via = np.empty((k, k), np.int32)
    return _solve(first, stop, problems, budgets, plans, member, held, length, via)


@kernel
def _solve(
    first: int,
    stop: int,
    problems: DenseProblem,
    budgets: np.ndarray,
    plans: Entries,
    member: np.ndarray,
    held: np.ndarray,
    length: np.ndarray,
    via: np.ndarray,
) -> int:
    """Do the work of `shortest_paths_batch`. The last four arrays are work space for `_Holdings` and `_Graph`."""
    k = len(length)
    holdings = _Holdings(member, held, np.empty(k, np.int64), np.empty(k))
    graph = _Graph(length, via)
    search = _Search(np.empty(k), np.empty(k), np.empty(k, np.int64), np.empty(k, np.int64), np.empty(k, np.int64))

    entry_count = 0
    for p in range(first, stop):
        cost = problems.cost[p]
        f = problems.f[p]
        problem = DenseProblem(cost, problems.a[p], problems.b[p], f)
        # No search is under way yet, so two of its arrays serve as scratch space.
        _assign_to_cheapest(problem, holdings, graph, search.distance, search.parent)

        for start in range(k):
            while holdings.surplus[start] > FULL_WITHIN and budgets[p] > 0:
                end = _find_path(start, cost, f, holdings, graph, search)
                if end < 0:
                    break
                budgets[p] -= 1
                _push_along_path(start, end, cost, holdings, graph, search)

        plan = Entries(plans.target[p], plans.source[p], plans.mass[p])
        entry_count = _write_plan(holdings, plan)
    return entry_count


@kernel
def _assign_to_cheapest(
    problem: DenseProblem, holdings: _Holdings, graph: _Graph, compensation: np.ndarray, argmin: np.ndarray
) -> None:
    """Put each target at its cheapest source, and build the graph. `compensation` and `argmin` are scratch space."""
    cost, a, b, f = problem
    member, held, size, surplus = holdings
    for k in range(len(a)):
        surplus[k] = -a[k]
        size[k] = 0
        compensation[k] = 0.0
        if a[k] == 0:
            f[k] = -np.inf
        for other in range(len(a)):
            graph.length[k, other] = np.inf

    argmin[0] = 0
    for j in range(len(b)):
        if b[j] > 0:
            costs = cost[j]
            least = np.inf
            for k in range(len(a)):
                if costs[k] - f[k] < least:
                    least = costs[k] - f[k]
                    # Storing to an array keeps this a branch, which is seldom taken. A minimum would be slower.
                    argmin[0] = k
            cheapest = argmin[0]

            slot = size[cheapest]
            member[cheapest, slot] = j
            held[cheapest, slot] = b[j]
            size[cheapest] = slot + 1
            _shorten_arcs(costs, cheapest, slot, graph)

            # The surplus is added up by Kahan's summation, because equal masses must cancel to within FULL_WITHIN.
            term = b[j] - compensation[cheapest]
            total = surplus[cheapest] + term
            compensation[cheapest] = (total - surplus[cheapest]) - term
            surplus[cheapest] = total


@kernel
def _shorten_arcs(costs: np.ndarray, k: int, slot: int, graph: _Graph) -> None:
    """Update the arcs out of source k, now that a target with these costs has arrived in its `slot`."""
    length = graph.length[k]
    via = graph.via[k]
    cost_here = costs[k]
    for other in range(len(costs)):
        new_length = costs[other] - cost_here
        old_length = length[other]
        via[other] = slot if new_length < old_length else via[other]
        length[other] = min(new_length, old_length)


@kernel
def _find_path(start: int, cost: np.ndarray, f: np.ndarray, holdings: _Holdings, graph: _Graph, search: _Search) -> int:
    """Run Dijkstra's algorithm from `start`, and return the nearest underfull source, or −1 if there is none.

    The path is left in `search.parent`, and `f` is moved so that its arcs have a reduced length of zero.

    An arc is not measured again when its target leaves, since most arcs are never used. Its old length is still a lower
    bound, so it is enough to measure it when the search is about to use it.
    """
    member, held, size, surplus = holdings
    length, via = graph
    distance, tentative, parent, _, visited = search
    for k in range(len(f)):
        tentative[k] = np.inf
        distance[k] = np.inf

    node = start
    node_distance = 0.0
    visited_count = 0
    while surplus[node] >= -FULL_WITHIN:
        distance[node] = node_distance
        tentative[node] = np.inf
        visited[visited_count] = node
        visited_count += 1

        # Relax the arcs out of this node. The loop has no branches, so that it vectorises.
        node_potential = f[node]
        lengths = length[node]
        for k in range(len(f)):
            new_distance = node_distance + max(0.0, lengths[k] - (f[k] - node_potential))
            old_distance = tentative[k]
            is_shorter = (new_distance < old_distance) & (distance[k] == np.inf)
            parent[k] = node if is_shorter else parent[k]
            tentative[k] = new_distance if is_shorter else old_distance

        while True:
            # Find the nearest unvisited node. Non-negative floats sort as their bits do, and a minimum of integers
            # vectorises.
            nearest_bits = np.int64(_INFINITE_BITS)
            node = len(f)
            for k in range(len(f)):
                nearest_bits = min(nearest_bits, np.float64(tentative[k]).view(np.int64))
            if nearest_bits == _INFINITE_BITS:
                return -1
            node_distance = np.int64(nearest_bits).view(np.float64)
            for k in range(len(f)):
                node = min(node, k if tentative[k] == node_distance else len(f))

            giver = parent[node]
            if held[giver, via[giver, node]] > 0:
                break

            # The target that set the arc into this node has left. Measure the arc again, on the targets that remain.
            least = np.inf
            best_slot = 0
            for slot in range(size[giver]):
                j = np.uint32(member[giver, slot])  # An unsigned index spares Numba's test for a negative one.
                extra_cost = cost[j, node] - cost[j, giver]
                if extra_cost < least and held[giver, slot] > 0:
                    least = extra_cost
                    best_slot = slot
            length[giver, node] = least
            via[giver, node] = best_slot

            # The arc may have grown, so the shortest way to the node may now come from another visited source.
            tentative[node] = np.inf
            for position in range(visited_count):
                k = visited[position]
                new_distance = distance[k] + max(0.0, length[k, node] - (f[node] - f[k]))
                if new_distance < tentative[node]:
                    tentative[node] = new_distance
                    parent[node] = k

    for position in range(visited_count):
        k = visited[position]
        f[k] -= node_distance - distance[k]
    return node


@kernel
def _push_along_path(
    start: int, end: int, cost: np.ndarray, holdings: _Holdings, graph: _Graph, search: _Search
) -> None:
    """Move as much mass from `start` to `end` as the path in `search.parent` allows."""
    member, held, size, surplus = holdings
    parent = search.parent
    parent_slot = search.parent_slot

    # Walk back along the path to find its bottleneck.
    amount = min(surplus[start], -surplus[end])
    node = end
    while node != start:
        # A target that would move twice skips the sources between. Otherwise a tiny part of it, held on the way, would
        # limit the push, be refilled by it, and limit the next.
        receiver = node
        j = -1  # The target that moves into `node`, once it is known.
        while receiver != start:
            giver = parent[receiver]
            slot = graph.via[giver, receiver]
            if j < 0 or member[giver, slot] == j:
                j = member[giver, slot]
                parent[node] = giver
                parent_slot[node] = slot
            receiver = giver
        amount = min(amount, held[parent[node], parent_slot[node]])
        node = parent[node]

    # Walk back again, and move that amount across each arc.
    node = end
    while node != start:
        giver = parent[node]
        giver_slot = parent_slot[node]
        target = member[giver, giver_slot]
        available = held[giver, giver_slot]
        moved = available if available - amount < SMALLEST_REMAINDER else amount
        held[giver, giver_slot] = available - moved
        surplus[giver] -= moved
        surplus[node] += moved

        # Find the target's slot at the receiver, or open one. A minimum vectorises, and a search that stops would not.
        slot = size[node]
        for other in range(size[node]):
            slot = min(slot, other if member[node, other] == target else size[node])
        if slot == size[node]:
            member[node, slot] = target
            held[node, slot] = 0.0
            size[node] = slot + 1
        held[node, slot] += moved
        _shorten_arcs(cost[target], node, slot, graph)
        node = giver


@kernel
def _write_plan(holdings: _Holdings, plan: Entries) -> int:
    """Return the number of slots that hold mass. If they fit, write them into `plan` by a counting sort on target."""
    member, held, size, _ = holdings

    # Count each target's entries.
    position = np.empty(member.shape[1], np.int64)
    for j in range(len(position)):
        position[j] = 0
    for k in range(len(size)):
        for slot in range(size[k]):
            position[member[k, slot]] += 1 if held[k, slot] > 0 else 0

    # Replace each count by the position at which that target's next entry goes.
    total = 0
    for j in range(len(position)):
        count = position[j]
        position[j] = total
        total += count
    if total > len(plan.mass):
        return total

    for k in range(len(size)):
        for slot in range(size[k]):
            j = member[k, slot]
            mass = held[k, slot]
            if mass > 0:
                entry = position[j]
                plan.target[entry] = j
                plan.source[entry] = k
                plan.mass[entry] = mass
                position[j] = entry + 1
    return total
