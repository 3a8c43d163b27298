"""Clip a model's output at zero for an oracle that needs it, without losing the gradient of what was clipped."""

from typing import Any

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle


def clipped_for(oracle: Oracle, points: Tensor) -> Tensor:
    """`points` as the oracle decides for them. Descent can raise a clipped cost, and does not lower it further."""
    return _LiftableClip.apply(points) if oracle.nonnegative else points


class _LiftableClip(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor) -> Tensor:
        ctx.save_for_backward(points < 0)
        return points.clamp(min=0)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        # Lowering it changes no decision, so the pull would never end. Trained without this, most costs sink far
        # below zero.
        return upstream.masked_fill(ctx.saved_tensors[0] & (upstream > 0), 0.0)
