"""Potentials to start from, for a small dense table.

Any potentials lead to the same optimal value, so all that these rough methods and their constants decide is speed.
"""

import numpy as np

from torch_dfot.runtime.kernels import lean_kernel
from torch_dfot.solvers.exact.problems import FULL_WITHIN, DenseProblem

# Each bisection is a pass over the table. Five place a potential to 3% of its range, finer than the guess is good.
_BISECTIONS = 5
# An auction's least bids in each round, as shares of the cost scale. A round ends with so many targets unplaced, or
# after so many bids for each. They were chosen on the folds of the debiased gradient, whose solves they halve.
_LEAST_BIDS, _UNPLACED, _BIDS_PER_TARGET = (0.1, 0.02, 0.004), 4, 16
# A smaller matching takes microseconds from any start.
_AUCTION_FROM = 32
_LARGEST_BITS = np.int64(2**63 - 1)


def small_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For a batch of small tables."""
    by_auction = a.shape[1] >= _AUCTION_FROM and are_matchings(a, b)
    return _auction_potentials(cost) if by_auction else filling_potentials(cost, a, b)


def are_matchings(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether all sources and targets of a batch weigh the same, so that they pair off one to one."""
    return a.shape == b.shape and a.min() == a.max() == b.min() == b.max()


def whole_counts(a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """How many targets each source takes, if the targets weigh the same and none need be split."""
    counts = (a * len(b)).round()
    return (
        counts.astype(np.int64)
        if b.min() == b.max() and np.abs(counts * b[0] - a).max() < FULL_WITHIN < a.min()
        else None
    )


def matching_potentials(cost: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For one table with `whole_counts`: an auction, in which each source offers that many places."""
    places = _auction_potentials((cost if len(counts) == len(cost) else cost.repeat(counts, 1))[None])[0]
    return np.minimum.reduceat(places, counts.cumsum() - counts)


def _auction_potentials(cost: np.ndarray) -> np.ndarray:
    potentials, n = cost.mean(1), cost.shape[1]
    _hold_auctions(cost, potentials, np.empty(n), np.empty((3, n), np.int64))
    return potentials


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
                    price = np.float64(max(costs[k] - f[k] - floor, 0.0)).view(np.int64) & ~low_bits | k
                    bits[k], best = price, min(best, price)
                for k in range(n):
                    second = min(second, bits[k] if bits[k] != best else _LARGEST_BITS)
                won = best & low_bits
                f[won] -= np.int64(second).view(np.float64) - np.int64(best).view(np.float64) + least_bid * cost_scale
                waiting[count - 1], count, holder[won] = holder[won], count - (holder[won] < 0), j
