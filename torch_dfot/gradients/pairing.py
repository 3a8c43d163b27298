"""Give each source point the targets that it should decide well for.

All points of one decision are interchangeable in an optimal plan. The ones to send to another decision are
those nearest to it, since they get there with the least change.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.gradients.frame import Frame
from torch_dfot.kernels import kernel, run_interruptibly, to_numpy
from torch_dfot.solvers.potentials import ROUNDING_MASS


class Pairs(NamedTuple):
    """The fraction `share[p]` of source `point[p]` faces the mean target `partners[partner[p]]`."""

    point: Tensor
    partner: Tensor
    share: Tensor
    partners: Tensor
    best: Tensor  # The partners' signed decisions.


def pair_up(frame: Frame) -> Pairs:
    """Split an exact optimistic plan among the points. In any other, a point faces its decision's barycentre."""
    transport, problem = frame.transport, frame.problem
    if transport.eps == 0 and problem.sign > 0:
        return _nearest_pairs(frame, *transport.plan.entries())
    index = problem.grouping.index
    partners = (transport.target_sums / problem.grouping.mass[:, None]).nan_to_num_(0.0, 0.0, 0.0)
    if problem.sign < 0:
        # Deciding for its worst targets alone makes a point overshoot. The mean target has the same minimiser.
        partners = (partners + transport.target_sums.sum(0)) / 2
    with transport.shards.raising_together():
        used = index[problem.source.weights > 0].unique()
        decisions, choice = frame.decide(partners[used])
    best = torch.zeros_like(partners).index_copy_(0, used, decisions[choice])
    point = problem.source.weights.nonzero()[:, 0]
    return Pairs(point, index[point], partners.new_ones(len(point)), partners, best)


def _nearest_pairs(frame: Frame, source: Tensor, target: Tensor, mass: Tensor) -> Pairs:
    problem, shards = frame.problem, frame.transport.shards
    # A cell is the mass that goes from one decision to targets that share a best decision.
    count = len(problem.target.decisions)
    key, _ = shards.gather(source * count + problem.target.choice[target])
    moments, _ = shards.gather(torch.nn.functional.pad(problem.targets[target], (0, 1), value=1.0).mul_(mass[:, None]))
    cell, label = key.unique(return_inverse=True)
    moments = moments.new_zeros(len(cell), moments.shape[1]).index_add_(0, label, moments)
    flow, row, best = moments[:, -1], cell // count, problem.target.decisions[cell % count]
    partners, change = moments[:, :-1] / flow[:, None], best - problem.grouping.decisions[row]

    points, own = shards.gather(frame.points)
    weights, index = shards.gather(problem.source.weights)[0], shards.gather(problem.grouping.index)[0]
    arrays = map(to_numpy, (points, weights, index, row, flow, change, (partners * change).sum(1)))
    work = points.numel() * len(cell) / len(problem.grouping.mass)
    found = run_interruptibly(work, _fill_cells, *arrays, own.start, own.stop, ROUNDING_MASS)
    return Pairs(*(torch.from_numpy(array).to(points.device) for array in found), partners, best)


@kernel
def _fill_cells(
    points: np.ndarray,
    weights: np.ndarray,
    index: np.ndarray,
    row: np.ndarray,
    flow: np.ndarray,
    change: np.ndarray,
    priority: np.ndarray,
    start: int,
    stop: int,
    rounding: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells, the costliest first, take their nearest free points. Only points `start` to `stop` are reported."""
    members = np.argsort(index, kind="mergesort")
    first = np.searchsorted(index[members], np.arange(index.max() + 2))
    size = len(points) + len(row)
    point, partner, share = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    free, candidate, margin, count = weights.copy(), np.empty_like(members), np.empty(len(points)), 0
    for cell in np.argsort(priority, kind="mergesort"):
        candidates, wanted = 0, flow[cell]
        for i in members[first[row[cell]] : first[row[cell] + 1]]:
            if free[i] > rounding:
                total = 0.0
                for c in range(points.shape[1]):
                    total += points[i, c] * change[cell, c]
                candidate[candidates], margin[candidates] = i, total
                candidates += 1
        for position in np.argsort(margin[:candidates], kind="mergesort"):
            if wanted <= rounding:
                break
            i = candidate[position]
            taken = min(wanted, free[i])
            wanted, free[i] = wanted - taken, free[i] - taken
            if start <= i < stop:
                point[count], partner[count], share[count] = i - start, cell, taken / weights[i]
                count += 1
    return point[:count], partner[:count], share[:count]
