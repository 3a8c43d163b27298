"""Exact transport: minimise `⟨P, C⟩` over the plans P with marginals a and b.

The sources are few, so the problem is to find their K potentials f: each target then goes to a source that minimises
`C[j, k] − f[k]`. Small problems go straight to `shortest_paths.py`, a whole batch in one call, and the others through
`multiscale.py`. Whichever method finds a plan, `certificate.py` checks it against the whole table.

The problem and its dual are as in Peyré and Cuturi (2019), Computational Optimal Transport, chapters 2 and 3.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.kernels import from_numpy, run_in_chunks, to_numpy
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.exact import multiscale
from torch_dfot.solvers.exact.certificate import Certificate, certify, certify_batch
from torch_dfot.solvers.exact.problems import DenseProblem, ExactProblem
from torch_dfot.solvers.exact.shortest_paths import blank_plans, shortest_paths_batch
from torch_dfot.solvers.exact.start import are_matchings, small_potentials
from torch_dfot.solvers.exact.whole import FEW_SOURCES, solve_whole
from torch_dfot.solvers.plans import Entries, SparsePlan
from torch_dfot.solvers.solution import Solution
from torch_dfot.solvers.table import CostTable

# Small problems are solved together until their tables hold this many entries, which bounds the memory at 32 MB.
_BATCH_ENTRIES = 1 << 22
# A matching counts as small up to this size. In a larger one, it pays to look for repeated targets first.
_SMALL_MATCHING = 384
# The default cap on paths or pivots, for each source and target and for a thousand more. A solve needs a few for each,
# so the cap only ends one that cycles.
_STEPS_PER_NODE = 1_000


class _Solved(NamedTuple):
    """Some consecutive problems of the batch."""

    f: np.ndarray
    plan: Entries
    certificate: Certificate


def solve_exact(
    table: CostTable,
    a: Tensor,
    b: Tensor,
    max_iter: int | None = None,
    start: Tensor | None = None,
    shards: Shards = ALONE,
) -> Solution:
    """Solve a batch of problems with masses `a` (B, K) and `b` (B, m), on the CPU.

    `max_iter` caps the augmenting paths, or the pivots, of each problem. `start` is a guess at the
    source potentials.
    """
    table, masses, weights = table.cpu(), to_numpy(a), to_numpy(b)
    m, k = table.shape
    limit = max_iter or _STEPS_PER_NODE * int(shards.total(m) + k + 1_000)
    small = shards.all_here and m <= multiscale.DIRECT_TARGETS
    small = small and (k <= FEW_SOURCES or (k <= _SMALL_MATCHING and are_matchings(masses, weights)))
    size = max(1, _BATCH_ENTRIES // (m * k)) if small else 1
    parts = []
    guess = None if start is None else to_numpy(start)
    for first in range(0, len(masses), size):
        span = slice(first, first + size)
        tables, own = table if size >= len(masses) else table.problem(span), None if guess is None else guess[span]
        part = _solve_small(tables, masses[span], weights[span], own, limit) if small else None
        if part is not None and part.certificate.holds:
            parts.append(part)
        else:
            for p in range(len(masses))[span]:
                problem = ExactProblem(table.problem(p), masses[p], weights[p], np.array([limit]), shards)
                parts.append(_solve_one(problem, None if guess is None else guess[p]))
    return _assemble(parts, (k, m), a.device)


def _solve_small(table: CostTable, a: np.ndarray, b: np.ndarray, start: np.ndarray | None, limit: int) -> _Solved:
    """Many small problems in one compiled call."""
    cost = to_numpy(table.dense())
    problems = DenseProblem(cost, a, b, small_potentials(cost, a, b) if start is None else start.copy())
    batch, m, k = cost.shape
    plan = blank_plans(batch, m, k)
    run_in_chunks(shortest_paths_batch, batch, 40 * m * k, problems, np.full(batch, limit), plan)
    return _Solved(problems.f, plan, certify_batch(problems, plan))


def _solve_one(given: ExactProblem, start: np.ndarray | None) -> _Solved:
    """Sources without mass are set aside here, and get the potential −inf."""
    live = np.flatnonzero(given.a)
    problem = given._replace(table=given.table.with_sources(torch.from_numpy(live)), a=given.a[live])
    f, plan = multiscale.solve_multiscale(problem, None if start is None else start[live])
    certificate = certify(problem, f, plan)
    if not certificate.holds and problem.budget[0] > 0:
        # A warm start loses precision when some costs dwarf the rest, as forbidden choices do.
        f, plan = solve_whole(problem, None, cold=True)
        certificate = certify(problem, f, plan)
    potentials = np.full(len(given.a), -np.inf)
    potentials[live] = f
    source = plan.source if len(live) == len(given.a) else live[plan.source]
    return _Solved(potentials[None], Entries(plan.target[None], source[None], plan.mass[None]), certificate)


def _assemble(parts: list[_Solved], shape: tuple[int, int], device: torch.device) -> Solution:
    def join(arrays: list[np.ndarray]) -> Tensor:
        if len(arrays) > 1 and arrays[0].ndim == 2:
            width = max(array.shape[1] for array in arrays)
            arrays = [np.pad(array, ((0, 0), (0, width - array.shape[1]))) for array in arrays]
        return from_numpy(np.concatenate(arrays) if len(arrays) > 1 else arrays[0], device)

    potentials, plans, certificates = zip(*parts, strict=True)
    target, source, mass = (join(list(column)) for column in zip(*plans, strict=True))
    return Solution(
        SparsePlan(source, target, mass, shape),
        join(list(potentials)),
        join([certificate.g for certificate in certificates]),
        [0.0] * sum(map(len, potentials)),
        join([certificate.duality_gap for certificate in certificates]),
        join([certificate.marginal_error for certificate in certificates]),
        all(certificate.holds for certificate in certificates),
    )
