"""Exact transport: minimise `⟨P, C⟩` over the plans P with marginals a and b.

The sources are few, so the problem is to find their K dual potentials f: each target then goes to a source that
minimises `C[j, k] − f[k]`. This module chooses the method.

- Small problems go straight to `shortest_paths.py`, a whole batch in one compiled call, from the potentials that
  `auction.py` finds. Any other is solved alone, once its repeated targets are merged.
- With many targets for each source, a subsample is solved first. Its potentials place the boundaries between the
  sources to within sampling noise, so only the band of targets near a boundary is in doubt (`band.py`). Shortest paths
  solve that band, from a Newton step, and it is widened if the plan reaches its edge.
- With few targets for each source, the whole table is solved: by the auction and shortest paths, which store it, or
  by `pricing.py`, which streams it.

Whichever method finds a plan, `certificate.py` checks it against the whole table. If that fails, the stored table is
solved again from zero potentials, which is slow but stays precise beside huge costs.

The problem and its dual are as in Peyré and Cuturi (2019), Computational Optimal Transport, chapters 2 and 3. Solving a
coarse problem to start a fine one follows Mérigot (2011), A multiscale approach to optimal transport.
"""

from dataclasses import replace

import numpy as np

from torch_dfot.runtime.kernels import run_in_chunks
from torch_dfot.runtime.memory import fits_in_memory
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.exact.auction import splits_no_target, starting_potentials
from torch_dfot.solvers.exact.band import build_band, require_table_memory, sampling_radius, table_bytes
from torch_dfot.solvers.exact.certificate import certify, certify_batch
from torch_dfot.solvers.exact.newton import newton_potentials
from torch_dfot.solvers.exact.pricing import solve_by_pricing
from torch_dfot.solvers.exact.problems import DenseProblem, ExactProblem
from torch_dfot.solvers.exact.shortest_paths import blank_plans, shortest_paths, shortest_paths_batch
from torch_dfot.solvers.merging import merge_duplicates
from torch_dfot.solvers.plans import Entries
from torch_dfot.solvers.solution import Solution
from torch_dfot.solvers.table import CostTable
from torch_dfot.solvers.thinning import thin

# These constants affect only speed. The `crossovers` and `tuning` benchmarks time them.
# Up to this many sources, shortest paths beat the network simplex on any problem.
FEW_SOURCES = 128
# With more sources, they still win if there are this many targets for each source, or if no target must be split.
_PATH_TARGETS_PER_SOURCE = 4
# They store the table, so with many sources they are used only up to this many entries, which take 128 MB.
_STORED_ENTRIES = 1 << 24
# Up to this many targets, the whole table is solved directly, with no subsample.
_DIRECT_TARGETS = 3000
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
# Small problems are solved together until their tables hold this many entries, which bounds the memory at 32 MB.
_BATCH_ENTRIES = 1 << 22
# A problem with many sources counts as small up to this many targets. Beyond, it pays to look for repeated ones first.
_MOST_SMALL_TARGETS = 384
# The default cap on paths or pivots allows this many for each source and target, and for a thousand more nodes. A solve
# needs a few for each, so the cap only ends one that cycles.
_STEPS_PER_NODE = 1_000
# Shortest paths take about this many nanoseconds for each entry of a small table. It decides the use of threads.
_WORK_PER_ENTRY = 40


def solve_exact(table: CostTable, a: np.ndarray, b: np.ndarray, max_iter: int | None, shards: Shards) -> Solution:
    """Solve a batch of problems with masses `a` (B, K) and `b` (B, m), each in at most `max_iter` paths or pivots."""
    m, k = table.shape
    if max_iter is None:
        max_iter = _STEPS_PER_NODE * int(shards.total(m) + k + 1_000)

    most_targets = _DIRECT_TARGETS if k <= FEW_SOURCES else _MOST_SMALL_TARGETS
    is_small = shards.all_here and m <= most_targets and _suits_shortest_paths(a, b)
    problems_at_once = max(1, _BATCH_ENTRIES // (m * k)) if is_small else 1

    solutions = []
    for first in range(0, len(a), problems_at_once):
        span = slice(first, first + problems_at_once)
        if is_small:
            solution = _solve_small_batch(table.problem(span), a[span], b[span], max_iter)
            if solution.converged:
                solutions.append(solution)
                continue
        # Large problems take the general route, and so do small ones whose certificate failed.
        for p in range(len(a))[span]:
            budget = np.array([max_iter])
            problem = ExactProblem(table.problem(p), a[p], b[p], budget, shards)
            solutions.append(_solve_one(problem))
    return Solution.join(solutions)


def _solve_small_batch(table: CostTable, a: np.ndarray, b: np.ndarray, max_iter: int) -> Solution:
    """Solve many small problems by shortest paths in one compiled call, and certify them in another."""
    cost = table.dense()
    batch_size, m, k = cost.shape
    f = starting_potentials(cost, a, b)
    problems = DenseProblem(cost, a, b, f)

    plans = blank_plans(batch_size, m, k)
    budgets = np.array([max_iter] * batch_size)
    run_in_chunks(shortest_paths_batch, batch_size, _WORK_PER_ENTRY * m * k, problems, budgets, plans)
    return certify_batch(problems, plans)


def _solve_one(original: ExactProblem) -> Solution:
    """Solve and certify one problem of any size. Sources without mass are set aside, and get the potential −inf."""
    with_mass = np.flatnonzero(original.a)
    problem = original._replace(table=original.table.with_sources(with_mass), a=original.a[with_mass])

    distinct_table, merged = merge_duplicates(problem.table, problem.b)
    if merged is None:
        f, plan = _solve_coarse_to_fine(problem)
    else:
        f, plan = _solve_coarse_to_fine(problem._replace(table=distinct_table, b=merged.mass))
        plan = merged.expand(plan, problem.b)

    solution = certify(problem, f, plan)
    if not solution.converged and problem.budget[0] > 0:
        # A warm start loses precision when some costs dwarf the rest, as forbidden choices do.
        f, plan = _solve_whole(problem, cold_start=True)
        solution = certify(problem, f, plan)
    if len(with_mass) == len(original.a):
        return solution

    potentials = np.full((1, len(original.a)), -np.inf)
    potentials[0, with_mass] = f
    return replace(solution, plans=[plan._replace(source=with_mass[plan.source])], f=potentials)


def _solve_coarse_to_fine(problem: ExactProblem) -> tuple[np.ndarray, Entries]:
    """Return the source potentials and this rank's part of the plan, by way of a subsample if the targets are many."""
    table, a, b, budget, shards = problem
    per_source = _DIRECT_TARGETS_PER_SOURCE if len(a) <= FEW_SOURCES else _DIRECT_TARGETS_PER_SOURCE_IF_MANY
    if shards.total(len(b)) <= max(_DIRECT_TARGETS, per_source * len(a)):
        return _solve_whole(problem)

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

        # Every rank solves the whole band. They may round the Newton step differently, but must start from one.
        cost, local_rows = shards.gather(band.cost)
        mass, _ = shards.gather(band.merged.mass)
        shift = shards.max(newton_potentials(cost, a, mass))
        plan = shortest_paths(DenseProblem(cost, a, mass, shift), budget)  # This makes `shift` optimal in place.
        plan = _local_part(plan, local_rows)
        f = f + shift

        # The plan is optimal for the whole problem unless it uses a capped cost, on any rank.
        uses_capped_cost = band.capped[plan.target, plan.source].any()
        if budget[0] <= 0 or not shards.total(uses_capped_cost):
            return f, band.merged.expand(plan, b)
        deviations *= _WIDENING


def _solve_whole(problem: ExactProblem, *, cold_start: bool = False) -> tuple[np.ndarray, Entries]:
    """Solve on all the targets, with no subsample. With `cold_start`, shortest paths run from zero potentials."""
    table, a, b, budget, shards = problem
    if not cold_start and len(a) > FEW_SOURCES:
        if not shards.all_here:
            return _solve_on_first_rank(problem)
        if not b.all():  # Pricing needs every target to have mass.
            with_mass = np.flatnonzero(b)
            f, plan = _solve_whole(problem._replace(table=table.with_targets(with_mass), b=b[with_mass]))
            return f, plan._replace(target=with_mass[plan.target])
        if not _suits_shortest_paths(a, b):
            return solve_by_pricing(problem)

    target_count = int(shards.total(len(b)))
    with shards.raising_together():
        require_table_memory(target_count, len(a))
    cost, local_rows = shards.gather(table.dense())
    all_b, _ = shards.gather(b)

    f = np.zeros(len(a)) if cold_start else starting_potentials(cost[None], a[None], all_b[None])[0]
    plan = shortest_paths(DenseProblem(cost, a, all_b, f), budget)
    return f, _local_part(plan, local_rows)


def _suits_shortest_paths(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether shortest paths are quicker than pricing for these masses, or for a batch of them."""
    k = a.shape[-1]
    m = b.shape[-1]
    if k <= FEW_SOURCES:
        return True
    if m * k > _STORED_ENTRIES or not fits_in_memory(table_bytes(m, k)):
        return False
    return m >= _PATH_TARGETS_PER_SOURCE * k or splits_no_target(a, b)


def _solve_on_first_rank(problem: ExactProblem) -> tuple[np.ndarray, Entries]:
    """Solve on the first rank that has targets, and share the result with the others.

    Ranks may round a matrix product differently, so each could find a different plan if all of them solved.
    """
    table, a, b, budget, shards = problem
    all_targets, local_rows = shards.gather(table.targets)
    all_b, _ = shards.gather(b)

    # The other ranks contribute zeros to the sum below, and nothing to the gathered plan.
    f = np.zeros(len(a))
    plan = Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    is_first_rank = local_rows.start == 0 and local_rows.stop > 0
    with shards.raising_together():
        if is_first_rank:
            whole_table = CostTable(all_targets, table.sources)
            f, plan = _solve_whole(ExactProblem(whole_table, a, all_b, budget, ALONE))

    budget[:] = shards.min(budget)
    f = shards.sum(f)
    target, _ = shards.gather(plan.target)
    source, _ = shards.gather(plan.source)
    mass, _ = shards.gather(plan.mass)
    return f, _local_part(Entries(target, source, mass), local_rows)


def _local_part(plan: Entries, local_rows: slice) -> Entries:
    """Return the plan's entries for the targets in `local_rows`, with those targets numbered from zero."""
    first, stop = np.searchsorted(plan.target, (local_rows.start, local_rows.stop))
    target = plan.target[first:stop] - local_rows.start
    return Entries(target, plan.source[first:stop], plan.mass[first:stop])
