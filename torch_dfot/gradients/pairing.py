"""Give each source point the targets that it should decide well for, which are its *partners*.

The plan says how much mass goes from each decision to each target. It does not say which points that mass comes from,
since all the points of one decision are interchangeable. The best ones to send to another decision are those nearest to
it, because they get there with the least change.

A *cell* is the mass that the plan moves from one decision to all the targets that share a best decision. The partner of
the points in a cell is the mean of those targets.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.gradients.scaled_problem import ScaledProblem
from torch_dfot.runtime.arithmetic import sum_rows_by_index
from torch_dfot.runtime.kernels import ZERO, kernel, run_interruptibly
from torch_dfot.runtime.ordering import sift_down, sortable_bits
from torch_dfot.solvers.plans import ROUNDING_MASS, Entries


class Pairs(NamedTuple):
    """A list of pairs of a source point and a partner.

    Pair p sends the fraction `share[p]` of the weight of the source `point[p]` to `partners[partner[p]]`.
    """

    point: np.ndarray
    partner: np.ndarray
    share: np.ndarray
    partners: np.ndarray  # The partners' cost vectors, each of which is a mean of some targets.
    best: np.ndarray  # The partners' signed decisions.
    mass: np.ndarray  # The mass that is sent to each partner, from all ranks.

    def sum_by_point(self, rows: np.ndarray, factor: np.ndarray | float, count: int) -> np.ndarray:
        """Add up at each of `count` points the `rows` of its pairs, each times the pair's share and `factor`."""
        return sum_rows_by_index(self.point, self.share * factor, rows, np.arange(len(rows)), count)


class _Sources(NamedTuple):
    """The source points of all ranks, grouped by their row of the plan."""

    points: np.ndarray
    weights: np.ndarray
    members: np.ndarray  # Row r of the plan has the points `members[row_starts[r] : row_starts[r + 1]]`.
    row_starts: np.ndarray
    local_start: int  # This rank's points are those from `local_start` up to `local_stop`.
    local_stop: int


class _Cells(NamedTuple):
    """The cells of a plan, with one entry for each in every array."""

    row: np.ndarray  # The row of the plan, which is the decision that the mass comes from.
    flow: np.ndarray  # The mass that the cell moves.
    change: np.ndarray  # The best decision of the cell's targets, less that of its row.


def pair_up(scaled: ScaledProblem) -> Pairs:
    """Collective. Give each source point its partners.

    An exact optimistic plan is split among the points by cells. With any other plan, a point's one partner is the mean
    of the targets that its decision is sent to.
    """
    transport = scaled.transport
    if transport.eps == 0 and scaled.problem.sign > 0:
        return _nearest_pairs(scaled, transport.entries)
    return _barycentric_pairs(scaled)


def _barycentric_pairs(scaled: ScaledProblem) -> Pairs:
    """Collective. Pair each source point that has weight with the mean target of its row of the plan."""
    problem = scaled.problem
    mass = problem.grouping.mass
    row_of_point = problem.grouping.index
    target_sums = scaled.transport.target_sums()
    has_mass = mass > ROUNDING_MASS
    partners = target_sums[has_mass] / mass[has_mass, None]
    if problem.sign < 0:
        # In the robust mode, a point that decides for its worst targets alone overshoots. So its partner is moved
        # halfway to the mean of all targets, which has the same minimiser.
        mean_target = target_sums.sum(0)
        partners = (partners + mean_target) / 2

    point = np.flatnonzero(has_mass[row_of_point] & (problem.source.weights > 0))
    partner_of_row = has_mass.cumsum() - 1
    partner = partner_of_row[row_of_point[point]]
    best = scaled.decide(partners)
    return Pairs(point, partner, np.ones(len(point)), partners, best, mass[has_mass])


def _nearest_pairs(scaled: ScaledProblem, plan: Entries) -> Pairs:
    """Collective. Fill each cell of an exact plan with the points of its row that are nearest to its decision."""
    cells, partners, best = _cells_of(scaled, plan)
    grouping = scaled.problem.grouping
    shards = scaled.transport.shards
    points, local_rows = shards.gather(scaled.points)
    weights, _ = shards.gather(scaled.problem.source.weights)
    row_of_point, _ = shards.gather(grouping.index)
    members = row_of_point.argsort(kind="stable")
    row_starts = row_of_point[members].searchsorted(np.arange(len(grouping.decisions) + 1))
    sources = _Sources(points, weights, members, row_starts, local_rows.start, local_rows.stop)

    # The cells that have the most regret choose their points first. This product is the negative of that regret.
    costliest_first = np.vecdot(partners, cells.change).argsort(kind="stable")

    # Each pair uses up either a point or a cell, which bounds their number.
    most_pairs = len(points) + len(cells.flow)
    point = np.empty(most_pairs, np.int64)
    cell = np.empty(most_pairs, np.int64)
    share = np.empty(most_pairs)
    work = points.size * len(cells.flow) / len(grouping.decisions)
    count = run_interruptibly(work, _take_nearest, sources, cells, costliest_first, point, cell, share)
    return Pairs(point[:count], cell[:count], share[:count], partners, best, cells.flow)


def _cells_of(scaled: ScaledProblem, plan: Entries) -> tuple[_Cells, np.ndarray, np.ndarray]:
    """Collective. Return the cells of an exact plan over all ranks, their partners, and the partners' decisions."""
    problem = scaled.problem
    shards = scaled.transport.shards
    decisions = problem.target.decisions
    # The entries of one cell share a key, which stands for their row and for their target's best decision.
    keys, _ = shards.gather(plan.source * len(decisions) + problem.target.choice[plan.target])
    mass, _ = shards.gather(plan.mass)
    targets, _ = shards.gather(problem.target_points.take(plan.target, 0))

    cell_keys, cell_of_entry = np.unique(keys, return_inverse=True)
    flow = np.bincount(cell_of_entry, mass)
    partners = sum_rows_by_index(cell_of_entry, mass / flow[cell_of_entry], targets, np.arange(len(keys)), len(flow))
    row, best_index = divmod(cell_keys, len(decisions))
    best = decisions.take(best_index, 0)
    change = best - problem.grouping.decisions.take(row, 0)
    return _Cells(row, flow, change), partners, best


@kernel
def _take_nearest(
    sources: _Sources,
    cells: _Cells,
    order: np.ndarray,
    pair_point: np.ndarray,
    pair_cell: np.ndarray,
    pair_share: np.ndarray,
) -> int:
    """Let each cell, in the given `order`, take its flow from the nearest points of its row that have weight left.

    A point's *margin* is how much more the cell's decision costs under it than its own does, and the nearest point is
    the one with the least margin. The pairs of this rank's points are written to the last three arrays, and their
    number is returned.
    """
    points, weights, members, row_starts, local_start, local_stop = sources
    n, d = points.shape
    weight_left = np.empty(n)
    heap = np.empty(n, np.int64)
    changed_columns = np.empty(d, np.int64)
    # An entry of the heap is one integer: the bits of a point's margin, with the point's index in the lowest of them.
    index_mask = 0
    for i in range(n):
        weight_left[i] = weights[i]
        index_mask |= i

    pair_count = 0
    for cell in order:
        # A margin depends only on the columns in which the two decisions differ. They are listed without a branch.
        changed_count = 0
        for c in range(d):
            changed_columns[changed_count] = c
            changed_count += int(cells.change[cell, c] != 0)

        # The points of the row that have weight left go into a heap, with the least margin on top.
        row = cells.row[cell]
        heap_size = ZERO
        for member in range(row_starts[row], row_starts[row + 1]):
            i = members[member]
            if weight_left[i] > ROUNDING_MASS:
                margin = 0.0
                for changed in range(changed_count):
                    column = changed_columns[changed]
                    margin += points[i, column] * cells.change[cell, column]
                margin_bits = sortable_bits(np.float64(margin).view(np.int64))
                heap[heap_size] = (margin_bits & ~index_mask) | i
                heap_size += 1
        for at in range(heap_size // 2 - 1, -1, -1):
            sift_down(heap, heap_size, at)

        # The cell takes points from the top of the heap until it has its flow.
        flow_left = cells.flow[cell]
        while heap_size > 0 and flow_left > ROUNDING_MASS:
            i = heap[0] & index_mask
            heap_size -= 1
            heap[0] = heap[heap_size]
            sift_down(heap, heap_size, ZERO)

            taken = min(flow_left, weight_left[i])
            flow_left -= taken
            weight_left[i] -= taken
            if local_start <= i < local_stop:
                pair_point[pair_count] = i - local_start
                pair_cell[pair_count] = cell
                pair_share[pair_count] = taken / weights[i]
                pair_count += 1
    return pair_count
