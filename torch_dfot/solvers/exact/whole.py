"""Exact transport for one problem as a whole, with no subsample: the choice of method, and the ranks' part in it."""

import numpy as np
import torch

from torch_dfot.runtime.kernels import run_interruptibly, to_numpy
from torch_dfot.runtime.shards import ALONE
from torch_dfot.solvers.exact.band import require_table_memory
from torch_dfot.solvers.exact.pricing import solve_by_pricing
from torch_dfot.solvers.exact.problems import DenseProblem, ExactProblem
from torch_dfot.solvers.exact.rough import rough_potentials
from torch_dfot.solvers.exact.shortest_paths import shortest_paths
from torch_dfot.solvers.exact.start import filling_potentials, matching_potentials, whole_counts
from torch_dfot.solvers.plans import Entries
from torch_dfot.solvers.table import CostTable

# These decide speed alone. The `crossovers` benchmark times them.
FEW_SOURCES = 128  # Up to so many sources, shortest paths need no good start.
_AUCTION_TARGETS = 1024  # Up to so many targets, if none need be split, an auction is the best start.
_PATH_TARGETS_PER_SOURCE = 16  # From so many targets for each source, shortest paths beat the network simplex.
_STORED_ENTRIES = 1 << 24  # But they need the whole table, which then takes up to 128 MB.


def solve_whole(problem: ExactProblem, start: np.ndarray | None, *, cold: bool = False) -> tuple[np.ndarray, Entries]:
    """The potentials and this rank's part of the plan. A `cold` solve is slow, but precise beside huge costs."""
    table, a, b, budget, shards = problem
    if not cold and len(a) > FEW_SOURCES:
        return _with_many_sources(problem) if shards.all_here else _on_the_first_rank(problem)
    count = int(shards.total(len(b)))
    with shards.raising_together():
        require_table_memory(count, len(a))
    cost, own = shards.gather(to_numpy(table.dense()))
    weights, _ = shards.gather(b)
    if start is None:
        start = np.zeros(len(a)) if cold else filling_potentials(cost[None], a[None], weights[None])[0]
    f = start.copy()
    return f, own_part(solve_dense(DenseProblem(cost, a, weights, f), budget), own)


def solve_dense(problem: DenseProblem, budget: np.ndarray) -> Entries:
    """`shortest_paths`, open to Ctrl-C."""
    work = problem.cost.size * max(16, len(problem.a))
    return run_interruptibly(work, shortest_paths, problem, budget, cancel=lambda: budget.fill(0))


def own_part(plan: Entries, own: slice) -> Entries:
    """The entries of these targets, which are numbered from zero."""
    first, last = np.searchsorted(plan.target, (own.start, own.stop))
    return Entries(plan.target[first:last] - own.start, plan.source[first:last], plan.mass[first:last])


def _with_many_sources(problem: ExactProblem) -> tuple[np.ndarray, Entries]:
    table, a, b, budget, _ = problem
    if not b.all():
        live = np.flatnonzero(b)
        f, plan = _with_many_sources(problem._replace(table=table.with_targets(torch.from_numpy(live)), b=b[live]))
        return f, plan._replace(target=live[plan.target])
    m, k = table.shape
    if m <= _AUCTION_TARGETS and (counts := whole_counts(a, b)) is not None:
        f = matching_potentials(cost := to_numpy(table.dense()), counts)
    elif m >= _PATH_TARGETS_PER_SOURCE * k and m * k <= _STORED_ENTRIES:
        require_table_memory(m, k)
        f, cost = rough_potentials(table, a, b)[0], to_numpy(table.stored().targets)
    else:
        return solve_by_pricing(problem)
    return f, solve_dense(DenseProblem(cost, a, b, f), budget)


def _on_the_first_rank(problem: ExactProblem) -> tuple[np.ndarray, Entries]:
    """Ranks may round a product differently, and so find different plans. One therefore solves for all."""
    table, a, b, budget, shards = problem
    (targets, own), (weights, _) = shards.gather(table.targets), shards.gather(b)
    f, plan = np.zeros(len(a)), Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    with shards.raising_together():
        if own.start == 0 < own.stop:
            f, plan = _with_many_sources(ExactProblem(CostTable(targets, table.sources), a, weights, budget, ALONE))
    budget[:] = shards.min(budget)
    return shards.sum(f), own_part(Entries(*(shards.gather(part)[0] for part in plan)), own)
