"""The units that every surrogate works in, so that those of the costs do not matter."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_dfot.distinct import distinct_rows
from torch_dfot.kernels import kernel, to_numpy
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
        best = target.decisions[transport.shards.sum(target.choice.bincount(target.weights, len(target.decisions))) > 0]
        self.decisions, _ = distinct_rows(torch.cat([grouping.decisions[grouping.mass > 0], best]))
        self.distinct_share = len(best) / self.count(target)  # Decisions for each target point.
        shifted = self.decisions - self.decisions[0]
        self._varies = to_numpy(shifted).any(0)
        self.deviations = shifted.sub_(shifted.mean(0)).div_(len(shifted) ** 0.5)
        self.width = self.deviations.norm().item() or 1.0  # How far a decision typically is from the mean one.

        points = self.problem.source.points.double()
        spread, self._visible, self._radial = self._describe(points)
        typical = self._mean(spread, self.problem.source.weights)
        # Partly the batch's spread: with two decisions, a point's own would hide how near it is to a tie.
        self._spread = spread.add_(typical).div_(2) if typical else spread.fill_(1.0)
        self._typical = typical or 1.0
        self.points = points / self._spread

    @cached_property
    def target_spread(self) -> float:
        """The mean spread of the target points: the unit of regret."""
        return self._mean(self.measure(self.problem.targets)[0], self.problem.target.weights) or 1.0

    def measure(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The spreads (n, 1), and the points without the huge costs of choices that no decision varies."""
        return self._describe(points)[:2]

    def count(self, measure: Measure) -> float:
        """The points with weight, on all ranks."""
        return self.transport.shards.total(int(measure.weights.count_nonzero()))

    def decide(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Distinct signed decisions and an index into them. The oracle gets the dtype that it got from the user."""
        with self.transport.shards.raising_together():
            return best_decisions(self.transport.oracle, points.to(self.problem.source.points.dtype))

    def to_user_units(self, gradient: Tensor) -> Tensor:
        """Weigh the points' gradients, and drop the part that would only rescale a point.

        Rescaling changes no decision, and a steady pull towards zero collapses a model. The part stays
        where it is most of the gradient: then the way to the right decision leads through zero.
        """
        result = to_numpy(gradient)
        _drop_radial(
            result,
            *map(to_numpy, (self._visible, self._radial, self._spread, self.problem.source.weights)),
            self._typical,
        )
        return torch.from_numpy(result).to(gradient.device)

    def _mean(self, column: Tensor, weights: Tensor) -> float:
        return self.transport.shards.total((weights @ column).item())

    def _describe(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        few = len(self.deviations) < points.shape[1] / 2 or points.shape[1] > len(points)
        radial = (points @ self.deviations.T) @ self.deviations if few else points @ self._covariance
        described = _spreads(to_numpy(points), to_numpy(radial), self._varies, _ROUNDING * self.width)
        spread, visible = (torch.from_numpy(array).to(points.device) for array in described)
        return spread, visible, radial

    @cached_property
    def _covariance(self) -> Tensor:
        return self.deviations.T @ self.deviations


@kernel
def _spreads(points: np.ndarray, radial: np.ndarray, varies: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    spread, visible = np.empty((len(points), 1)), np.empty_like(points)
    for i in range(len(points)):
        variance, squares = 0.0, 0.0
        for c in range(len(varies)):
            variance += points[i, c] * radial[i, c]
            squares += points[i, c] ** 2 if varies[c] else 0.0
        size = np.sqrt(squares)
        # On a tie, the variance is only rounding.
        spread[i, 0] = max(np.sqrt(max(variance, 0.0)), floor * size)
        for c in range(len(varies)):
            visible[i, c] = points[i, c] if abs(points[i, c]) <= _FORBIDDEN * size else 0.0
    return spread, visible


@kernel
def _drop_radial(
    gradient: np.ndarray,
    points: np.ndarray,
    radial: np.ndarray,
    spread: np.ndarray,
    weights: np.ndarray,
    typical: float,
) -> None:
    for i in range(len(points)):
        pull, variance, overlap, gradient_squares, radial_squares = 0.0, 0.0, 0.0, 0.0, 0.0
        for c in range(points.shape[1]):
            pull += gradient[i, c] * points[i, c]
            variance += radial[i, c] * points[i, c]
            overlap += gradient[i, c] * radial[i, c]
            gradient_squares += gradient[i, c] ** 2
            radial_squares += radial[i, c] ** 2
        cosine = abs(overlap) / np.sqrt(gradient_squares * radial_squares) if overlap else 0.0
        dropped = min(max((_KEPT_FROM - cosine) / (_KEPT_FROM - _DROPPED_UP_TO), 0.0), 1.0)
        along, weight = dropped * pull / max(variance, 0.01 * spread[i, 0] ** 2), weights[i] * typical / spread[i, 0]
        for c in range(points.shape[1]):
            gradient[i, c] = weight * (gradient[i, c] - along * radial[i, c])
