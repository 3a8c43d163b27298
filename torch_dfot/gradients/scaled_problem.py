"""A solved problem as the plain surrogates see it, so that the units of the costs do not matter.

The model's points are brought to a *spread* near 1. `rescaling.py` defines the spread, and the radial direction.
"""

import math
from functools import cached_property

import numpy as np

from torch_dfot.gradients.rescaling import LEAST_SPREAD, drop_rescaling
from torch_dfot.problem.measure import Measure
from torch_dfot.problem.probes import probe_decisions
from torch_dfot.problem.transport import Transport
from torch_dfot.runtime.arithmetic import divide_or_zero, dot, product
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import order_by_content
from torch_dfot.runtime.kernels import kernel
from torch_dfot.runtime.markers import is_marker

# These two decide how much of a gradient's radial part is dropped, by the cosine between the gradient and the radial
# direction. All of it is dropped up to the first cosine, and none from the second. They were chosen by training on the
# study's grid and energy tasks. With only two decisions the cosine is 1, and the part must be kept.
_DROPPED_UP_TO = 0.55
_KEPT_FROM = 0.8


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
        points: the source points (n, d), at a spread near 1.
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

        deviations = self.decisions - self.decisions[0]  # This is exactly zero on a coordinate that no decision varies.
        deviations -= np.add.reduce(deviations) / len(deviations)
        deviations *= len(deviations) ** -0.5
        variances = np.add.reduce(deviations * deviations)
        self.deviations = deviations
        self.varies = variances > 0
        self.width = math.sqrt(np.add.reduce(variances)) or 1.0

        # Scaling and averaging would hide a marker, so the columns that no decision varies are examined now.
        has_marker = np.zeros(len(self.varies))
        for measure in (source, target):
            has_marker[~self.varies] += is_marker(measure.points[:, ~self.varies]).any(0)
        self._forbidden = transport.shards.sum(has_marker) > 0

        points = to_numpy(source.points)
        spreads, self._unmarked, self._radial = self._describe_points(points)
        mean_spread = transport.shards.total(dot(source.weights, spreads))
        # Half of a point's unit is the batch's mean spread. With two decisions, dividing by the point's own spread
        # alone would hide how near it is to a tie.
        self._unit = (spreads + mean_spread) / 2 if mean_spread else np.ones_like(spreads)
        self._mean_spread = mean_spread or 1.0
        self.points = points / self._unit[:, None]

    @cached_property
    def mean_target_spread(self) -> float:
        """Collective. The mean spread of the target points, or 1 if that is 0. It is the surrogates' unit of regret."""
        spreads, _ = self.spreads(self.problem.target_points)
        return self.transport.shards.total(dot(self.problem.target.weights, spreads)) or 1.0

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

    @np.errstate(all="ignore")
    def to_user_units(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the scaled points into one in the user's weighted points, in place.

        The radial part goes, unless it is most of the gradient: the way to the right decision then leads through zero.
        """
        radial = self._radial
        lengths = np.sqrt(np.vecdot(gradient, gradient) * np.vecdot(radial, radial))
        cosines = divide_or_zero(np.abs(np.vecdot(gradient, radial)), lengths)
        dropped_share = np.interp(cosines, (_DROPPED_UP_TO, _KEPT_FROM), (1.0, 0.0))

        drop_rescaling(gradient, self._unmarked, radial, self._unit, dropped_share)
        gradient *= (self.problem.source.weights * self._mean_spread / self._unit)[:, None]
        return gradient

    def _decisions_in_use(self, measure: Measure) -> np.ndarray:
        """Collective. Return a mask of the decisions that a point of `measure` with weight leads to, on any rank."""
        mass = np.bincount(measure.choice, measure.weights, len(measure.decisions))
        # On a rank without points `bincount` gives integers, and all ranks must send the same dtype.
        mass = mass.astype(np.float64, copy=False)
        return self.transport.shards.sum(mass) > 0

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


@kernel
def _fill_spreads(
    points: np.ndarray, radial: np.ndarray, varies: np.ndarray, least_spread_per_length: float, spreads: np.ndarray
) -> None:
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
