"""The three moves that a point of a fold makes. At a realism of r:

- The *decision move* is the difference of its two partners' decisions, when the fold is matched by regret. Its weight
  is `_DECISION_WEIGHT·(1 − r)`. At r = 0 it is the whole gradient, which is called debiased.
- The *cost move* is the difference of the unit vectors to its partners, when the fold is matched by Euclidean distance.
  Its weight is r. One matching on the sum of regret and distance would halve the solves, but small models then fit
  their decisions much less well.
- The *objective move* matches the distribution of the optimal objective. A unit vector pulls no harder towards a price
  spike than towards a near miss, so the cost move alone leaves a heavy tail too thin. Squared distances would mend that
  too, but they overshoot. Its weight is `r·(1 − r)`.

Each move is scaled to unit length, so the units of neither the costs nor the decisions matter. That is done within a
fold. Scaling over the batch would bring a bias back, since one fold's points are another's peers.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torch_dfot.gradients.rescaling import LEAST_SPREAD
from torch_dfot.runtime.devices import cumulative_sums
from torch_dfot.runtime.markers import MARKER, without_markers
from torch_dfot.solvers.matching.dispatch import match, partners
from torch_dfot.solvers.settings import Settings

# The next four constants were chosen on the study's tuning tasks, with both small and flexible samplers.

# This is the length of the decision move relative to that of the cost move, at a realism of 0.5. With a low learning
# rate, the decisions fit slowly at 1, and the costs fit slowly at 2.
_DECISION_WEIGHT = 1.5
# This is the weight of the reverse regret in the cost of matching. Near 0, small samplers get stuck. At 1, flexible
# ones fit less well.
_REVERSE_WEIGHT = 0.3
# Shrinkage below this share of a fold's variety is mostly noise, so the push against it fades out there. At 0.04 the
# push spoils a flexible sampler's close fit. At 0.15 it comes too late for small samplers.
_SLIGHT_SHRINKAGE = 0.1
# The push exceeds the shrinkage by at most this share of the variety. With no limit, an untrained model's noise grows.
_LARGEST_SURPLUS = 0.1
# A move is a difference of two vectors. If it is shorter than this share of their size, it is only the solver's error,
# and must not be scaled up to unit length.
_NEGLIGIBLE = 1e-7

# These are the positions of a fold's own rows, its data and its peers. The last two are its targets.
_OWN, _DATA, _PEERS = range(3)
_TARGETS = slice(_DATA, None)


class Folds(NamedTuple):
    """F folds of k points, each with k rows of data and k peers, in float64."""

    points: Tensor  # (F, 3, k, d)
    decisions: Tensor  # (F, 3, k, d), signed.
    mass: Tensor  # (F, k): the weights of a fold's own points, with a total of 1.
    is_weighted: bool  # If False, the masses are equal.
    from_log: bool  # If True, the data have decisions but no costs.

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted mean (F, 1, c) of a vector (F, k, c) for each of a fold's own points."""
        return self.mass[:, None] @ values

    def at_unit_length(self, moves: Tensor, size: Tensor | float) -> Tensor:
        """Scale each fold's moves to a mean squared length of 1, or to zero if they are negligible beside `size`."""
        length = self.mean(_lengths(moves).square()).sqrt()
        return moves * torch.where(length > _NEGLIGIBLE * size, 1 / length, 0.0)


def moves_of(folds: Folds, realism: float, settings: Settings) -> Tensor:
    """Return the move of each point, (F, k, d). It does not depend on the units of the costs."""
    mass = folds.mass[:, None] if folds.is_weighted else None
    settings = dataclasses.replace(settings, backend="native")
    if realism < 1:
        regrets, scaled_points, width = _regret_tables(folds, settings.eps)
    if realism == 0:
        return _decision_moves(folds, match(regrets, mass, settings), scaled_points)

    costs = torch.stack(without_markers(*folds.points.unbind(1)), 1)
    # Measured from a fold's first point, and at a size of 1, the squared distances neither cancel nor underflow.
    offsets = costs - costs[:, :1, :1]
    offsets *= _reciprocal(offsets.abs().amax((1, 2, 3), keepdim=True))
    distances = torch.cdist(offsets[:, _TARGETS], offsets[:, :1], compute_mode="use_mm_for_euclid_dist")
    if realism == 1:
        return _cost_moves(folds, match(distances, mass), offsets)

    if settings.eps > 0:  # ε is in units of regret, and has no meaning for distances.
        by_regret = match(regrets, mass, settings)
        by_distance = match(distances, mass)
    else:
        by_regret, by_distance = match(torch.cat([regrets, distances], 1), mass, settings).chunk(2, 1)

    decision_moves = folds.at_unit_length(_decision_moves(folds, by_regret, scaled_points), width)
    moves = _DECISION_WEIGHT * (1 - realism) * decision_moves
    moves += realism * _cost_moves(folds, by_distance, offsets)
    moves += realism * (1 - realism) * _objective_moves(folds, costs)
    return moves


def _regret_tables(folds: Folds, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the tables (F, 2, k, k) for matching decisions, the folds' scaled points, and their decisions' width.

    The cost of sending x to y is `y·w*(x) + _REVERSE_WEIGHT·x·w*(y)`. Up to terms that change no plan, that is the
    regret plus a little of the *reverse regret*, which is that of y's decision under the costs x. So among the points
    of one decision, those nearest to another decision are the ones sent there.

    A model need not learn the data's scale, so each point is divided by its *spread*, which `rescaling.py` defines.
    """
    count, _, k, _ = folds.points.shape
    decisions = folds.decisions.flatten(1, 2)
    deviations = decisions - decisions[:, :1]  # This is exactly zero on a coordinate that no decision varies.
    varies = deviations.any(1, keepdim=True)
    deviations -= deviations.mean(1, keepdim=True)
    width = torch.linalg.vector_norm(deviations, dim=(1, 2), keepdim=True) / (3 * k) ** 0.5
    points = folds.points.flatten(1, 2).clamp(-MARKER, MARKER).mul_(varies)

    # Every point's objective under every decision gives both the spreads and the tables.
    objectives = points @ deviations.mT
    spreads = torch.maximum(_lengths(objectives) / (3 * k) ** 0.5, LEAST_SPREAD * width * _lengths(points))
    spreads = spreads.view(count, 3, k, 1)
    objectives = objectives.view(count, 3, k, 3, k)

    # With two decisions, dividing by a point's own spread alone would hide how near it is to a tie.
    own_factors = 2 * _reciprocal(spreads[:, _OWN] + folds.mean(spreads[:, _OWN]))
    own_objectives = objectives[:, _OWN] * own_factors[..., None]
    reverse = own_objectives[:, :, _TARGETS].permute(0, 2, 3, 1)

    if folds.from_log:
        # A log has no costs, and the peers must be treated as the data are. So the cost is the reverse regret, plus the
        # distance between the two decisions at the same standard deviation, without which small models fit less well.
        reverse = reverse - own_objectives[:, :, _OWN].diagonal(dim1=1, dim2=2)[:, None, None]
        deviations = deviations.view_as(folds.decisions)
        distances = torch.cdist(deviations[:, _TARGETS], deviations[:, :1])
        regret_size, distance_size = (table.std((1, 2, 3), keepdim=True) for table in (reverse, distances))
        tables = reverse + distances * regret_size.where(regret_size > 0, 1.0) * _reciprocal(distance_size)
    else:
        forward = objectives[:, _TARGETS, :, _OWN] * _reciprocal(spreads[:, _TARGETS])
        tables = forward.add_(reverse, alpha=_REVERSE_WEIGHT)

    if eps > 0:  # The tables go back to the units of regret, which are those of ε.
        tables *= spreads[:, _OWN if folds.from_log else _DATA].mean()
    return tables, points[:, :k] * own_factors, width


def _decision_moves(folds: Folds, plans: Tensor, scaled_points: Tensor) -> Tensor:
    """Return `w*(data partner) − w*(peer)` for each point, with a push that keeps the costs from collapsing.

    The moves would pull a model that is too small to fit towards zero for ever. That changes no decision, until the
    costs are lost in the optimiser's noise. The *shrinkage* measures this, as the mean of `x·move` over the points x.

    The push favours each point's own decision over the fold's mean one. Its effect on the shrinkage is in proportion to
    the fold's *variety*, the mean of `x·(mean decision − own decision)`, and it is made strong enough to cancel the
    shrinkage, with a small surplus. It has mean zero over the fold, and changes sign when the moves do.
    """
    # If all have one decision, measuring from it gives moves of exactly zero.
    decisions = folds.decisions - folds.decisions[:, :1, :1]
    in_data, in_peers = partners(plans, decisions[:, _TARGETS]).unbind(1)
    moves = in_data - in_peers

    inwards = folds.mean(decisions[:, _OWN]) - decisions[:, _OWN]
    shrinkage = folds.mean((scaled_points * moves).sum(2, keepdim=True))
    variety = folds.mean((scaled_points * inwards).sum(2, keepdim=True))
    # The share is at most 1 in size, or a fold with hardly any variety would get a huge push.
    share = torch.where(variety > 0, shrinkage / variety.maximum(shrinkage.abs()), 0.0)
    fade = share.square() / (share.square() + _SLIGHT_SHRINKAGE**2)
    surplus = share.clamp(-_LARGEST_SURPLUS, _LARGEST_SURPLUS)
    return moves.addcmul_(fade * (share + surplus), inwards, value=-1)


def _cost_moves(folds: Folds, plans: Tensor, costs: Tensor) -> Tensor:
    """Return the unit vector from each point's partner in the data to it, less that from its peer, at unit length."""
    away = costs[:, :1] - partners(plans, costs[:, _TARGETS])
    from_data, from_peers = away.mul_(_reciprocal(_lengths(away))).unbind(1)
    return folds.at_unit_length(from_data - from_peers, 1.0)


def _objective_moves(folds: Folds, costs: Tensor) -> Tensor:
    """Return each point's decision times the gap between its partners' optimal objectives, at unit length.

    The decision is the gradient of the point's own optimal objective. On a line, optimal transport pairs quantiles.
    """
    objectives, order = (costs * folds.decisions).sum(3).sort(stable=True)
    size = objectives[:, _TARGETS].abs().amax((1, 2))[:, None]
    gaps = (objectives[:, _PEERS] - objectives[:, _DATA]) * _reciprocal(size)
    if folds.is_weighted:
        mass = folds.mass.gather(1, order[:, _OWN])
        quantiles = cumulative_sums(mass) - mass / 2
        k = mass.shape[1]
        gaps = gaps.gather(1, (k * quantiles).long().clamp(max=k - 1))

    own_gaps = gaps.scatter(1, order[:, _OWN], gaps)
    decisions = folds.decisions[:, _OWN]
    return folds.at_unit_length(own_gaps[..., None] * decisions, decisions.abs().amax((1, 2), keepdim=True))


def _lengths(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def _reciprocal(sizes: Tensor) -> Tensor:
    """Return `1 / sizes`, and 0 where a size is too small to have one."""
    return sizes.reciprocal().nan_to_num_(posinf=0.0)
