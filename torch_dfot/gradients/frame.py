"""The units that every surrogate works in, so that those of the costs do not matter."""

from functools import cached_property

import torch
from torch import Tensor

from torch_dfot.distinct import distinct_rows
from torch_dfot.measure import Measure, best_decisions
from torch_dfot.transport import Transport

_FORBIDDEN = 1e6
_ROUNDING = 1e-5
_DROPPED_UP_TO, _KEPT_FROM = 0.55, 0.8  # Cosines between a gradient and the direction that rescales its point.


class Frame:
    """Measures a cost vector by its spread: the standard deviation of its objective over the batch's decisions.

    A surrogate gets the source points at a spread near 1, and returns a gradient for each at that scale.
    """

    def __init__(self, transport: Transport, seed: int) -> None:
        self.transport, self.problem, self.seed = transport, transport.problem, seed
        grouping, target = self.problem.grouping, self.problem.target
        needed = transport.shards.sum(target.choice.bincount(target.weights, len(target.decisions))) > 0
        best = target.decisions[needed]
        self.decisions, _ = distinct_rows(torch.cat([grouping.decisions[grouping.mass > 0], best]))
        self.distinct_share = len(best) / self.count(target)  # Decisions for each target point.
        shifted = self.decisions - self.decisions[0]
        self._varies = shifted.any(0)
        self.deviations = shifted.sub_(shifted.mean(0)).div_(len(shifted) ** 0.5)

        points = self.problem.source.points.double()
        spread = self.spread(points)
        self._typical = self._mean(spread, self.problem.source.weights)
        # Partly the batch's spread: with two decisions, a point's own would hide how near it is to a tie.
        self._spread = (spread + self._typical) / 2 if self._typical else torch.ones_like(spread)
        self.points = points / self._spread

    @cached_property
    def target_spread(self) -> float:
        """The mean spread of the target points: the unit of regret."""
        return self._mean(self.spread(self.problem.targets), self.problem.target.weights) or 1.0

    @cached_property
    def width(self) -> float:
        """How far a decision typically is from the mean decision."""
        return self.deviations.norm().item() or 1.0

    def count(self, measure: Measure) -> float:
        """The points with weight, on all ranks."""
        return self.transport.shards.total(int(measure.weights.count_nonzero()))

    def spread(self, points: Tensor) -> Tensor:
        """(n, 1). It is never far below the point's size, which is where ties leave only rounding."""
        size = (points * self._varies).norm(dim=1, keepdim=True) * self.width
        variance = (self._times_covariance(points) * points).sum(1, keepdim=True)
        return variance.clamp_(min=0).sqrt_().maximum(_ROUNDING * size)

    def without_forbidden(self, points: Tensor) -> Tensor:
        """Zero the huge costs of choices that no decision varies."""
        largest = (points * self._varies).abs_().amax(1, keepdim=True)
        return points.masked_fill(points.abs() > _FORBIDDEN * largest, 0.0)

    def decide(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Distinct signed decisions and an index into them. The oracle gets the dtype that it got from the user."""
        return best_decisions(self.transport.oracle, points.to(self.problem.source.points.dtype))

    def to_user_units(self, gradient: Tensor) -> Tensor:
        """Weigh the points' gradients, and drop the part that would only rescale a point.

        Rescaling changes no decision, and a steady pull towards zero collapses a model. The part stays
        where it is most of the gradient: then the way to the right decision leads through zero.
        """
        points = self.without_forbidden(self.points)
        radial = self._times_covariance(points)
        along = (gradient * points).sum(1, keepdim=True) / (radial * points).sum(1, keepdim=True).clamp(min=0.01)
        alignment = torch.cosine_similarity(gradient, radial, eps=1e-150).abs()[:, None]
        sideways = ((_KEPT_FROM - alignment) / (_KEPT_FROM - _DROPPED_UP_TO)).clamp_(0, 1)
        weights = self.problem.source.weights[:, None] * (self._typical or 1.0) / self._spread
        return torch.addcmul(gradient, along * sideways, radial, value=-1).mul_(weights)

    def _times_covariance(self, points: Tensor) -> Tensor:
        return torch.linalg.multi_dot([points, self.deviations.T, self.deviations])

    def _mean(self, column: Tensor, weights: Tensor) -> float:
        return self.transport.shards.total((weights @ column).item())
