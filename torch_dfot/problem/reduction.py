"""Reduce the n source points of a transport problem to the K distinct decisions that they lead to.

A point's regret depends on the point only through its decision, so this changes no distance. An optimal plan for the
decisions lifts to an optimal coupling of the points (Liu and Liu, Lemma 1 and Theorem 2).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.arithmetic import sum_by_index
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.kernels import kernel, run_in_chunks
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.plans import ROUNDING_MASS
from torch_dfot.solvers.table import CostTable

# This decides whether distinct keys are found by counting or by sorting. Counting takes time in proportion to the keys'
# range, and sorting in proportion to their number. Sorting is used once the range is this many times the number. It is
# a round figure, since only a batch with many distinct decisions is far above it.
_SORT_FROM_RANGE_PER_KEY = 8


@dataclass
class Grouping:
    """Points grouped by their decision, with or without a leading batch dimension.

    The problems of a batch may have different numbers of decisions, so the shorter ones are padded with rows of mass 0.
    """

    decisions: np.ndarray  # (K, d): the distinct signed decisions.
    mass: np.ndarray  # (K,): the total weight of the points that lead to each.
    index: np.ndarray  # (n,): each point's row in `decisions`.

    def __getitem__(self, problem: int) -> "Grouping":
        return Grouping(self.decisions[problem], self.mass[problem], self.index[problem])

    @cached_property
    def shared(self) -> np.ndarray:
        """The entries on which all decisions with mass agree, (1, d), with zero wherever they differ.

        Cost tables leave this part out. It changes no plan, and a huge cost on it would round the other costs away.
        """
        decisions = self.decisions
        mass = self.mass
        if np.count_nonzero(mass) == mass.size:
            reference = decisions[..., :1, :]
            agrees = decisions == reference
        else:
            heaviest = mass.argmax(-1)
            reference = np.take_along_axis(decisions, heaviest[..., None, None], -2)
            agrees = (decisions == reference) | (mass == 0)[..., None]
        return reference * np.logical_and.reduce(agrees, -2, keepdims=True)

    def sources_of(self, decisions: np.ndarray, sign: float) -> np.ndarray:
        """Return `sign·(decisions − shared)`, which is the form in which signed decisions enter a cost table."""
        return decisions - self.shared if sign > 0 else self.shared - decisions

    def offsets(self, target: Measure, points: np.ndarray) -> np.ndarray:
        """Return `y·(shared − w*(y))` for each y of `points`, which is the regret that a cost table leaves out.

        `points` (m, d) are the cost vectors of `target`, with any huge common charges taken out.
        """
        shared_row = np.zeros(len(points), np.int64)
        every_point = np.arange(len(points))
        return pair_regrets(self.shared, shared_row, points, every_point, target.decisions, target.choice)

    def without_massless(self) -> "Grouping":
        """Drop the decisions that have no mass, from one problem. Their points are given some other row."""
        has_mass = self.mass > ROUNDING_MASS
        new_row = (has_mass.cumsum() - 1).clip(min=0)
        return Grouping(self.decisions[has_mass], self.mass[has_mass], new_row[self.index])


def group_by_decision(measure: Measure, shards: Shards = ALONE) -> Grouping:
    """Group the points of each problem in a batch by their decision, and keep only the decisions that occur in it."""
    batch_size = len(measure.choice)
    decision_count = len(measure.decisions)
    # A point's key stands for both its problem and its decision, so that one pass groups the whole batch.
    keys = measure.choice
    if batch_size > 1:
        keys = keys + decision_count * np.arange(batch_size)[:, None]
    present, index = _present_keys(keys.ravel(), batch_size * decision_count, shards)
    mass = shards.sum(sum_by_index(index, measure.weights.ravel(), len(present)))
    if batch_size == 1:
        return Grouping(measure.decisions.take(present, 0)[None], mass[None], index[None])

    # Each problem is padded to the most decisions that any has, by repeating its first decision with no mass.
    sizes = np.bincount(present // decision_count)
    starts = (sizes.cumsum() - sizes)[:, None]
    columns = np.arange(sizes.max())
    is_real = columns < sizes[:, None]
    groups = np.where(is_real, starts + columns, starts)

    padded_decisions = measure.decisions[present[groups] % decision_count]
    padded_mass = np.where(is_real, mass[groups], 0.0)
    return Grouping(padded_decisions, padded_mass, index.reshape(keys.shape) - starts)


def _present_keys(keys: np.ndarray, bound: int, shards: Shards) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct `keys` of all ranks in order, and each key's position among them. All are below `bound`."""
    if shards.all_here and bound > _SORT_FROM_RANGE_PER_KEY * len(keys):
        return np.unique(keys, return_inverse=True)

    counts = shards.sum(np.bincount(keys, minlength=bound))
    (present,) = counts.nonzero()
    # If no key is skipped, each is its own position. That is usual, since the decisions of x are numbered first.
    if present[-1] == len(present) - 1:
        return present, keys
    position = np.empty(bound, np.int64)
    position[present] = np.arange(len(present))
    return present, position.take(keys)


@dataclass
class Problem:
    """A transport problem from the distinct decisions of x to the points of y, with or without a batch dimension.

    The regret of decision k at target j is `sign·table[j, k] + offset[j]`.
    """

    source: Measure
    grouping: Grouping  # The points of `source`, grouped by their decision.
    target: Measure
    target_points: np.ndarray  # `target.points` in float64, less any huge charge that all decisions pay.
    sign: float  # −1 in the robust mode, because solvers always minimise, and otherwise 1.

    def __getitem__(self, p: int) -> "Problem":
        return Problem(self.source[p], self.grouping[p], self.target[p], self.target_points[p], self.sign)

    def table(self, decisions: np.ndarray | None = None) -> CostTable[np.ndarray]:
        """Return the cost table that the solver minimises over, or that for other signed `decisions` as the sources."""
        if decisions is None:
            decisions = self.grouping.decisions
        return CostTable(self.target_points, self.grouping.sources_of(decisions, self.sign))

    @cached_property
    def offset(self) -> np.ndarray:
        """The part of each target's regret that the table leaves out, (m,). A batch does not have this."""
        return self.grouping.offsets(self.target, self.target_points)


def reduce(source: Measure, target: Measure, oracle: Oracle, sign: float, shards: Shards = ALONE) -> Problem:
    grouping = group_by_decision(source, shards)
    decisions = grouping.decisions
    if source.logged:
        # A row of a log that has no weight may be any padding, and need not be feasible.
        decisions = decisions[grouping.mass > 0]
    costs = without_common_charges(target.points, oracle, decisions, target.device)
    return Problem(source, grouping, target, to_numpy(costs), sign)


def pair_regrets(
    decisions: np.ndarray, k: np.ndarray, costs: np.ndarray, j: np.ndarray, best: np.ndarray, choice: np.ndarray
) -> np.ndarray:
    """Return the regret of each pair p, which is that of `decisions[k[p]]` under `costs[j[p]]`.

    The best decision for `costs[i]` is `best[choice[i]]`. All decisions are signed.
    """
    regrets = np.empty(len(j))
    run_in_chunks(_fill_regrets, len(j), decisions.shape[1], (decisions, costs, best), (k, j, choice), regrets)
    return regrets


@kernel
def _fill_regrets(
    start: int, stop: int, rows: tuple[np.ndarray, ...], indices: tuple[np.ndarray, ...], regrets: np.ndarray
) -> None:
    decisions, costs, best = rows
    k, j, choice = indices
    for pair in range(start, stop):
        cost = costs[j[pair]]
        decision = decisions[k[pair]]
        best_decision = best[choice[j[pair]]]
        total = 0.0
        for c in range(len(cost)):
            total += cost[c] * (decision[c] - best_decision[c])
        regrets[pair] = total
