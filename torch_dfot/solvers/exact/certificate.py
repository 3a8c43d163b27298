"""Check an exact plan against the whole cost table, whichever method found it.

The check is weak duality. Given any source potentials f, their c-transform `g[j] = min_k C[j, k] − f[k]` makes a
feasible pair of dual variables, so `a·f + b·g` bounds every plan's cost from below. A plan with the right marginals is
therefore optimal to within the gap between its cost and that bound. One pass over the table finds g, the gap and the
marginals' error. The gap is added up entry by entry, as the mass times what it would save at its best source, so no
large sums have to cancel.

In this module, the regret of an entry is what its target pays beyond the cost of its cheapest source.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.kernels import kernel, run_in_chunks
from torch_dfot.solvers.exact.problems import DenseProblem, ExactProblem
from torch_dfot.solvers.exact.scan import scan
from torch_dfot.solvers.plans import Entries, Plan
from torch_dfot.solvers.solution import Solution

# These two tolerances are what "exact" promises. Both leave float64 about six digits for the rounding of long sums and
# paths.
GAP_TOLERANCE = 1e-10  # The duality gap, as a share of the plan's regret.
_MARGINAL_TOLERANCE = 1e-10  # The L1 error of the marginals.
# The gap may also hold this share, a few hundred roundings, of a typical cost. It may hold as much of the largest
# regret too, because the potentials carry that regret however little mass pays it.
_ROUNDING_SHARE = 1e-13
# The allowance for the largest regret is never more than this share of the plan's regret.
_MOST_EXCUSED = 1e-7

# These are the positions in `_Tally.sums`.
_GAP = 0
_MEAN_REGRET = 1
_LARGEST_REGRET = 2
_TARGET_ERROR = 3  # The L1 error of the targets' marginal.
_PAYING_MASS = 4  # The mass that pays a cost other than zero.
_RECIPROCALS = 5  # The sum of `mass / |cost|` over those entries.
_SUM_COUNT = 6


class _Tally(NamedTuple):
    """The results of a pass over the table, for each problem of a batch."""

    g: np.ndarray  # (B, m): the target potentials.
    sums: np.ndarray  # (B, _SUM_COUNT): see the positions above.
    source_marginal: np.ndarray  # (B, K): the plan's mass at each source.


def certify(problem: ExactProblem, f: np.ndarray, plan: Entries) -> Solution:
    """Check the plan of one problem of any size, block by block, and return it with the verdict, as a batch of one."""
    table, a, b, _, shards = problem
    g = np.empty((1, len(b)))

    def tally_block(rows: slice, block: np.ndarray) -> _Tally:
        first, stop = np.searchsorted(plan.target, (rows.start, rows.stop))
        span = slice(first, stop)
        block_plan = Entries(plan.target[None, span], plan.source[None, span], plan.mass[None, span])
        block_problem = DenseProblem(block[None], a[None], b[None, rows], f[None])
        tally = _Tally(g[:, rows], np.zeros((1, _SUM_COUNT)), np.zeros((1, len(a))))
        _fill_tally(0, 1, block_problem, block_plan, rows.start, tally)
        return tally

    # Each block has its own sums, which keeps the rounding of a million terms small.
    sums_by_block = np.zeros((len(table.spans()), 1, _SUM_COUNT))
    source_marginal = np.zeros((1, len(a)))
    for block_sums, tally in zip(sums_by_block, scan(table, tally_block), strict=True):
        block_sums[:] = tally.sums
        source_marginal = source_marginal + tally.source_marginal

    # The largest regret is a maximum over the blocks and the ranks. Everything else is a sum.
    largest_regret = shards.max(sums_by_block[..., _LARGEST_REGRET].max(0, initial=0.0))
    sums = shards.sum(sums_by_block.sum(0))
    sums[:, _LARGEST_REGRET] = largest_regret
    source_marginal = shards.sum(source_marginal)
    return _judge(_Tally(g, sums, source_marginal), a[None], f[None], [plan])


def certify_batch(problems: DenseProblem, plans: Entries) -> Solution:
    """Check the plans of a batch of small problems, whose tables are stored, and return them with the verdict."""
    cost, a, b, f = problems
    tally = _Tally(np.empty(b.shape), np.empty((len(b), _SUM_COUNT)), np.zeros(a.shape))
    run_in_chunks(_fill_tally, len(b), cost[0].size, problems, plans, 0, tally)
    return _judge(tally, a, f, [plans.problem(p) for p in range(len(b))])


def _judge(tally: _Tally, a: np.ndarray, f: np.ndarray, plans: list[Entries | Plan]) -> Solution:
    source_errors = np.add.reduce(np.abs(tally.source_marginal - a), 1)
    gaps = []
    errors = []
    holds = True
    # The loop uses Python's floats, which are quicker than arrays for the usual batch of one.
    for sums, source_error in zip(tally.sums.tolist(), source_errors.tolist(), strict=True):
        gap, regret, largest_regret, target_error, paying_mass, reciprocals = sums
        error = source_error + target_error
        gaps.append(gap)
        errors.append(error)

        # The typical cost is a harmonic mean, which a few huge costs cannot raise.
        typical_cost = paying_mass / reciprocals if reciprocals else 0.0
        potentials_rounding = min(_ROUNDING_SHARE * largest_regret, _MOST_EXCUSED * regret)
        allowed_gap = GAP_TOLERANCE * regret + potentials_rounding + _ROUNDING_SHARE * typical_cost
        holds = holds and gap <= allowed_gap and error <= _MARGINAL_TOLERANCE
    return Solution(plans, f, tally.g, eps=[0.0] * len(f), duality_gap=gaps, marginal_error=errors, converged=holds)


@kernel
def _fill_tally(
    start: int, stop: int, problems: DenseProblem, plans: Entries, first_target: int, tally: _Tally
) -> None:
    """Fill in the tally of the problems from `start` to `stop`, whose tables begin at the target `first_target`."""
    for p in range(start, stop):
        b = problems.b[p]
        f = problems.f[p]
        target = plans.target[p]
        source = plans.source[p]
        mass = plans.mass[p]

        gap = 0.0
        mean_regret = 0.0
        largest_regret = 0.0
        target_error = 0.0
        paying_mass = 0.0
        reciprocals = 0.0

        # The plan is sorted by target, so one index walks through it alongside the table's rows.
        entry = 0
        for j in range(len(b)):
            costs = problems.cost[p, j]
            received = 0.0
            potential = np.inf
            while entry < len(mass) and target[entry] == first_target + j and mass[entry] > 0:
                k = source[entry]
                moved = mass[entry]
                paid = costs[k]
                source_potential = f[k]

                # Find the most that another source would save, with the potentials and without. Differences are taken
                # first, since huge potentials would swallow the costs, and any gap with them. Positive floats sort as
                # their bits do, and a maximum of integers vectorises.
                saving_bits = np.int64(0)
                regret_bits = np.int64(0)
                for other in range(len(f)):
                    cheaper_by = paid - costs[other]
                    saving_there = cheaper_by - (source_potential - f[other])
                    saving_bits = max(saving_bits, np.float64(saving_there).view(np.int64))
                    regret_bits = max(regret_bits, np.float64(cheaper_by).view(np.int64))
                saving = np.int64(saving_bits).view(np.float64)
                regret = np.int64(regret_bits).view(np.float64)

                gap += moved * saving
                mean_regret += moved * regret
                largest_regret = max(largest_regret, regret)
                if paid != 0:
                    paying_mass += moved
                    reciprocals += moved / abs(paid)
                tally.source_marginal[p, k] += moved
                potential = paid - source_potential - saving
                received += moved
                entry += 1

            # A target that is not in the plan still needs its potential.
            if received == 0:
                for k in range(len(f)):
                    potential = min(potential, costs[k] - f[k])
            tally.g[p, j] = potential
            target_error += abs(received - b[j])

        sums = tally.sums[p]
        sums[_GAP] = gap
        sums[_MEAN_REGRET] = mean_regret
        sums[_LARGEST_REGRET] = largest_regret
        sums[_TARGET_ERROR] = target_error
        sums[_PAYING_MASS] = paying_mass
        sums[_RECIPROCALS] = reciprocals
