"""Estimate how a plan's masses respond to its potentials. With that, one pass over new points replaces a solve.

Raising a source's potential wins it the target points just across its boundaries, so the response is set by the density
of the target there. A sample shows that density if the boundaries are blurred, as an entropic plan blurs them. So the
estimate is the Hessian of the entropic semi-dual, at an ε that is wide enough to take in many points.
"""

from torch import Tensor

from torch_dfot.solvers.entropic.newton import overlap_laplacian
from torch_dfot.solvers.plans import GibbsPlan, gibbs_blocks

# With fewer points for each source, only a few dozen lie near a boundary, and the slope is too noisy to step by.
_POINTS_PER_SOURCE = 1000
# The boundaries are blurred at two ratios of ε to the cost scale. The wide blur takes in enough points to show their
# density.
_WIDE_BLUR = 0.05
# The narrow blur tests for points that lie right on a boundary. Without any, it gives fifty times less overlap.
_NARROW_BLUR = 0.001


def inverse_curvature(plan: GibbsPlan, cost_scale: float) -> Tensor | None:
    """Return the (K, K) matrix that maps a shortfall in the sources' masses to the Newton step that makes it up.

    `plan` must be optimal for a sample. The result is None if the sample is too small, or if it piles up on a boundary.
    The masses then jump as the potentials move, and have no slope.
    """
    m, k = plan.table.shape
    if m < _POINTS_PER_SOURCE * k:
        return None
    wide = max(_WIDE_BLUR * cost_scale, plan.eps)
    narrow = max(_NARROW_BLUR * cost_scale, plan.eps)
    laplacian = _blurred_laplacian(plan, wide)

    if narrow < wide:
        # A Laplacian's trace is the total overlap. Twice the expected overlap allows for noise, and k / m allows for
        # the up to K points that an exact plan splits.
        narrow_overlap = _blurred_laplacian(plan, narrow).trace()
        allowed_overlap = 2 * laplacian.trace() * narrow / wide + k / m
        if narrow_overlap > allowed_overlap:
            return None

    # One point's worth of damping keeps the step short for a source with hardly any neighbours.
    damping = laplacian.new_ones(k).diag() / m
    return wide * (laplacian + damping).inverse()


def _blurred_laplacian(plan: GibbsPlan, blur: float) -> Tensor:
    """Return the overlap Laplacian of the plan that has the same boundaries as this one, and `blur` for its ε."""
    scaling = (plan.log_weights * (plan.eps / blur)).exp()
    blocks = gibbs_blocks(plan.table, plan.base_f, blur)
    return overlap_laplacian(blocks, scaling, plan.b)
