"""Gaussian perturbation (Berthet et al., 2020), with the dual potentials as the score."""

import torch
from torch import Tensor

from torch_dfot.gradients.frame import Frame

NOISE = 0.3
_DRAWS = 4  # Each is used with both signs.
_BANK = 1021


def perturbed(frame: Frame) -> Tensor:
    """The score-function estimate of the gradient of `E f(w*(x + σZ))`."""
    sigma, noise, shards = NOISE / frame.width, _noise(frame.without_forbidden(frame.points)), frame.transport.shards
    with shards.raising_together():
        decisions, choice = frame.decide(frame.points + sigma * torch.stack([noise, -noise]))
    everyone, own = shards.gather(decisions)
    ahead, behind = frame.transport.potentials_at(everyone)[own][choice] / frame.target_spread
    return ((ahead - behind)[..., None] * noise).mean(0) / (2 * sigma)


def _noise(points: Tensor) -> Tensor:
    """Normal draws (draws, n, d) that a point's own digits choose from a fixed bank.

    They change whenever the model does, yet need no generator state, and do not depend on the sharding.
    """
    generator, d = torch.Generator().manual_seed(0), points.shape[1]
    bank = torch.randn(_BANK, d, generator=generator).to(points)
    multipliers = torch.randint(1, _BANK, (d, _DRAWS), generator=generator).to(points)
    return bank[((points * 1024).round() % _BANK @ multipliers % _BANK).long().T]
