"""Maximise the semi-dual by Newton's method, which needs few passes at any ε but a K×K solve for each step.

The semi-dual's gradient is the error in the sources' marginal, and its Hessian is minus a graph Laplacian. A step
solves the linear system of the two. Far from the optimum that step is too long, so it is damped in proportion to the
error, as in the method of Levenberg and Marquardt. A step that lowers the objective is tried again with more damping,
and an accepted step lowers the damping for the next.

See Brauer, Clason, Lorenz and Wirth (2017), A Sinkhorn-Newton method for entropic optimal transport.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.entropic.semidual import LONGEST_STEP, Iterate, SemiDual
from torch_dfot.solvers.plans import GibbsBlock

# These constants affect only speed. The `tuning` benchmark times them.
# The rate of a step is the share of the error that it leaves. A step that is slower than this is followed by one of
# Sinkhorn's, which revives a source that has lost all its mass.
_SLOW_RATE = 0.4
# After a step that is faster than this, the Hessian has hardly changed, and is used again.
_FAST_RATE = 0.1
# A start with a smaller error than this is close. It needs no Sinkhorn step first, and only light damping.
_CLOSE_ERROR = 0.1
# These are the first step's damping, as a multiple of the error, from a close start and from any other.
_DAMPING_IF_CLOSE = 0.03
_DAMPING_IF_FAR = 0.3
# The damping is multiplied by these factors after a step that is accepted, and after one that is rejected.
_DAMPING_FACTOR_ON_SUCCESS = 0.3
_DAMPING_FACTOR_ON_FAILURE = 10
# One matrix product of the Hessian takes this many targets, so that their scaled copy stays in the CPU's cache.
_PRODUCT_ROWS = 4096

# The method usually ends within a few dozen steps. After this many it has stalled, and another start is worth more.
_MOST_STEPS = 300
# With more damping than this, a step is lost in rounding.
_MOST_DAMPING = 1e12
# With less than this, the damping itself is lost in rounding, and the system is singular.
_LEAST_DAMPING = 1e-14
# Smaller overlaps are set to zero. They change no step, and a linear solve would make them subnormal, which is slow.
_LEAST_OVERLAP = 1e-40


def newton(dual: SemiDual, tol: float) -> None:
    """Collective. Improve `dual` by Newton's method, until its error is within `tol` or it stalls."""
    budget = dual.problem.budget
    if dual.best.error < _CLOSE_ERROR:
        damping = _DAMPING_IF_CLOSE
        rate = _SLOW_RATE  # This skips the Sinkhorn step below, but still computes the first Hessian.
    else:
        damping = _DAMPING_IF_FAR
        rate = 1.0

    for _ in range(_MOST_STEPS):
        if rate > _SLOW_RATE and not dual.is_done(tol):
            u = dual.best.u + dual.sinkhorn_step(dual.best)
            dual.move_to(dual.evaluate(u))
        if dual.is_done(tol):
            return

        current = dual.best
        if rate > _FAST_RATE:
            laplacian = overlap_laplacian(dual.blocks(), dual.scaling, dual.b, dual.problem.shards)
        while budget.passes > 0 and damping < _MOST_DAMPING:
            step = _damped_step(laplacian, dual.a, current, damping)
            trial = dual.evaluate(current.u + step)
            if trial.is_no_worse_than(current):
                dual.move_to(trial)
                damping *= _DAMPING_FACTOR_ON_SUCCESS
                break
            damping *= _DAMPING_FACTOR_ON_FAILURE
        rate = dual.best.error / current.error


def _damped_step(laplacian: Tensor, a: Tensor, iterate: Iterate, damping: float) -> Tensor:
    """Return the Newton step in u from this iterate, with a damping term on the diagonal of its linear system."""
    ridge = max(damping * iterate.error, _LEAST_DAMPING) * a.maximum(iterate.marginal)
    gradient = a - iterate.marginal
    step, _ = torch.linalg.solve_ex(laplacian + torch.diag(ridge), gradient)
    step.nan_to_num_()

    # A common shift of the potentials changes no plan, so it is taken out before the step is clamped.
    centred = step - a @ step
    return centred.clamp_(-LONGEST_STEP, LONGEST_STEP)


def overlap_laplacian(blocks: Iterable[GibbsBlock], scaling: Tensor, b: Tensor, shards: Shards = ALONE) -> Tensor:
    """Return the (K, K) derivative of the sources' masses in `f/ε`, which is minus the semi-dual's Hessian.

    Target j gives source k a share `p[j, k] ∝ gibbs[j, k]·scaling[k]`, and two sources overlap by
    `Σ_j b[j]·p[j, k]·p[j, l]`. The derivative is the Laplacian of the graph with those overlaps as its weights. Its
    diagonal is taken as their sum, because the equivalent `Σ_j b[j]·p·(1 − p)` would cancel to noise.
    """
    # The overlap is the Gram matrix of `√b·p`. The factors of `scaling` are left out of the sum, and applied after it.
    overlap = scaling.new_zeros(len(scaling), len(scaling))
    for rows, gibbs, _ in blocks:
        row_factors = b[rows].sqrt().div_(gibbs @ scaling)[:, None]
        for part, factors in zip(gibbs.split(_PRODUCT_ROWS), row_factors.split(_PRODUCT_ROWS), strict=True):
            scaled = part * factors
            overlap.addmm_(scaled.T, scaled)
    overlap = shards.sum(overlap)
    overlap.mul_(scaling).mul_(scaling[:, None])

    overlap.fill_diagonal_(0)
    torch.threshold_(overlap, _LEAST_OVERLAP, 0.0)
    return torch.diag(overlap.sum(1)) - overlap
