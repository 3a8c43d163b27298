"""Entropic transport: minimise `⟨P, C⟩ + ε·KL(P ‖ a⊗b)` over the plans P with marginals a and b.

The optimal plan follows from the K source potentials, which maximise a smooth concave function, the semi-dual
(`semidual.py`). `newton.py` ascends it until the marginals are within `tol` in L1, after `sinkhorn.py` if the sources
are many. Each step is one pass over blocks of targets, so the table is never needed whole.

The smaller ε is beside the costs, the better a start must be. So an easier problem is solved first: a subsample if the
targets are many, the exact problem if ε is small, and otherwise the same one at a larger ε (ε-scaling; see Schmitzer,
2019).

See Cuturi and Peyré (2018), Semidual regularized optimal transport.
"""

import math

import torch
from torch import Tensor

from torch_dfot.errors import TooLargeError
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.entropic.newton import newton
from torch_dfot.solvers.entropic.semidual import Budget, EntropicProblem, SemiDual
from torch_dfot.solvers.entropic.sinkhorn import sinkhorn
from torch_dfot.solvers.exact.on_device import solve_exactly
from torch_dfot.solvers.exact.solve import FEW_SOURCES
from torch_dfot.solvers.merging import merge_duplicates
from torch_dfot.solvers.plans import GibbsPlan
from torch_dfot.solvers.potentials import target_potentials
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.solution import TorchSolution
from torch_dfot.solvers.table import CostTable
from torch_dfot.solvers.thinning import thin_tensor

# These constants affect only speed. The `crossovers` and `tuning` benchmarks time them.
# Up to this many sources, Newton's method runs alone. With more, Sinkhorn's goes first.
_NEWTON_SOURCES = 200
# Sinkhorn's method then gets this many passes for each source, which take about as long as Newton's method would.
_SINKHORN_PASSES_PER_SOURCE = 0.25
# The start comes from a subsample if the targets exceed both of these numbers, in all and for each source.
_SAMPLED_TARGETS = 8_000
_SAMPLED_TARGETS_PER_SOURCE = 200
# The subsample keeps one target in this many.
_SAMPLE_RATIO = 8
# In ε-scaling, each stage's ε is this many times the next one's.
_EPS_RATIO = 4.0
# A stage hands over to the next once its L1 error is within this.
_STAGE_TOLERANCE = 0.03
# Below this ratio of ε to the cost scale, starting at a larger ε is quicker than starting from zero.
_SCALING_BELOW = 0.1
# Below this ratio, the exact potentials are a quicker start still, if the sources are few.
_CHEAP_EXACT_BELOW = 0.03
# Below this ratio, they are the quicker start with any number of sources.
_EXACT_BELOW = 1e-3

# Above this ratio of ε to the cost scale, the plan is within a thousandth of the independent one, whose potentials are
# then the start.
_NEARLY_INDEPENDENT_ABOVE = 1e3
# With more sources, a Newton step needs several K×K arrays of over 200 MB, so Sinkhorn's method gets the whole budget.
_SINKHORN_ONLY_SOURCES = 5_000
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

    # The solver sees only the distinct targets, and the sources that have mass. On an accelerator, the transfers would
    # take longer than the passes that merging saves.
    distinct_table, merged = merge_duplicates(table, to_numpy(b)) if b.is_cpu else (table, None)
    distinct_b = b if merged is None else torch.from_numpy(merged.mass)
    with_mass = (a > _LIGHTEST_SOURCE).nonzero()[:, 0]
    distinct_table = distinct_table.with_sources(with_mass)

    cost_scale = typical_cost_scale(distinct_table, distinct_b, shards)
    if not eps > _LOST_IN_ROUNDING * cost_scale:
        return solve_exactly(table, a, b, settings.max_iter, shards)

    budget = Budget(_DEFAULT_PASSES if settings.max_iter is None else settings.max_iter)
    problem = EntropicProblem(distinct_table, a[with_mass], distinct_b, eps, cost_scale, budget, shards)
    guess = None if start is None else start[with_mass]
    dual = _maximise(problem, settings.tol, guess)
    error = dual.best.error
    # Potentials can dwarf the typical cost, when some mass has to take a forbidden choice.
    if error > settings.tol and eps <= _LOST_IN_ROUNDING * dual.f.abs().max():
        return solve_exactly(table, a, b, settings.max_iter, shards)

    if eps > _NEARLY_INDEPENDENT_ABOVE * cost_scale:
        # At so large an ε, the Gibbs matrix is nearly 1 everywhere, and has lost the costs' digits.
        g = target_potentials(distinct_table, problem.a, dual.f, eps)
    else:
        g = dual.target_potentials()

    # Extend the result to all the targets and sources that were given. A source without mass gets −inf.
    if merged is not None:
        g = g[torch.from_numpy(merged.row)]
    absent = torch.full_like(a, -math.inf)
    f = absent.index_copy(0, with_mass, dual.f)
    base_f = absent.index_copy(0, with_mass, dual.base_f)
    log_weights = absent.index_copy(0, with_mass, problem.a.log() + dual.best.u)
    plan = GibbsPlan(table, b, eps, base_f, log_weights)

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


def _maximise(problem: EntropicProblem, tol: float, guess: Tensor | None = None) -> SemiDual:
    """Maximise the semi-dual until the marginals are within `tol`, and return its final state.

    The ascent starts from `guess`, or else from a rough start. If ε is small, or if that ascent stalls, it starts from
    the potentials of the exact problem.
    """
    table, a, b, eps, _, budget, shards = problem
    dual = None
    if not _prefers_exact_start(problem, guess):
        start = _rough_start(problem) if guess is None else guess
        dual = _ascend(problem, start, tol)
        if dual.best.error <= tol or budget.passes <= 0:
            return dual

    try:
        exact = solve_exactly(table, a, b, None, shards)
    except TooLargeError:
        if dual is None:
            dual = _ascend(problem, _rough_start(problem), tol)
        return dual

    # The plan weighs each source by its mass. Taking that out leaves the boundaries where the exact plan has them.
    start = exact.f - eps * a.log()
    return _ascend(problem, start, tol)


def _prefers_exact_start(problem: EntropicProblem, guess: Tensor | None) -> bool:
    if problem.eps < _EXACT_BELOW * problem.cost_scale:
        return True
    # An exact solve gathers targets from other ranks and devices, which an entropic one never has to.
    exact_is_cheap = problem.shards.all_here and problem.b.is_cpu and len(problem.a) <= FEW_SOURCES
    exact_is_close = problem.eps < _CHEAP_EXACT_BELOW * problem.cost_scale
    return exact_is_cheap and exact_is_close and guess is None and not _has_many_targets(problem)


def _has_many_targets(problem: EntropicProblem) -> bool:
    """Collective. Return whether there are enough targets for a subsample to be worth solving first."""
    target_count = problem.shards.total(len(problem.b))
    return target_count > max(_SAMPLED_TARGETS, _SAMPLED_TARGETS_PER_SOURCE * len(problem.a))


def _rough_start(problem: EntropicProblem) -> Tensor:
    """Return potentials to start from: those of a subsample, of a larger ε or of the independent plan, or zeros."""
    table, a, b, eps, cost_scale, _, shards = problem
    if _has_many_targets(problem):
        index, weights = thin_tensor(b, _SAMPLE_RATIO)
        total_weight = shards.total(weights.sum().item())
        sample = problem._replace(table=table.with_targets(index), b=weights / total_weight)
        # The sample's own marginals are about this far off in L1, so solving it far more finely gains nothing.
        noise = (len(a) / shards.total(len(index))) ** 0.5
        return _maximise(sample, noise / 3).f

    if eps < _SCALING_BELOW * cost_scale:
        smoother = problem._replace(eps=_EPS_RATIO * eps)
        start = _rough_start(smoother)
        return _ascend(smoother, start, _STAGE_TOLERANCE).f

    if eps > _NEARLY_INDEPENDENT_ABOVE * cost_scale:
        f = shards.sum(table.mean_costs(b))
        if f.max() - f.min() < eps:  # Otherwise a cost that is huge even beside ε has spoiled the mean.
            return f - f.min()
    return torch.zeros_like(a)


def _ascend(problem: EntropicProblem, f: Tensor, tol: float) -> SemiDual:
    """Ascend from the potentials `f`: by Sinkhorn's method if the sources are many, and then by Newton's."""
    dual = SemiDual(problem, f)
    k = len(problem.a)
    if k > _SINKHORN_ONLY_SOURCES:
        sinkhorn(dual, tol, problem.budget.passes)
    elif k > _NEWTON_SOURCES:
        sinkhorn(dual, tol, int(_SINKHORN_PASSES_PER_SOURCE * k))
    newton(dual, tol)
    return dual
