"""Reach the entropic optimum by way of easier problems, each of which gives the next its start.

The smaller ε is beside the costs, the better a start must be. The easier problem is a subsample if the targets are
many, the exact problem if ε is small, and otherwise the same one at a larger ε (ε-scaling; see Schmitzer, 2019).
"""

import torch
from torch import Tensor

from torch_dfot.errors import TooLargeError
from torch_dfot.solvers.entropic.newton import newton
from torch_dfot.solvers.entropic.semidual import EntropicProblem, SemiDual
from torch_dfot.solvers.entropic.sinkhorn import sinkhorn
from torch_dfot.solvers.exact.on_device import solve_exactly
from torch_dfot.solvers.exact.whole import FEW_SOURCES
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
NEARLY_INDEPENDENT_ABOVE = 1e3
# With more sources, a Newton step needs several K×K arrays of over 200 MB, so Sinkhorn's method gets the whole budget.
_SINKHORN_ONLY_SOURCES = 5_000


def maximise(problem: EntropicProblem, tol: float, guess: Tensor | None = None) -> SemiDual:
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
    """Return whether the potentials of the exact problem are the quickest start."""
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
        return _start_from_subsample(problem)

    if eps < _SCALING_BELOW * cost_scale:
        smoother = problem._replace(eps=_EPS_RATIO * eps)
        start = _rough_start(smoother)
        return _ascend(smoother, start, _STAGE_TOLERANCE).f

    if eps > NEARLY_INDEPENDENT_ABOVE * cost_scale:
        f = shards.sum(table.mean_costs(b))
        if f.max() - f.min() < eps:  # Otherwise a cost that is huge even beside ε has spoiled the mean.
            return f - f.min()
    return torch.zeros_like(a)


def _start_from_subsample(problem: EntropicProblem) -> Tensor:
    """Solve the problem on a subsample of the targets, and return its source potentials."""
    table, a, b, _, _, _, shards = problem
    index, weights = thin_tensor(b, _SAMPLE_RATIO)
    total_weight = shards.total(weights.sum().item())
    sample = problem._replace(table=table.with_targets(index), b=weights / total_weight)

    # The sample's own marginals are about this far off in L1, so solving it far more finely gains nothing.
    noise = (len(a) / shards.total(len(index))) ** 0.5
    return maximise(sample, noise / 3).f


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
