"""Take out of cost vectors the huge charges that every decision pays alike.

A price level of 1e9 on every item of a top-k problem, or a mark of 1e30 on a whole row of an assignment, changes no
regret. Left in, it would round the rest of the regret away.
"""

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.kernels import as_stored, to_numpy

# A charge is worth taking out from this many times the typical difference between costs: it then takes four digits.
_HUGE = 1e4
# The typical difference is measured on about so many costs. A rough figure will do.
_PROBED_COSTS = 256
# A decision's total over some coordinates counts as the same within this share: a solver's round-off.
_SAME_TOTAL = 1e-12


def without_common_charges(points: Tensor, oracle: Oracle, made: Tensor) -> Tensor:
    """Cost vectors (..., d) under which the signed decisions `made` have the same regrets and gradients.

    As a rule they are `points` itself.
    """
    if points.numel() == 0 or points.shape[-1] == 1 or oracle.nonnegative:  # The proof takes negative costs.
        return points
    costs = as_stored(points).reshape(-1, points.shape[-1])
    probe = costs[:: max(1, costs.size // _PROBED_COSTS)].astype(np.float64)
    differences = np.abs(probe[:, 1:] - probe[:, :-1]).ravel()
    differences.sort()
    zeros = differences.size - np.count_nonzero(differences)
    limit = _HUGE * differences[zeros + (differences.size - zeros) // 4] if zeros < differences.size else 0.0
    least, most = points.detach().aminmax()
    if max(-least.item(), most.item()) <= limit:
        return points
    rows = points.detach().reshape(costs.shape)
    suspects = (rows.abs().amax(1) > limit).nonzero()[:, 0]
    charges = _common_charges(to_numpy(rows[suspects]), oracle, oracle.as_costs(made).reshape(-1, rows.shape[1]), rows)
    if not charges.any():
        return points
    taken = torch.zeros_like(rows).index_copy_(0, suspects, torch.from_numpy(charges).to(rows))
    return points - taken.view_as(points)


def _common_charges(rows: np.ndarray, oracle: Oracle, made: Tensor, like: Tensor) -> np.ndarray:
    """Each row's largest cost, on the coordinates that nearly equal it, if all decisions have one total on those."""
    largest = np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1)
    charged = np.abs(rows - largest) <= np.abs(largest) / _HUGE
    several = np.flatnonzero(charged.sum(1) > 1)
    common = np.zeros(len(rows), bool)
    if len(several):
        groups = charged[several] * 1.0
        first, index = label_rows(groups)
        common[several] = _have_one_total(groups[first], oracle, to_numpy(made), like)[index]
    return largest * (charged & common[:, None])


def _have_one_total(groups: np.ndarray, oracle: Oracle, made: np.ndarray, like: Tensor) -> np.ndarray:
    """Whether the least and the most that a decision can put on each group of coordinates agree, and are not zero."""
    possible, confirmed = np.ones(len(groups), bool), np.zeros(len(groups), bool)
    while len(untested := np.flatnonzero(possible & ~confirmed)):
        group = groups[untested[0]]
        try:
            least, most = to_numpy(oracle.minimize(torch.from_numpy(np.stack([group, -group])).to(like))) @ groups.T
        except Exception:  # The total has no limit, or a user's solver refuses these costs. Either way they stay in.
            break
        # Two decisions rule out most other groups too, which spares a slow oracle.
        possible &= (most != 0) & (np.abs(most - least) <= _SAME_TOTAL * np.abs(most))
        # A logged decision may be no feasible one, and so pay another total.
        total, confirmed[untested[0]] = most[untested[0]], True
        possible[untested[0]] &= (np.abs(made @ group - total) <= _SAME_TOTAL * abs(total)).all()
    return possible & confirmed
