"""A surrogate gradient for the energy score of a case's decisions.

With `u(a) = a / ‖a‖` and signed decisions, scenario i moves along `u(w*(y) − w*(xᵢ))`, less the mean of
`u(w*(xⱼ) − w*(xᵢ))` over the case's other scenarios j. Descent then makes the outcome's decision cheaper, and its
peers' decisions dearer. If the scenarios have the outcome's distribution, the two terms cancel on average.

Unit vectors are what the gradient of the costs' energy score is made of too, so the two can be added in any units.
"""

import torch
from torch import Tensor

from torch_dfot.gradients.frame import LEAST_VARIANCE
from torch_dfot.problem.logs import ORACLE_ROUNDING
from torch_dfot.problem.scenarios import distances

# The surrogate's length beside that of the costs' gradient. It was chosen on PJM's validation days: at 1 the decisions
# gain less, and from 2 the costs' score begins to suffer.
_DECISION_WEIGHT = 1.5


@torch.no_grad()
def decision_gradient(scenarios: Tensor, made: Tensor, best: Tensor) -> Tensor:
    """The surrogate in the scenarios (B, m, d), from their signed decisions `made` and the outcomes' `best` (B, d)."""
    cases, count, _ = made.shape
    decisions = torch.cat([made, best[:, None]], 1)
    # A solver's rounding must not be scaled up to a unit vector.
    resolution = ORACLE_ROUNDING * decisions.abs().max().item() or 1.0
    decisions = decisions - best[0]  # Exactly zero where no decision varies, whatever the cost there.
    own = decisions[:, :count]

    shares = own.new_full((count + 1,), -1 / (count - 1))
    shares[-1] = 1.0
    factors = shares / distances(own, decisions).clamp(min=resolution)
    factors.diagonal(dim1=1, dim2=2).zero_()
    moves = factors @ decisions - factors.sum(2, keepdim=True) * own

    moves = _without_rescaling(moves.flatten(0, 1), scenarios.flatten(0, 1).double(), decisions.flatten(0, 1))
    return (_DECISION_WEIGHT / count) * moves.view(cases, count, -1)


def _without_rescaling(moves: Tensor, points: Tensor, decisions: Tensor) -> Tensor:
    """Drop the part of each move that would only rescale its point, and weigh the points by their spreads.

    Rescaling changes no decision, and a model that is too small to fit would be pulled towards zero for ever. The terms
    are those of `frame.py`. Unlike there, the result is linear in the move, so a mean of zero stays zero.
    """
    deviations = decisions - decisions.mean(0)
    deviations /= deviations.abs().max().item() or 1.0
    points = points * deviations.any(0)
    points /= points.abs().max().item() or 1.0
    radial = torch.linalg.multi_dot([points, deviations.T, deviations])
    variance = (radial * points).sum(1, keepdim=True).clamp(min=0)
    spread = variance.sqrt()
    if not spread.any():
        return moves
    unit = (spread + spread.mean()) / 2

    # If the decisions lie on a line, the way to the right one leads through zero, and the radial part must stay.
    dropped = (_effective_rank(deviations) - 1).clamp(0, 1)
    along = (moves * points).sum(1, keepdim=True) / variance.maximum(LEAST_VARIANCE * unit.square())
    # The same step changes the decision of a point with a small spread more, so that point's gradient is larger.
    return (moves - dropped * along * radial) * (spread.mean() / unit)


def _effective_rank(deviations: Tensor) -> Tensor:
    """In how many directions the rows vary: `tr(Σ)² / tr(Σ²)` for their covariance Σ."""
    products = deviations @ deviations.T if len(deviations) < deviations.shape[1] else deviations.T @ deviations
    return products.diagonal().sum().square() / products.square().sum()
