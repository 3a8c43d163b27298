"""Entropic transport: minimise `⟨P, C⟩ + ε·KL(P ‖ a⊗b)` over the plans P with marginals a and b.

The optimal plan follows from the K source potentials, which maximise a smooth concave function, the semi-dual
(`semidual.py`). `stages.py` finds a start, and `newton.py` or `sinkhorn.py` ascends from it until the marginals are
right. Each step is one pass over blocks of targets, so the table is never needed whole.

See Cuturi and Peyré (2018), Semidual regularized optimal transport.
"""

import math

import torch
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.entropic.semidual import Budget, EntropicProblem, SemiDual
from torch_dfot.solvers.entropic.stages import NEARLY_INDEPENDENT_ABOVE, maximise
from torch_dfot.solvers.exact.on_device import solve_exactly
from torch_dfot.solvers.merging import merge_duplicates
from torch_dfot.solvers.plans import GibbsPlan
from torch_dfot.solvers.potentials import target_potentials
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.solution import TorchSolution
from torch_dfot.solvers.table import CostTable

# The default cap on passes over the table. A solve needs tens or hundreds, so the cap only ends one that has stalled.
_DEFAULT_PASSES = 20_000
# Lighter sources are left out. No tolerance can see them, and their products with the Gibbs matrix would underflow.
_LIGHTEST_SOURCE = 1e-60
# Below this ratio of ε to the costs or the potentials, ε is a few hundred of their roundings. The exact plan is then
# as near to the entropic one as float64 can tell.
_LOST_IN_ROUNDING = 1e-13
# The cost scale is measured on this many targets. It only picks a start, so a rough figure will do.
_PROBED_TARGETS = 64


def solve_entropic(
    table: CostTable, a: Tensor, b: Tensor, settings: Settings, start: Tensor | None = None, shards: Shards = ALONE
) -> TorchSolution:
    """Solve one problem to the `eps`, `tol` and `max_iter` of `settings`. `start` is a guess at the potentials."""
    eps = settings.eps

    # The solver sees only the distinct targets, and the sources that have mass.
    distinct_table, distinct_b, row_of_target = _merge_targets(table, b)
    with_mass = (a > _LIGHTEST_SOURCE).nonzero()[:, 0]
    distinct_table = distinct_table.with_sources(with_mass)

    cost_scale = typical_cost_scale(distinct_table, distinct_b, shards)
    if not eps > _LOST_IN_ROUNDING * cost_scale:
        return solve_exactly(table, a, b, settings.max_iter, shards)

    budget = Budget(_DEFAULT_PASSES if settings.max_iter is None else settings.max_iter)
    problem = EntropicProblem(distinct_table, a[with_mass], distinct_b, eps, cost_scale, budget, shards)
    guess = None if start is None else start[with_mass]
    dual = maximise(problem, settings.tol, guess)
    error = dual.best.error
    # Potentials can dwarf the typical cost, when some mass has to take a forbidden choice.
    if error > settings.tol and eps <= _LOST_IN_ROUNDING * dual.f.abs().max():
        return solve_exactly(table, a, b, settings.max_iter, shards)

    # Extend the result to all the sources and targets that were given.
    base_f = _at_all_sources(dual.base_f, with_mass, a)
    log_weights = _at_all_sources(dual.plan.log_weights, with_mass, a)
    plan = GibbsPlan(table, b, eps, base_f, log_weights)
    f = _at_all_sources(dual.f, with_mass, a)
    g = _target_potentials(dual)[row_of_target]

    marginal_excess = dual.best.marginal - problem.a
    gap = (dual.f @ marginal_excess).abs().item()
    return TorchSolution(plan, f, g, eps, gap, error, converged=error <= settings.tol)


def typical_cost_scale(table: CostTable, b: Tensor, shards: Shards = ALONE) -> float:
    """Return how much a source typically costs above a target's cheapest. ε is large or small beside this scale.

    It is the lower tercile of the positive differences. Such a low quantile ignores forbidden choices.
    """
    with_mass = b.nonzero()[:, 0]
    stride = len(with_mass) // _PROBED_TARGETS + 1
    probe = table.with_targets(with_mass[::stride]).dense()
    regrets = (probe - probe.amin(1, keepdim=True)).flatten()
    regrets = regrets[regrets > 0]

    tercile = len(regrets) // 3 + 1
    scale = regrets.cpu().kthvalue(tercile).values if len(regrets) else regrets.new_zeros(())
    return shards.max(scale[None]).item()


def _merge_targets(table: CostTable, b: Tensor) -> tuple[CostTable, Tensor, Tensor | slice]:
    """Return the table and the masses with repeated targets merged, and each original target's row in them."""
    # On an accelerator, the transfers would take longer than the passes that merging saves.
    merging = merge_duplicates(table, to_numpy(b)) if b.is_cpu else None
    if merging is None:
        return table, b, slice(None)
    distinct_table, merged = merging
    return distinct_table, torch.from_numpy(merged.mass), torch.from_numpy(merged.row)


def _target_potentials(dual: SemiDual) -> Tensor:
    """Return the target potentials of the best iterate, from the Gibbs matrix wherever that is precise enough."""
    problem = dual.problem
    if problem.eps > NEARLY_INDEPENDENT_ABOVE * problem.cost_scale:
        # At so large an ε, the Gibbs matrix is nearly 1 everywhere, and has lost the costs' digits.
        return target_potentials(problem.table, problem.a, dual.f, problem.eps)
    return dual.target_potentials()


def _at_all_sources(values: Tensor, with_mass: Tensor, a: Tensor) -> Tensor:
    """Return a tensor like `a` that has `values` at the indices `with_mass`, and −inf at the other sources."""
    return torch.full_like(a, -math.inf).index_copy_(0, with_mass, values)
