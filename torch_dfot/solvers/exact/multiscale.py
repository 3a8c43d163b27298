"""Exact transport for one problem of any size.

With many targets for each source, a subsample is solved first. Its potentials place the boundaries between the sources
to within sampling noise, so only the band of targets near a boundary is still in doubt. That band is solved exactly,
and widened if the plan reaches its edge. With few targets for each source, the whole table is solved.

Solving a coarse problem to start a fine one follows Mérigot (2011), A multiscale approach to optimal transport.
"""

import numpy as np

from torch_dfot.solvers.exact.band import Band, build_band, sampling_radius
from torch_dfot.solvers.exact.newton import newton_potentials
from torch_dfot.solvers.exact.problems import DenseProblem, ExactProblem
from torch_dfot.solvers.exact.whole import FEW_SOURCES, local_part, solve_dense, solve_whole
from torch_dfot.solvers.merging import merge_duplicates
from torch_dfot.solvers.plans import Entries
from torch_dfot.solvers.thinning import thin

# These constants affect only speed. The `crossovers` and `tuning` benchmarks time them.
# Up to this many targets, the whole table is solved directly, with no subsample.
DIRECT_TARGETS = 3000
# It is also solved directly up to this many targets for each source, since the band would hold nearly all of them. The
# second figure applies if there are more than `FEW_SOURCES` sources.
_DIRECT_TARGETS_PER_SOURCE = 40
_DIRECT_TARGETS_PER_SOURCE_IF_MANY = 250
# The subsample keeps one target in this many. A smaller subsample is quicker to solve, but widens the band.
SAMPLE_RATIO = 8
# The band's radius is this many standard deviations of the subsample's noise. With too few, a second band is needed.
BAND_DEVIATIONS = 6.0

# A band that was too narrow grows by this factor. That is rare, so this is a round figure.
_WIDENING = 1.5


def solve_multiscale(problem: ExactProblem) -> tuple[np.ndarray, Entries]:
    """Solve a problem with its repeated targets merged, and return the potentials and this rank's part of the plan."""
    merging = merge_duplicates(problem.table, problem.b)
    if merging is None:
        return _solve_coarse_to_fine(problem)
    distinct_table, merged = merging
    f, plan = _solve_coarse_to_fine(problem._replace(table=distinct_table, b=merged.mass))
    return f, merged.expand(plan, problem.b)


def _solve_coarse_to_fine(problem: ExactProblem) -> tuple[np.ndarray, Entries]:
    """Solve a subsample by recursion and then the band around its boundaries, or a small problem directly."""
    table, a, b, budget, shards = problem
    per_source = _DIRECT_TARGETS_PER_SOURCE if len(a) <= FEW_SOURCES else _DIRECT_TARGETS_PER_SOURCE_IF_MANY
    if shards.total(len(b)) <= max(DIRECT_TARGETS, per_source * len(a)):
        return solve_whole(problem)

    index, weights = thin(b, SAMPLE_RATIO)
    sample = table.with_targets(index)
    sample_b = weights / shards.total(weights.sum())
    f, _ = _solve_coarse_to_fine(problem._replace(table=sample, b=sample_b))

    deviations = BAND_DEVIATIONS
    while True:
        with shards.raising_together():
            # A rank measures the noise of its own part, which is √ranks times that of the whole sample.
            radius = sampling_radius(sample, f, deviations / shards.count**0.5)
            band = build_band(table, b, f, radius)
        shift, plan = _solve_band(problem, band)
        f = f + shift

        # The plan is optimal for the whole problem unless it uses a capped cost, on any rank.
        uses_capped_cost = band.capped[plan.target, plan.source].any()
        if budget[0] <= 0 or not shards.total(uses_capped_cost):
            return f, band.merged.expand(plan, b)
        deviations *= _WIDENING


def _solve_band(problem: ExactProblem, band: Band) -> tuple[np.ndarray, Entries]:
    """Solve the whole band on every rank, and return the change in the potentials and this rank's part of the plan."""
    _, a, _, budget, shards = problem
    cost, local_rows = shards.gather(band.cost)
    mass, _ = shards.gather(band.merged.mass)

    # Ranks may round the Newton step differently, but must all start from the same one.
    shift = shards.max(newton_potentials(cost, a, mass))
    plan = solve_dense(DenseProblem(cost, a, mass, shift), budget)  # This makes `shift` optimal in place.
    return shift, local_part(plan, local_rows)
