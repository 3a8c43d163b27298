"""A surrogate gradient for the energy score of a case's decisions.

Let `u(a) = a / ‖a‖`, and let `w*` give signed decisions. The gradient at scenario xᵢ of a case with the outcome y is

    u(w*(y) − w*(xᵢ)) − mean over j ≠ i of u(w*(xⱼ) − w*(xᵢ))

where the xⱼ are the case's other scenarios, its *peers*. Descent then makes the outcome's decision cheaper under xᵢ,
and the peers' decisions dearer. If the scenarios have the outcome's distribution, the two terms cancel on average.

The gradient of the costs' energy score is made of unit vectors too, so the two can be added whatever the units are.
"""

import torch
from torch import Tensor

from torch_dfot.gradients.rescaling import drop_rescaling
from torch_dfot.problem.logs import ORACLE_ROUNDING
from torch_dfot.problem.scenarios import distances

# This is the length of the surrogate relative to that of the costs' gradient. It was chosen on PJM's validation days.
# At 1 the decisions improve less, and from 2 the costs' score begins to suffer.
_DECISION_WEIGHT = 1.5


@torch.no_grad()
def decision_gradient(scenarios: Tensor, decisions: Tensor, best: Tensor) -> Tensor:
    """Return the surrogate gradient in the `scenarios` (B, m, d).

    `decisions` (B, m, d) are the scenarios' signed decisions, and `best` (B, d) are those of the outcomes.
    """
    cases, count, _ = decisions.shape
    all_decisions = torch.cat([decisions, best[:, None]], 1)  # Each case's outcome comes after its scenarios.
    # A shorter distance than this is a solver's rounding, which must not be scaled up to a unit vector.
    resolution = ORACLE_ROUNDING * all_decisions.abs().max().item() or 1.0
    # The differences are exactly zero on a coordinate that no decision varies, however large its cost is.
    all_decisions = all_decisions - best[0]
    scenario_decisions = all_decisions[:, :count]

    # A move is a weighted sum of unit vectors: 1 for that to the outcome, and −1/(m − 1) for that to each peer.
    weights = scenario_decisions.new_full((count + 1,), -1 / (count - 1))
    weights[-1] = 1.0
    factors = weights / distances(scenario_decisions, all_decisions).clamp(min=resolution)
    factors.diagonal(dim1=1, dim2=2).zero_()  # A scenario is not its own peer.
    moves = factors @ all_decisions - factors.sum(2, keepdim=True) * scenario_decisions

    points = scenarios.flatten(0, 1).double()
    moves = _in_units_of_spread(moves.flatten(0, 1), points, all_decisions.flatten(0, 1))
    return (_DECISION_WEIGHT / count) * moves.view(cases, count, -1)


def _in_units_of_spread(moves: Tensor, points: Tensor, decisions: Tensor) -> Tensor:
    """Drop the moves' radial parts, and scale them. Both are linear, so a move with mean zero keeps that mean.

    It uses the whole batch's decisions and spreads, so one case's surrogate depends a little on the others. The mean
    spread leaves out the outcomes, which a log does not have. That leaves a bias which falls with the batch's size.
    """
    # The decisions and the points are brought to a size of 1, so that their squares cannot overflow.
    deviations = decisions - decisions.mean(0)
    deviations /= deviations.abs().max().item() or 1.0
    points = points * deviations.any(0)
    points /= points.abs().max().item() or 1.0

    radial = torch.linalg.multi_dot([points, deviations.T, deviations])
    spreads = (radial * points).sum(1).clamp(min=0).sqrt()
    if not spreads.any():
        return moves
    mean_spread = spreads.mean()
    unit = (spreads + mean_spread) / 2

    # If the decisions lie on a line, the way to the right one leads through zero, and the radial part must stay. They
    # vary in `tr(Σ)² / tr(Σ²)` directions, which the smaller of their two Gram matrices gives too.
    n, d = deviations.shape
    gram = deviations @ deviations.T if n < d else deviations.T @ deviations
    directions = gram.diagonal().sum().square() / gram.square().sum()
    drop_rescaling(moves, points, radial, unit, share=(directions - 1).clamp(0, 1))

    # The same step changes the decision of a point with a small spread more, so that point's gradient is larger.
    return moves * (mean_spread / unit)[:, None]
