"""Check an exact plan against the whole cost table, whichever method found it.

Given source potentials f, the target potentials `g[j] = min_k C[j, k] − f[k]` are feasible, so `a·f + b·g` bounds every
plan's cost from below. A plan with the right marginals is therefore optimal to within its gap to that bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.arithmetic import ratio
from torch_dfot.runtime.kernels import kernel, run_in_chunks, to_numpy
from torch_dfot.solvers.exact.problems import DenseProblem, ExactProblem
from torch_dfot.solvers.plans import Entries

# What "exact" promises: the gap as a share of the plan's regret, and the marginals' L1 error. Both leave float64 about
# six digits for the rounding of long sums and paths. Regret here is what a target pays beyond its cheapest source.
_GAP_TOLERANCE, _MARGINAL_TOLERANCE = 1e-10, 1e-10
# The gap may also hold a few hundred roundings of a typical cost, and of the largest regret, which the potentials carry
# however little mass pays it. The latter never excuses more than the second share of the plan's regret.
_ROUNDING_SHARE, _MOST_EXCUSED = 1e-13, 1e-7
# Positions in `_Tally.sums`: the gap; the mean and the largest regret; the L1 error at the targets; and the mass that
# pays a cost other than zero, with the total of its reciprocals. Their ratio is a mean that huge costs cannot raise.
_GAP, _MEAN_REGRET, _LARGEST_REGRET, _TARGET_ERROR, _PAYING_MASS, _RECIPROCALS = range(_SUM_COUNT := 6)


@dataclass(frozen=True)
class Certificate:
    """For each problem of a batch: the target potentials that make `f` feasible, and what they prove."""

    g: np.ndarray
    duality_gap: np.ndarray
    marginal_error: np.ndarray
    holds: np.ndarray


class _Tally(NamedTuple):
    """What a pass over the table fills in, with or without a leading batch dimension."""

    g: np.ndarray
    sums: np.ndarray
    sent: np.ndarray  # The plan's mass at each source.


def certify(problem: ExactProblem, f: np.ndarray, plan: Entries) -> Certificate:
    """Certify one problem of any size, as a batch of one."""
    table, a, b, _, shards = problem
    g, sums, sent = np.empty(len(b)), np.zeros(_SUM_COUNT), np.zeros(len(a))
    for rows, block in table.blocks():
        first, last = np.searchsorted(plan.target, (rows.start, rows.stop))
        part = Entries(*(array[first:last] for array in plan))
        _check(DenseProblem(to_numpy(block), a, b[rows], f), part, rows.start, _Tally(g[rows], sums, sent))
    largest, sums = shards.max(sums[[_LARGEST_REGRET]]), shards.sum(sums)
    sums[_LARGEST_REGRET] = largest[0]
    return _verdict(_Tally(g[None], sums[None], shards.sum(sent)[None]), a)


def certify_batch(problems: DenseProblem, plans: Entries) -> Certificate:
    """Certify a batch of small problems."""
    cost, a, b, _ = problems
    tally = _Tally(np.empty(b.shape), np.zeros((len(b), _SUM_COUNT)), np.zeros(a.shape))
    run_in_chunks(_check_batch, len(b), cost[0].size, problems, plans, tally)
    return _verdict(tally, a)


def _verdict(tally: _Tally, a: np.ndarray) -> Certificate:
    g, sums, sent = tally
    error = np.abs(sent - a).sum(1) + sums[:, _TARGET_ERROR]
    regret, typical_cost = sums[:, _MEAN_REGRET], ratio(sums[:, _PAYING_MASS], sums[:, _RECIPROCALS])
    carried = np.minimum(_ROUNDING_SHARE * sums[:, _LARGEST_REGRET], _MOST_EXCUSED * regret)
    allowed = _GAP_TOLERANCE * regret + carried + _ROUNDING_SHARE * typical_cost
    holds = (sums[:, _GAP] <= allowed) & (error <= _MARGINAL_TOLERANCE)
    return Certificate(g, sums[:, _GAP], error, holds)


@kernel
def _check(block: DenseProblem, plan: Entries, first_target: int, tally: _Tally) -> None:
    """Add to the tally the targets from `first_target` on, whose rows of the table are `block`."""
    (cost, _, b, f), (target, source, mass), (g, sums, sent) = block, plan, tally
    gap, mean_regret, largest, target_error, e = 0.0, 0.0, sums[_LARGEST_REGRET], 0.0, 0
    paying_mass, reciprocals = 0.0, 0.0
    sent_here = np.zeros(len(f))
    for j in range(len(b)):
        received, priced = 0.0, False
        while e < len(mass) and target[e] == first_target + j and mass[e] > 0:
            k = source[e]
            own, level, saving, regret = cost[j, k], f[k], 0.0, 0.0
            # Differences first: huge potentials would swallow the costs, and any gap with them.
            for other in range(len(f)):
                saving = max(saving, (own - cost[j, other]) - (level - f[other]))
                regret = max(regret, own - cost[j, other])
            g[j], priced = own - level - saving, True
            gap += mass[e] * saving
            mean_regret += mass[e] * regret
            largest = max(largest, regret)
            if own != 0:
                paying_mass += mass[e]
                reciprocals += mass[e] / abs(own)
            received += mass[e]
            sent_here[k] += mass[e]
            e += 1
        if not priced:
            g[j] = np.inf
            for k in range(len(f)):
                g[j] = min(g[j], cost[j, k] - f[k])
        target_error += abs(received - b[j])
    sums[_GAP] += gap
    sums[_MEAN_REGRET] += mean_regret
    sums[_LARGEST_REGRET] = largest
    sums[_PAYING_MASS] += paying_mass
    sums[_RECIPROCALS] += reciprocals
    sums[_TARGET_ERROR] += target_error
    for k in range(len(f)):
        sent[k] += sent_here[k]


@kernel
def _check_batch(start: int, stop: int, problems: DenseProblem, plans: Entries, tally: _Tally) -> None:
    (cost, a, b, f), (target, source, mass), (g, sums, sent) = problems, plans, tally
    for p in range(start, stop):
        problem, plan = DenseProblem(cost[p], a[p], b[p], f[p]), Entries(target[p], source[p], mass[p])
        _check(problem, plan, np.int64(0), _Tally(g[p], sums[p], sent[p]))
