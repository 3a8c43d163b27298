"""Exact transport: minimise `⟨P, C⟩` over the plans P with marginals a and b.

The sources are few, so the problem is to find their K potentials f: each target then goes to a source that minimises
`C[j, k] − f[k]`. Small problems go straight to `shortest_paths.py`, a whole batch in one call, and the others through
`multiscale.py`. Whichever method finds a plan, `certificate.py` checks it against the whole table.

The problem and its dual are as in Peyré and Cuturi (2019), Computational Optimal Transport, chapters 2 and 3.
"""

import numpy as np

from torch_dfot.runtime.kernels import run_in_chunks
from torch_dfot.runtime.shards import Shards
from torch_dfot.solvers.exact import multiscale
from torch_dfot.solvers.exact.auction import starting_potentials
from torch_dfot.solvers.exact.certificate import Certificate, certify, certify_batch
from torch_dfot.solvers.exact.problems import DenseProblem, ExactProblem
from torch_dfot.solvers.exact.shortest_paths import blank_plans, shortest_paths_batch
from torch_dfot.solvers.exact.whole import FEW_SOURCES, solve_whole, suits_paths
from torch_dfot.solvers.plans import Entries, Plan
from torch_dfot.solvers.solution import Solution
from torch_dfot.solvers.table import CostTable

# Small problems are solved together until their tables hold this many entries, which bounds the memory at 32 MB.
_BATCH_ENTRIES = 1 << 22
# With many sources, a problem is small up to so many targets. Beyond, it pays to look for repeated ones first.
_SMALL_MATCHING = 384
# The default cap on paths or pivots, for each source and target and for a thousand more. A solve needs a few for each,
# so the cap only ends one that cycles.
_STEPS_PER_NODE = 1_000


def solve_exact(table: CostTable, a: np.ndarray, b: np.ndarray, max_iter: int | None, shards: Shards) -> Solution:
    """Solve a batch of problems with masses `a` (B, K) and `b` (B, m), each in at most `max_iter` paths or pivots."""
    m, k = table.shape
    limit = max_iter or _STEPS_PER_NODE * int(shards.total(m) + k + 1_000)
    most_targets = multiscale.DIRECT_TARGETS if k <= FEW_SOURCES else _SMALL_MATCHING
    small = shards.all_here and m <= most_targets and suits_paths(a, b)
    size = max(1, _BATCH_ENTRIES // (m * k)) if small else 1
    parts = []
    for first in range(0, len(a), size):
        span = slice(first, first + size)
        if small and (together := _solve_small(table.problem(span), a[span], b[span], limit)).converged:
            parts.append(together)
        else:
            for p in range(len(a))[span]:
                parts.append(_solve_one(ExactProblem(table.problem(p), a[p], b[p], np.array([limit]), shards)))
    return Solution.join(parts)


def _solve_small(table: CostTable, a: np.ndarray, b: np.ndarray, limit: int) -> Solution:
    """Solve many small problems in one compiled call."""
    cost = table.dense()
    problems = DenseProblem(cost, a, b, starting_potentials(cost, a, b))
    batch, m, k = cost.shape
    plans = blank_plans(batch, m, k)
    run_in_chunks(shortest_paths_batch, batch, 40 * m * k, problems, np.array([limit] * batch), plans)
    return _solution([plans.problem(p) for p in range(batch)], problems.f, certify_batch(problems, plans))


def _solve_one(given: ExactProblem) -> Solution:
    """Solve a problem of any size. Sources without mass are set aside here, and get the potential −inf."""
    live = np.flatnonzero(given.a)
    problem = given._replace(table=given.table.with_sources(live), a=given.a[live])
    f, plan = multiscale.solve_multiscale(problem)
    certificate = certify(problem, f, plan)
    if not certificate.holds and problem.budget[0] > 0:
        # A warm start loses precision when some costs dwarf the rest, as forbidden choices do.
        f, plan = solve_whole(problem, cold=True)
        certificate = certify(problem, f, plan)
    potentials = np.full(len(given.a), -np.inf)
    potentials[live] = f
    if len(live) < len(given.a):
        plan = plan._replace(source=live[plan.source])
    return _solution([plan], potentials[None], certificate)


def _solution(plans: list[Entries | Plan], f: np.ndarray, certificate: Certificate) -> Solution:
    g, gaps, errors, holds = certificate
    return Solution(plans, f, g, [0.0] * len(f), gaps, errors, holds)
