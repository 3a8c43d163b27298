"""Ways to match a sample of cost vectors that never see the decision problem."""

from collections.abc import Callable

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from experiments.study.training import Loss

# Sinkhorn's blur, as a share of the data's typical distance from its mean. The energy MMD has none.
BLURS = {"sharp Sinkhorn": 0.03, "blurred Sinkhorn": 0.3, "energy MMD": None}


def unit_length(points: Tensor) -> Tensor:
    """Rescaled so that a typical entry is 1. Length changes no decision, so a baseline may as well ignore it."""
    return torch.nn.functional.normalize(points) * points.shape[1] ** 0.5


def on_unit_length(loss: Loss) -> Loss:
    """The same loss between unit-length costs."""
    return lambda x, y: loss(unit_length(x), unit_length(y))


def geomloss(kind: str, data: Tensor) -> Loss:
    """One of `BLURS`, scaled to `data`."""
    from geomloss import SamplesLoss

    blur = BLURS[kind]
    return SamplesLoss("energy") if blur is None else SamplesLoss(blur=blur * data.var(0).sum().sqrt().item())


def blind_debiased(power: int) -> Loss:
    """Our debiasing with `‖x − y‖^power` as the cost: each half of x's distance to data, less that to the other."""

    def matched(sources: Tensor, targets: Tensor) -> Tensor:
        _, partner = linear_sum_assignment(torch.cdist(sources.detach(), targets).pow(power).numpy())
        return (sources - targets[partner]).norm(dim=1).pow(power).mean()

    def loss(x: Tensor, y: Tensor) -> Tensor:
        first, second = x.chunk(2)
        to_data = matched(first, y[: len(first)]) + matched(second, y[len(first) :])
        return to_data - matched(first, second.detach()) - matched(second, first.detach())

    return loss


def fitted_law(data: Tensor, rank: int, shift: float | None) -> Callable[[int], Tensor]:
    """A sampler from the data's mean and leading principal components: of `log(data + shift)`, given a shift."""
    values = data.double() if shift is None else (data.double() + shift).log()
    variances, directions = torch.linalg.eigh(values.T.cov())
    mean, factors = values.mean(0), (directions * variances.clamp(min=0).sqrt())[:, -rank:]

    def sample(count: int) -> Tensor:
        drawn = mean + torch.randn(count, factors.shape[1]).double() @ factors.T
        return (drawn if shift is None else drawn.exp() - shift).float()

    return sample
