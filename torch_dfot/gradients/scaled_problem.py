"""A solved problem in the units that every surrogate works in, so that the units of the costs do not matter.

The *spread* of a cost vector x is the standard deviation of its objective over the batch's decisions. That is
`√(xᵀΣx)`, where Σ is the covariance of those decisions. It measures the part of x that can change a decision. The
surrogates see the model's points at a spread near 1.

The *radial* direction `Σx` is the one in which the spread of x grows fastest. A step along it mostly rescales x, which
changes no decision.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_dfot.problem.measure import Measure
from torch_dfot.problem.probes import probe_decisions
from torch_dfot.problem.transport import Transport
from torch_dfot.runtime.arithmetic import dot, product
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import order_by_content
from torch_dfot.runtime.kernels import kernel
from torch_dfot.runtime.markers import is_marker

# A point's spread is at least this share of its length times the decisions' width. That is about a hundred roundings of
# float32, and keeps the rounding errors of a point on a tie from being scaled up.
LEAST_SPREAD = 1e-5
# These two decide how much of a gradient's radial part is dropped, by the cosine between the gradient and the radial
# direction. All of it is dropped up to the first cosine, and none from the second. They were chosen by training on the
# study's grid and energy tasks. With only two decisions the cosine is 1, and the part must be kept.
_DROPPED_UP_TO = 0.55
_KEPT_FROM = 0.8
# The radial part is found by dividing by the point's variance `xᵀΣx`, which is zero on a tie. So the divisor is at
# least this share of the square of the point's unit. It is a round figure.
LEAST_VARIANCE = 0.01


class _Scaling(NamedTuple):
    """The scaling that brings the source points to a spread near 1, with what is needed to undo it in a gradient."""

    points: np.ndarray  # (n, d), in the user's units.
    unmarked: np.ndarray  # (n, d): the points, with the costs that mark forbidden choices set to zero.
    radial: np.ndarray  # (n, d): `Σx` for each point x.
    unit: np.ndarray  # (n,): what each point is divided by.
    weights: np.ndarray  # (n,)
    mean_spread: float


class ScaledProblem:
    """Collective. A solved problem as a surrogate sees it, with the source points at a spread near 1.

    The problem's two measures must share their decisions.

    Attributes:
        transport: the solved problem.
        problem: its reduced problem.
        seed: the seed for a surrogate that draws noise.
        decisions: the batch's signed decisions (K, d), which are those of the sources and the targets with weight.
        distinct_share: the number of distinct decisions among the targets, divided by the number of targets.
        deviations: the decisions less their mean, and divided by √K, so that `deviations.T @ deviations` is Σ.
        varies: a mask (d,) of the coordinates on which the decisions differ.
        width: the root mean square distance of a decision from their mean, or 1 if there is only one.
    """

    def __init__(self, transport: Transport, seed: int) -> None:
        self.transport = transport
        self.problem = transport.problem
        self.seed = seed

        source = self.problem.source
        target = self.problem.target
        used_by_source = self._decisions_in_use(source)
        used_by_target = self._decisions_in_use(target)
        in_use = source.decisions.compress(used_by_source | used_by_target, 0)
        # Sorting keeps even the rounding of later steps, which breaks ties, from depending on the order of the rows.
        self.decisions = in_use.take(order_by_content(in_use), 0)

        self.distinct_share = int(np.count_nonzero(used_by_target)) / self.count(target)
        self.deviations, self.varies, self.width = _describe_decisions(self.decisions)

        # Scaling and averaging would hide a marker, so the columns that no decision varies are examined now.
        has_marker = np.zeros(len(self.varies))
        for measure in (source, target):
            has_marker[~self.varies] += is_marker(measure.points[:, ~self.varies]).any(0)
        self._forbidden = transport.shards.sum(has_marker) > 0

    @cached_property
    def points(self) -> np.ndarray:
        """Collective. The source points (n, d), at a spread near 1."""
        return self._scaling.points / self._scaling.unit[:, None]

    @cached_property
    def mean_target_spread(self) -> float:
        """Collective. The mean spread of the target points, or 1 if that is 0. It is the surrogates' unit of regret."""
        spreads, _ = self.spreads(self.problem.target_points)
        return self._mean(spreads, self.problem.target.weights) or 1.0

    def spreads(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the spreads of `points` (n,), and the points with the costs of forbidden choices set to zero."""
        spreads, unmarked, _ = self._describe_points(points)
        return spreads, unmarked

    def count(self, measure: Measure) -> float:
        """Collective. Return the number of points of `measure` that have weight, on all ranks."""
        return self.transport.shards.total(int(np.count_nonzero(measure.weights)))

    def decide(self, points: np.ndarray) -> np.ndarray:
        """Collective. Return the signed decisions for `points` (n, d), which the oracle gets in the user's dtype."""
        source = self.problem.source
        with self.transport.shards.raising_together():
            probes = points.astype(source.points.dtype)
            return probe_decisions(self.transport.oracle, probes, source.device, self.decisions, self.width)

    def to_user_units(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the scaled points into one in the user's weighted points, in place.

        This also drops the radial part, which would only rescale a point. Rescaling changes no decision, and a gradient
        that steadily pulls a model towards zero collapses it. The radial part stays where it is most of the gradient,
        because the way to the right decision then leads through zero.
        """
        _drop_radial_and_weigh(gradient, self._scaling)
        return gradient

    @cached_property
    def _scaling(self) -> _Scaling:
        """Collective. The scaling of the source points."""
        points = to_numpy(self.problem.source.points)
        weights = self.problem.source.weights
        spreads, unmarked, radial = self._describe_points(points)
        mean_spread = self._mean(spreads, weights)
        # Half of a point's unit is the batch's mean spread. With two decisions, dividing by the point's own spread
        # alone would hide how near it is to a tie.
        unit = (spreads + mean_spread) / 2 if mean_spread else np.ones_like(spreads)
        return _Scaling(points, unmarked, radial, unit, weights, mean_spread or 1.0)

    def _decisions_in_use(self, measure: Measure) -> np.ndarray:
        """Collective. Return a mask of the decisions that a point of `measure` with weight leads to, on any rank."""
        mass = np.bincount(measure.choice, measure.weights, len(measure.decisions))
        # On a rank without points `bincount` gives integers, and all ranks must send the same dtype.
        mass = mass.astype(np.float64, copy=False)
        return self.transport.shards.sum(mass) > 0

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        """Collective. Return the mean of `values` over all ranks, for weights with a total of 1."""
        return self.transport.shards.total(dot(weights, values))

    def _describe_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the spreads of `points`, the points without the costs of forbidden choices, and their `Σx`."""
        # Forming the d×d covariance pays only if there are about d or more decisions, and as many points.
        if points.shape[1] > 2 * min(len(self.deviations), len(points)):
            objectives = product(points, self.deviations.T)
            radial = product(objectives, self.deviations)
        else:
            radial = product(points, self._covariance)

        spreads = np.empty(len(points))
        _fill_spreads(points, radial, self.varies, LEAST_SPREAD * self.width, spreads)
        unmarked = np.where(self._forbidden, 0.0, points) if self._forbidden.any() else points
        return spreads, unmarked, radial

    @cached_property
    def _covariance(self) -> np.ndarray:
        """The covariance Σ of the batch's decisions, (d, d)."""
        # Without the copy, NumPy picks BLAS's routine for a matrix times its own transpose, which is slower here.
        return product(self.deviations.T.copy(), self.deviations)


def _describe_decisions(decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the `deviations`, `varies` and `width` that `ScaledProblem` keeps for these decisions."""
    deviations = decisions - decisions[0]  # This is exactly zero on a coordinate that no decision varies.
    deviations -= np.add.reduce(deviations) / len(decisions)
    deviations *= len(decisions) ** -0.5

    variances = np.add.reduce(deviations * deviations)
    varies = variances > 0
    width = math.sqrt(np.add.reduce(variances)) or 1.0
    return deviations, varies, width


@kernel
def _fill_spreads(
    points: np.ndarray, radial: np.ndarray, varies: np.ndarray, least_spread_per_length: float, spreads: np.ndarray
) -> None:
    """Write each point's spread to `spreads`."""
    for i in range(len(points)):
        variance = 0.0
        squared_length = 0.0  # Only the coordinates that some decision varies count towards this.
        for c in range(len(varies)):
            cost = points[i, c]
            variance += cost * radial[i, c]
            squared_length += cost * cost if varies[c] else 0.0
        length = math.sqrt(squared_length)
        spread = math.sqrt(max(variance, 0.0))
        spreads[i] = max(spread, least_spread_per_length * length)


@kernel
def _drop_radial_and_weigh(gradient: np.ndarray, scaling: _Scaling) -> None:
    """Drop the radial part of each row of `gradient` in place, and multiply the rest by its point's weight and scale.

    For a point x with the gradient g, the radial part is `(g·x / xᵀΣx)·Σx`. What is left is orthogonal to x.
    """
    _, points, radial, unit, weights, mean_spread = scaling
    for i in range(len(points)):
        gradient_dot_point = 0.0
        variance = 0.0
        gradient_dot_radial = 0.0
        gradient_squares = 0.0
        radial_squares = 0.0
        for c in range(points.shape[1]):
            slope = gradient[i, c]
            cost = points[i, c]
            outwards = radial[i, c]
            gradient_dot_point += slope * cost
            variance += outwards * cost
            gradient_dot_radial += slope * outwards
            gradient_squares += slope * slope
            radial_squares += outwards * outwards

        cosine = abs(gradient_dot_radial) / math.sqrt(gradient_squares * radial_squares) if gradient_dot_radial else 0.0
        dropped_share = (_KEPT_FROM - cosine) / (_KEPT_FROM - _DROPPED_UP_TO)
        dropped_share = min(max(dropped_share, 0.0), 1.0)
        variance = max(variance, LEAST_VARIANCE * unit[i] * unit[i])
        radial_multiple = dropped_share * gradient_dot_point / variance

        factor = weights[i] * mean_spread / unit[i]
        for c in range(points.shape[1]):
            gradient[i, c] = factor * (gradient[i, c] - radial_multiple * radial[i, c])
