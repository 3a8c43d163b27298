"""Give each source point the targets that it should decide well for.

All points of one decision are interchangeable in an optimal plan. The ones to send to another decision are
those nearest to it, since they get there with the least change.

A *cell* is the mass that the plan moves from one decision to the targets that share a best decision. Its *partner* is
the mean of those targets.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.gradients.frame import Frame
from torch_dfot.runtime.kernels import lean_kernel, run_interruptibly, to_numpy
from torch_dfot.solvers.plans import ROUNDING_MASS, Plan


class Pairs(NamedTuple):
    """The fraction `share[p]` of source `point[p]` faces the mean target `partners[partner[p]]`."""

    point: np.ndarray
    partner: np.ndarray
    share: np.ndarray
    partners: np.ndarray
    best: np.ndarray  # The partners' signed decisions.
    mass: np.ndarray  # The mass that faces each partner, on all ranks.

    def sum_by_point(self, rows: np.ndarray, factor: np.ndarray | float, count: int) -> np.ndarray:
        """Total one row for each pair, times its share and `factor`, at each of `count` points."""
        return _sum_by(self.point, rows, self.share * factor, count)


class _Sources(NamedTuple):
    """The source points of all ranks. Those from `start` to `stop` are this rank's."""

    points: np.ndarray
    weights: np.ndarray
    members: np.ndarray  # Row r of the plan has the points `members[first[r] : first[r + 1]]`.
    first: np.ndarray
    start: int
    stop: int


class _Cells(NamedTuple):
    """A cell takes the mass `flow` from a `row` of the plan, and asks its points for this `change` of decision."""

    row: np.ndarray
    flow: np.ndarray
    change: np.ndarray


class _Takes(NamedTuple):
    """A cell takes this share of one of this rank's points."""

    point: np.ndarray
    cell: np.ndarray
    share: np.ndarray


class _Room(NamedTuple):
    """Work space."""

    free: np.ndarray  # Each point's weight that no cell has taken.
    margin: np.ndarray  # What the present cell's change costs each point.
    heap: np.ndarray  # The points that it may take.
    changed: np.ndarray  # The coordinates that it changes.


def pair_up(frame: Frame) -> Pairs:
    """Collective. Split an exact optimistic plan among the points. In any other, each faces its row's mean target."""
    transport, problem = frame.transport, frame.problem
    if transport.eps == 0 and problem.sign > 0:
        return _nearest_pairs(frame, transport.plan)
    mass, index, sums = map(to_numpy, (problem.grouping.mass, problem.grouping.index, transport.target_sums))
    live = mass > ROUNDING_MASS
    partners = sums[live] / mass[live, None]
    if problem.sign < 0:
        # Deciding for its worst targets alone makes a point overshoot. The mean target has the same minimiser.
        partners = (partners + sums.sum(0)) / 2
    decisions, choice = map(to_numpy, frame.decide(partners))
    point = np.flatnonzero(live[index] & (to_numpy(problem.source.weights) > 0))
    partner = (live.cumsum() - 1)[index[point]]
    return Pairs(point, partner, np.ones(len(point)), partners, decisions[choice], mass[live])


def _nearest_pairs(frame: Frame, plan: Plan) -> Pairs:
    problem, shards = frame.problem, frame.transport.shards
    made, best = to_numpy(problem.grouping.decisions), to_numpy(problem.target.decisions)
    target, source, mass = plan.positive_entries()
    key = source * len(best) + to_numpy(problem.target.choice)[target]
    faced = to_numpy(problem.target_points).take(target, 0)
    cell_key, flow, partners = _total_by_key(*(shards.gather(part)[0] for part in (key, mass, faced)))
    row, column = np.divmod(cell_key, len(best))
    cells = _Cells(row, flow, (best := best.take(column, 0)) - made.take(row, 0))

    points, own = shards.gather(frame.points)
    weights, index = (shards.gather(to_numpy(part))[0] for part in (problem.source.weights, problem.grouping.index))
    members = index.argsort(kind="stable")
    sources = _Sources(
        points, weights, members, index[members].searchsorted(np.arange(len(made) + 1)), own.start, own.stop
    )
    costliest_first = np.einsum("cd,cd->c", partners, cells.change).argsort(kind="stable")
    return Pairs(*_fill_cells(sources, cells, costliest_first), partners, best, flow)


def _total_by_key(key: np.ndarray, mass: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct keys, and the mass and the mean target of each."""
    ordered = np.sort(key)
    cell_key = ordered[ordered.searchsorted(ordered) == np.arange(len(key))]  # np.unique, in a third of the time.
    cell = cell_key.searchsorted(key)
    flow = np.bincount(cell, mass)
    return cell_key, flow, _sum_by(cell, targets, mass / flow[cell], len(flow))


def _sum_by(index: np.ndarray, rows: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
    total = np.zeros((count, rows.shape[1]))
    _add_rows(index, rows, factors, total)
    return total


def _fill_cells(sources: _Sources, cells: _Cells, order: np.ndarray) -> _Takes:
    """Cells, in this order, take their nearest free points."""
    n, size = len(sources.points), len(sources.points) + len(order)
    takes = _Takes(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))
    room = _Room(sources.weights.copy(), np.empty(n), np.empty(n, np.int64), np.empty(cells.change.shape[1], np.int64))
    work = sources.points.size * len(order) / len(sources.first)
    count = run_interruptibly(work, _take_nearest, sources, cells, order, room, takes)
    return _Takes(*(part[:count] for part in takes))


@lean_kernel
def _add_rows(index: np.ndarray, rows: np.ndarray, factors: np.ndarray, total: np.ndarray) -> None:
    for p in range(len(index)):
        at, factor = index[p], factors[p]
        for c in range(rows.shape[1]):
            total[at, c] += factor * rows[p, c]


@lean_kernel
def _take_nearest(sources: _Sources, cells: _Cells, order: np.ndarray, room: _Room, takes: _Takes) -> int:
    (points, weights, members, first, start, stop), (free, margin, heap, changed), count = sources, room, 0
    for position in range(len(order)):
        cell, changes, size = order[position], 0, 0
        row, wanted, change = cells.row[cell], cells.flow[cell], cells.change[cell]
        for c in range(len(change)):
            changed[changes], changes = c, changes + (change[c] != 0)
        for member in range(first[row], first[row + 1]):
            i, total = members[member], 0.0
            if free[i] > ROUNDING_MASS:
                for c in range(changes):
                    total += points[i, changed[c]] * change[changed[c]]
                heap[size], margin[i], size = i, total, size + 1
        # A heapsort by margin and then by index, which stops when the cell is full.
        unsifted = size // 2
        while size > 0 and wanted > ROUNDING_MASS:
            if unsifted:
                unsifted -= 1
            else:
                i, size = heap[0], size - 1
                heap[0], taken = heap[size], min(wanted, free[i])
                wanted, free[i] = wanted - taken, free[i] - taken
                if start <= i < stop:
                    takes.point[count], takes.cell[count], takes.share[count] = i - start, cell, taken / weights[i]
                    count += 1
            at = unsifted
            while 2 * at + 1 < size:
                least, least_at = heap[at], at
                for child in range(2 * at + 1, min(2 * at + 3, size)):
                    i = heap[child]
                    if margin[i] < margin[least] or (margin[i] == margin[least] and i < least):
                        least, least_at = i, child
                heap[least_at], heap[at], at = heap[at], least, least_at if least_at > at else size
    return count
