"""How a plan's masses respond to its potentials. With that, one pass over new points replaces a solve."""

import dataclasses

import torch
from torch import Tensor

from torch_dfot.solvers.plans import GibbsPlan

_POINTS_PER_SOURCE = 1000
# Of the costs' spread: the blur that shows the density at the boundaries, and the one that shows ties.
_WIDE, _NARROW = 0.05, 0.001


def inverse_curvature(plan: GibbsPlan, spread: float) -> Tensor | None:
    """The (K, K) map from a shortfall in the masses to the Newton step that makes it up.

    `plan` is optimal for a sample. None if that is too small, or if it piles up on a boundary: the masses then
    jump, and have no slope.
    """
    m, k = plan.table.shape
    if m < _POINTS_PER_SOURCE * k:
        return None
    wide, narrow = (max(share * spread, plan.eps) for share in (_WIDE, _NARROW))
    overlap = _overlap(plan, wide)
    # An exact plan splits up to K points even without ties.
    if narrow < wide and _overlap(plan, narrow).sum() > 2 * overlap.sum() * narrow / wide + k / m:
        return None
    # One point's worth of damping keeps the step short for a source with hardly any neighbours.
    return wide * (torch.diag(overlap.sum(1) + 1 / m) - overlap).inverse()


def _overlap(plan: GibbsPlan, blur: float) -> Tensor:
    """The mass that each two sources share, once the boundaries are blurred that much."""
    overlap = plan.b.new_zeros(len(plan.anchor), len(plan.anchor))
    blurred = dataclasses.replace(plan, b=plan.b.sqrt(), eps=blur, tilt=plan.tilt * (plan.eps / blur))
    for _, block in blurred.blocks():
        overlap.addmm_(block.T, torch.threshold_(block, 1e-40, 0.0))
    return overlap.fill_diagonal_(0)
