"""Sparse sets of arcs: the few entries of a large table that a plan is likely to use, found without storing it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.kernels import kernel
from torch_dfot.solvers.table import CostTable

# The table is read in stripes of this many sources, so that its blocks are square enough for a fast matrix product.
_STRIPE = 2048
# A target's costs are tested in runs of this many. Nearly every run holds no candidate, and that test vectorises.
_RUN = 32


@dataclass(frozen=True)
class Arcs:
    """Some entries of a table. Each appears once, and they are sorted by target and then by source.

    The key of an arc is its flat index in the m×K table, `target·K + source`.
    """

    target: np.ndarray
    source: np.ndarray
    cost: np.ndarray
    shape: tuple[int, int]  # The shape of the whole table, (m, K).

    @staticmethod
    def from_keys(table: CostTable, keys: np.ndarray) -> "Arcs":
        """Return the table's arcs with these keys, which may be in any order and may repeat."""
        keys = np.sort(keys)
        is_first = np.diff(keys, prepend=-1) > 0
        target, source = np.divmod(keys[is_first], table.shape[1])
        if table.sources is None:
            cost = table.targets[target, source]
        else:
            cost = np.empty(len(target))
            _fill_costs(table.targets, table.sources, target, source, cost)
        return Arcs(target, source, cost, table.shape)

    @property
    def keys(self) -> np.ndarray:
        """Return the arcs' keys, which are in increasing order."""
        return self.target * self.shape[1] + self.source

    @property
    def starts(self) -> np.ndarray:
        """Return the m + 1 offsets such that target j has the arcs from `starts[j]` to `starts[j + 1]`."""
        return self.target.searchsorted(np.arange(self.shape[0] + 1))

    def reduced_costs(self, f: np.ndarray) -> np.ndarray:
        """Return each arc's cost, less the source potentials `f` and the target potentials that go with them."""
        g = self.target_potentials(f)
        return self.cost - f[self.source] - g[self.target]

    def target_potentials(self, f: np.ndarray) -> np.ndarray:
        """Return the least `cost − f[source]` over each target's arcs. Every target must have an arc."""
        return np.minimum.reduceat(self.cost - f[self.source], self.starts[:-1])

    def where(self, mask: np.ndarray) -> "Arcs":
        return Arcs(self.target[mask], self.source[mask], self.cost[mask], self.shape)

    def is_in(self, others: "Arcs") -> np.ndarray:
        keys = self.keys
        other_keys = others.keys
        position = other_keys.searchsorted(keys).clip(max=len(other_keys) - 1)
        return other_keys[position] == keys

    def has_improving_arc(self, f: np.ndarray, g: np.ndarray, known: "Arcs") -> bool:
        """Return whether some arc that is not among the `known` ones costs less than the sum of its two potentials."""
        is_improving = self.cost - f[self.source] < g[self.target]
        is_new = ~self.is_in(known)
        return bool((is_improving & is_new).any())

    def union(self, others: "Arcs") -> "Arcs":
        is_new = ~others.is_in(self)
        position = self.keys.searchsorted(others.keys[is_new])
        target = np.insert(self.target, position, others.target[is_new])
        source = np.insert(self.source, position, others.source[is_new])
        cost = np.insert(self.cost, position, others.cost[is_new])
        return Arcs(target, source, cost, self.shape)


class _Shortlists(NamedTuple):
    """The cheapest arcs seen so far, in a row for each node of one side: each target, or each source."""

    reduced: np.ndarray  # The arcs' reduced costs, in increasing order.
    other_end: np.ndarray  # The node at the other end of each arc, or −1 in an empty place.
    limit: np.ndarray  # The last of each row of `reduced`, which a new arc must beat.


def cheapest_arcs(table: CostTable, f: np.ndarray, g: np.ndarray, count: int) -> Arcs:
    """Return the `count` arcs with the least reduced costs at each target and at each source, in one pass."""
    m, k = table.shape
    by_target = _Shortlists(np.full((m, count), np.inf), np.full((m, count), -1), np.full(m, np.inf))
    by_source = _Shortlists(np.full((k, count), np.inf), np.full((k, count), -1), np.full(k, np.inf))
    for first_source in range(0, k, _STRIPE):
        stripe = table.with_sources(slice(first_source, first_source + _STRIPE))
        for rows, block in stripe.blocks():
            _update_shortlists(block, (rows.start, first_source), (f, g), by_target, by_source)

    target_keys = np.arange(m)[:, None] * k + by_target.other_end
    source_keys = by_source.other_end * k + np.arange(k)[:, None]
    keys = np.concatenate([target_keys[by_target.other_end >= 0], source_keys[by_source.other_end >= 0]])
    return Arcs.from_keys(table, keys)


def north_west_corner_arcs(table: CostTable, a: np.ndarray, b: np.ndarray) -> Arcs:
    """Return the arcs of the north-west corner rule. They carry a feasible plan, so any set that has them does too.

    The rule walks from the table's first entry to its last. It steps to the next source or to the next target,
    whichever runs out of mass first.
    """
    source_ends = a.cumsum()[:-1]
    target_ends = b.cumsum()[:-1]
    order = np.argsort(np.concatenate([source_ends, target_ends]), kind="stable")
    steps_to_next_target = order >= len(source_ends)

    # A step to the next target adds K to the key, and a step to the next source adds 1.
    key_steps = np.where(steps_to_next_target, len(a), 1)
    keys = np.concatenate([[0], key_steps.cumsum()])
    return Arcs.from_keys(table, keys)


@kernel
def _fill_costs(targets: np.ndarray, sources: np.ndarray, j: np.ndarray, k: np.ndarray, cost: np.ndarray) -> None:
    """Set the cost of each arc to the dot product of its target, `targets[j[arc]]`, and its source."""
    for arc in range(len(cost)):
        total = 0.0
        for item in range(targets.shape[1]):
            total += targets[j[arc], item] * sources[k[arc], item]
        cost[arc] = total


@kernel
def _update_shortlists(
    block: np.ndarray,
    corner: tuple[int, int],
    potentials: tuple[np.ndarray, np.ndarray],
    by_target: _Shortlists,
    by_source: _Shortlists,
) -> None:
    """Put a block's cheap arcs on the shortlists of both sides. `corner` is the block's first (target, source)."""
    first_target, first_source = corner
    f, g = potentials
    for row in range(len(block)):
        j = first_target + row
        for start in range(0, block.shape[1], _RUN):
            # The run's arrays are all indexed from its first source, k.
            k = first_source + start
            costs = block[row, start : start + _RUN]
            source_potentials = f[k:]
            source_limits = by_source.limit[k:]
            target_potential = g[j]
            target_limit = by_target.limit[j]

            candidates = 0
            for i in range(len(costs)):
                reduced = costs[i] - source_potentials[i] - target_potential
                candidates += 1 if reduced < max(target_limit, source_limits[i]) else 0

            # An empty range skips a run without candidates.
            for i in range(len(costs) if candidates else 0):
                reduced = costs[i] - source_potentials[i] - target_potential
                if reduced < by_target.limit[j]:
                    _insert(by_target, j, k + i, reduced)
                if reduced < source_limits[i]:
                    _insert(by_source, k + i, j, reduced)


@kernel
def _insert(shortlists: _Shortlists, node: int, other_end: int, reduced: float) -> None:
    """Insert an arc at its place in a node's sorted shortlist, whose most expensive arc drops out."""
    values = shortlists.reduced[node]
    other_ends = shortlists.other_end[node]
    last = len(values) - 1
    place = last
    while place > 0 and values[place - 1] > reduced:
        values[place] = values[place - 1]
        other_ends[place] = other_ends[place - 1]
        place -= 1
    values[place] = reduced
    other_ends[place] = other_end
    shortlists.limit[node] = values[last]
