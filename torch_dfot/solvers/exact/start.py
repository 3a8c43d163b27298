"""Potentials to start from, for a dense table whose targets are too few to subsample.

Any potentials lead to the same optimal value, so all that these rough methods and their constants decide is speed.
"""

import numpy as np
import torch

from torch_dfot.runtime.kernels import kernel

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


def small_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For a batch of small tables."""
    is_matching = _AUCTION_FROM <= cost.shape[1] == cost.shape[2] and a.min() == a.max() == b.min() == b.max()
    if not is_matching:
        return filling_potentials(cost, a, b)
    potentials = cost.mean(1)
    _hold_auctions(cost, potentials)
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


@kernel
def filling_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For a batch of small tables: raise each source until it would nearly fill, if the others stayed at zero."""
    (m, k_count), low = cost.shape[1:], np.zeros(a.shape)
    above, step, won = np.empty((m, k_count)), np.empty(k_count), np.empty(k_count)
    for p in range(len(cost)):
        step[:] = 0.0
        for j in range(m):
            least = np.inf
            for k in range(k_count):
                least = min(least, cost[p, j, k]) if a[p, k] > 0 else least
            for k in range(k_count):
                above[j, k] = cost[p, j, k] - least
                step[k] += b[p, j] * above[j, k]
        for _ in range(_BISECTIONS):
            for k in range(k_count):
                step[k], won[k] = step[k] / 2, 0.0
            level = low[p] + step
            for j in range(m):
                weight = b[p, j]
                for k in range(k_count):
                    won[k] += weight if above[j, k] <= level[k] else 0.0
            for k in range(k_count):
                low[p, k] = level[k] if won[k] < a[p, k] else low[p, k]
    return low


@kernel
def _hold_auctions(cost: np.ndarray, f: np.ndarray) -> None:
    """For a batch of one-to-one matchings: each target outbids the holder of its cheapest source (Bertsekas, 1988)."""
    n, low_bits = cost.shape[1], 1
    holder, waiting, least, price = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n), np.empty(n)
    # Non-negative floats sort as their bits do. With k in the lowest, one vectorised minimum finds the best k too.
    bits = price.view(np.int64)
    while low_bits < n:
        low_bits = 2 * low_bits + 1
    for p in range(len(cost)):
        cost_scale = 0.0
        for j in range(n):
            cheapest, total = np.inf, 0.0
            for k in range(n):
                cheapest, total = min(cheapest, cost[p, j, k] - f[p, k]), total + cost[p, j, k] - f[p, k]
            least[j], cost_scale = cheapest, cost_scale + (total / n - cheapest) / n
        for least_bid in _LEAST_BIDS:
            for k in range(n):
                holder[k], waiting[k] = -1, k
            count, bids = n, 0
            while count > _UNPLACED and bids < _BIDS_PER_TARGET * n and cost_scale > 0:
                j, best, second, bids = waiting[count - 1], np.iinfo(np.int64).max, np.iinfo(np.int64).max, bids + 1
                floor = least[j]
                for k in range(n):
                    price[k] = max(cost[p, j, k] - f[p, k] - floor, 0.0)
                for k in range(n):
                    best = min(best, bits[k] & ~low_bits | k)
                best &= low_bits
                paid, price[best] = price[best], np.inf
                for k in range(n):
                    second = min(second, bits[k])
                bits[best] = second
                f[p, best] -= price[best] - paid + least_bid * cost_scale
                waiting[count - 1], count, holder[best] = holder[best], count - (holder[best] < 0), j
