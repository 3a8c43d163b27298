"""Potentials to start from, for a dense table whose targets are too few to subsample.

Any potentials lead to the same optimal value, so all that these rough methods and their constants decide is speed.
"""

import numpy as np
import torch

from torch_dfot.runtime.kernels import lean_kernel
from torch_dfot.solvers.exact.problems import DenseProblem

# Sinkhorn's stages, as ratios of ε to the cost scale, and the sweeps in each. The `tuning` benchmark times them.
_EPS_STAGES, _SWEEPS = (1 / 16, 1 / 64, 1 / 200), 10
# Exponents are clamped here, so that the product of two entries is still a normal float32. Subnormal ones are slow.
_LEAST_FLOAT32_EXPONENT = -30.0
# The targets that the cost scale is measured on. A rough figure will do.
_PROBED_TARGETS = 32
# Each bisection is a pass over the table. Five place a potential to 3% of its range, finer than the guess is good.
_BISECTIONS = 5
# An auction's least bids in each round, as shares of the cost scale. A round ends with so many targets unplaced, or
# after so many bids for each. They were chosen on the folds of the debiased gradient, whose solves they halve.
_LEAST_BIDS, _UNPLACED, _BIDS_PER_TARGET = (0.1, 0.02, 0.004), 4, 16
# A smaller matching takes microseconds from any start.
_AUCTION_FROM = 32
_LARGEST_BITS = 2**63 - 1


def small_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For a batch of small tables."""
    is_matching = _AUCTION_FROM <= cost.shape[1] == cost.shape[2] and a.min() == a.max() == b.min() == b.max()
    if not is_matching:
        return filling_potentials(cost, a, b)
    potentials = cost.mean(1)
    _hold_auctions(cost, potentials, np.empty(cost.shape[1]), np.empty((3, cost.shape[1]), np.int64))
    return potentials


def rough_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For many sources: a few float32 Sinkhorn sweeps at a falling ε."""
    table = torch.from_numpy(cost)
    probe = table[:: max(1, len(cost) // _PROBED_TARGETS)]
    cost_scale = (probe - probe.amin(1, keepdim=True)).median().item()
    if not cost_scale > 0:
        return np.zeros(len(a))
    reduced = table.new_empty(cost.shape, dtype=torch.float32)
    # A few rows at a time, so that no second float64 table is made.
    for rows, out in zip(table.split(64), reduced.split(64), strict=True):
        out.copy_((rows - rows.amin(1, keepdim=True)).div_(cost_scale))
    source_mass, target_mass = torch.from_numpy(a).float(), torch.from_numpy(b).float()
    f, gibbs = reduced.amin(0), torch.empty_like(reduced)
    for eps in _EPS_STAGES:
        torch.sub(f, reduced, out=gibbs)
        gibbs.sub_(gibbs.amax(1, keepdim=True)).div_(eps).clamp_(min=_LEAST_FLOAT32_EXPONENT).exp_()
        scaling = source_mass
        for _ in range(_SWEEPS):
            scaling = source_mass / ((target_mass / (gibbs @ scaling)) @ gibbs)
        f = f + eps * scaling.log().nan_to_num_(0.0, 0.0, _LEAST_FLOAT32_EXPONENT)
    potentials = f.double().numpy() * cost_scale
    return potentials if np.isfinite(potentials).all() else np.zeros(len(a))


def filling_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For a batch of small tables: raise each source until it would nearly fill, if the others stayed at zero."""
    potentials = np.zeros(a.shape)
    _fill(DenseProblem(cost, a, b, potentials), np.empty(b.shape[1]), np.empty((3, a.shape[1])))
    return potentials


@lean_kernel
def _fill(problems: DenseProblem, cheapest: np.ndarray, room: np.ndarray) -> None:
    step, level, won = room[0], room[1], room[2]
    for p in range(len(problems.cost)):
        cost, a, b, low = problems.cost[p], problems.a[p], problems.b[p], problems.f[p]
        for k in range(len(a)):
            step[k] = 0.0
        for j in range(len(b)):
            least, weight = np.inf, b[j]
            for k in range(len(a)):
                least = min(least, cost[j, k] if a[k] > 0 else np.inf)
            for k in range(len(a)):
                step[k] += weight * (cost[j, k] - least)
            cheapest[j] = least
        for _ in range(_BISECTIONS):
            for k in range(len(a)):
                step[k], won[k] = step[k] / 2, 0.0
                level[k] = low[k] + step[k]
            for j in range(len(b)):
                least, weight = cheapest[j], b[j]
                for k in range(len(a)):
                    won[k] += weight if cost[j, k] - least <= level[k] else 0.0
            for k in range(len(a)):
                low[k] = level[k] if won[k] < a[k] else low[k]


@lean_kernel
def _hold_auctions(cost: np.ndarray, potentials: np.ndarray, floors: np.ndarray, room: np.ndarray) -> None:
    """For a batch of one-to-one matchings: each target outbids the holder of its cheapest source (Bertsekas, 1988).

    `floors` has room for a price for each target, and `room` for three integers.
    """
    n, low_bits, holder, waiting, bits = cost.shape[1], 1, room[0], room[1], room[2]
    while low_bits < n:
        low_bits = 2 * low_bits + 1
    for p in range(len(cost)):
        f, cost_scale = potentials[p], 0.0
        for j in range(n):
            cheapest, total = np.inf, 0.0
            for k in range(n):
                cheapest, total = min(cheapest, cost[p, j, k] - f[k]), total + (cost[p, j, k] - f[k])
            floors[j], cost_scale = cheapest, cost_scale + (total / n - cheapest) / n
        for least_bid in _LEAST_BIDS:
            for k in range(n):
                holder[k], waiting[k] = -1, k
            count, bids = n, 0
            while count > _UNPLACED and bids < _BIDS_PER_TARGET * n and cost_scale > 0:
                j, best, second, bids = waiting[count - 1], _LARGEST_BITS, _LARGEST_BITS, bids + 1
                costs, floor = cost[p, j], floors[j]
                # Non-negative floats sort as their bits do. With k in the lowest, one vectorised minimum finds it too.
                for k in range(n):
                    price = max(np.float64(costs[k] - f[k] - floor).view(np.int64), 0) & ~low_bits | k
                    bits[k], best = price, min(best, price)
                for k in range(n):
                    second = min(second, bits[k] if bits[k] != best else _LARGEST_BITS)
                won = best & low_bits
                f[won] -= np.int64(second).view(np.float64) - np.int64(best).view(np.float64) + least_bid * cost_scale
                waiting[count - 1], count, holder[won] = holder[won], count - (holder[won] < 0), j
