"""Take out of cost vectors the huge charges that every decision pays alike.

A price level of 1e9 on every item of a top-k problem changes no regret, and nor does a marker of 1e30 on a whole row of
an assignment problem. But if such a charge were left in, it would round the rest of the regret away.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.runtime.arrays import Array, from_numpy, to_numpy, to_numpy_same_dtype
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.full_precision import full_precision
from torch_dfot.runtime.kernels import kernel
from torch_dfot.runtime.transfers import to_host

# A cost counts as huge from this many times the typical difference between costs. It then rounds away four digits.
_HUGE = 1e4
# The typical difference is estimated from about this many costs, since a rough figure will do.
_PROBED_COSTS = 256
# Two totals of a decision's entries count as the same if they differ by at most this share, a solver's round-off.
_SAME_TOTAL = 1e-12


def without_common_charges(points: Array, oracle: Oracle, decisions: Array, device: torch.device = CPU) -> Array:
    """Return the cost vectors `points` (..., d), less any huge charge that every decision pays alike.

    The signed `decisions` have the same regrets and gradients under the result. Usually there is no such charge, and
    `points` itself is returned. If `points` is an array, `device` is where it came from, which is where the oracle
    expects its costs.
    """
    d = points.shape[-1]
    # To prove that a charge is common, the oracle must accept negative costs.
    if 0 in points.shape or d == 1 or oracle.nonnegative:
        return points
    row_step = max(1, math.prod(points.shape) // _PROBED_COSTS)
    if isinstance(points, Tensor) and not points.is_cpu:
        # The test needs only the probed rows and the largest cost. A constant row brings that, and adds no difference.
        rows = points.detach().reshape(-1, d)
        (probe,) = to_host(torch.cat([rows[::row_step], rows.abs().max().expand(1, d)]))
        if not _has_huge_cost(to_numpy(probe), 1):
            return points
    costs = to_numpy_same_dtype(points) if isinstance(points, Tensor) else points
    costs = costs.reshape(-1, d)
    if not _has_huge_cost(to_numpy(costs), row_step):
        return points

    # The typical difference is the lower quartile of those between neighbouring costs in a row.
    differences = np.abs(np.diff(to_numpy(costs[::row_step])))
    differences = np.sort(differences[differences > 0])
    limit = _HUGE * float(differences[len(differences) // 4]) if len(differences) else 0.0
    huge_rows = np.flatnonzero(np.abs(costs).max(1) > np.float64(limit))
    if isinstance(points, Tensor):
        device = points.device
    like = from_numpy(costs[:0], device)
    unsigned_decisions = oracle.as_costs(to_numpy(decisions)).reshape(-1, d)
    charges = np.zeros_like(costs)
    charges[huge_rows] = _common_charges(to_numpy(costs[huge_rows]), oracle, unsigned_decisions, like)
    if not charges.any():
        return points

    charges = charges.reshape(points.shape)
    if isinstance(points, Tensor):
        return points - from_numpy(charges, device)
    return points - charges


@kernel
def _has_huge_cost(costs: np.ndarray, row_step: int) -> bool:
    """Return whether the largest cost is huge beside the typical difference in every `row_step`-th row.

    This runs in every training step. So in place of sorting, it counts whether over a quarter of the
    differences are small.
    """
    # Positive floats are ordered as their bits are, and a maximum of integers vectorises.
    largest_bits = np.int64(0)
    for i in range(len(costs)):
        for c in range(costs.shape[1]):
            bits = np.float64(abs(costs[i, c])).view(np.int64)
            largest_bits = max(largest_bits, bits)
    small = np.int64(largest_bits).view(np.float64) / _HUGE

    nonzero_count = 0
    small_count = 0
    for i in range(0, len(costs), row_step):
        for c in range(1, costs.shape[1]):
            difference = abs(costs[i, c] - costs[i, c - 1])
            if difference > 0:
                nonzero_count += 1
                if difference < small:
                    small_count += 1
    return small_count > nonzero_count // 4 or nonzero_count == 0


def _common_charges(rows: np.ndarray, oracle: Oracle, decisions: np.ndarray, like: Tensor) -> np.ndarray:
    """Return the charges (n, d) that can be taken out of the cost vectors `rows`.

    A row's charge is its largest cost, on the group of coordinates whose costs nearly equal that one. It is common if
    all decisions have the same total over that group, and otherwise the row gets zeros. The oracle is given costs with
    the dtype and the device of `like`.
    """
    largest_at = np.abs(rows).argmax(1)
    largest = np.take_along_axis(rows, largest_at[:, None], 1)
    is_charged = np.abs(rows - largest) <= np.abs(largest) / _HUGE

    # A single coordinate needs no care: if all decisions agree on it, their differences there are exactly 0.
    candidates = np.flatnonzero(is_charged.sum(1) > 1)
    is_common = np.zeros(len(rows), bool)
    if len(candidates):
        groups = is_charged[candidates].astype(np.float64)
        distinct, group_of_row = label_rows(groups)
        is_common[candidates] = _have_one_total(groups[distinct], oracle, decisions, like)[group_of_row]
    return largest * (is_charged & is_common[:, None])


def _have_one_total(groups: np.ndarray, oracle: Oracle, decisions: np.ndarray, like: Tensor) -> np.ndarray:
    """Return for each group of coordinates whether every decision has the same non-zero total over it.

    A group is a row of zeros and ones. Taking it and its negative as costs, the oracle finds the least and the greatest
    total that a feasible decision can have. These must agree with each other, and with the totals of the `decisions`.
    """
    is_possible = np.ones(len(groups), bool)
    is_tested = np.zeros(len(groups), bool)
    for number, group in enumerate(groups):
        if not is_possible[number]:
            continue
        try:
            costs = torch.from_numpy(np.stack([group, -group])).to(like)
            with full_precision(costs.device):
                least, most = to_numpy(oracle.minimize(costs)) @ groups.T
        except Exception:  # The total has no limit, or a user's solver refuses these costs. The charges then stay in.
            break
        is_tested[number] = True

        # The same two decisions rule out most of the other groups too, which spares a slow oracle.
        is_possible &= (most != 0) & (np.abs(most - least) <= _SAME_TOTAL * np.abs(most))
        # A logged decision need not be feasible, so it may have another total.
        total = most[number]
        is_possible[number] &= (np.abs(decisions @ group - total) <= _SAME_TOTAL * abs(total)).all()
    return is_possible & is_tested
