"""Energy distances, which score how well two distributions of decisions or of costs agree.

Unlike the optimistic distance, they cannot be improved by shrinking a model's variety.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_clouds
from torch_dfot.problem.logs import CostsOrLog
from torch_dfot.problem.measure import Measure, normalised
from torch_dfot.problem.sides import Side, checked_sides
from torch_dfot.runtime.arithmetic import sum_by_index
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.devices import cumulative_sums
from torch_dfot.runtime.distinct import distinct_rows, representatives_within
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.markers import warn_of_small_markers, without_markers
from torch_dfot.stats.distances import DistanceMatrix


class MeanDistances(NamedTuple):
    """The mean Euclidean distance between two samples, and that between different draws of each."""

    between: Tensor
    within_x: Tensor
    within_y: Tensor

    @property
    def energy_distance(self) -> Tensor:
        """The energy distance between the two samples. It is unbiased, as no draw is paired with itself."""
        return 2 * self.between - self.within_x - self.within_y


@entry_point
def decision_mmd(
    x: CostsOrLog, y: CostsOrLog, oracle: Oracle, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> Tensor:
    """Return the unbiased energy distance between the decisions of `x` and those of `y`.

    For independent decisions w and w′ of `x`, and v and v′ of `y`, it estimates

        2·E‖w − v‖ − E‖w − w′‖ − E‖v − v′‖

    which is the squared maximum mean discrepancy (MMD) for the similarity `−‖w − v‖`.

    Lower is better. At any sample size its expectation is zero if the two distributions of decisions agree, and
    positive if they do not. So a single value can be slightly negative. It is in the units of the decisions, and
    ignores those of the costs. Use it to score a sampler, since the optimistic distance between samples rewards one
    with too little variety.

    Memory grows with the number of points, and time with the square of the number of distinct decisions.

    Args:
        x: independent draws from one distribution, (n, d), with n ≥ 2; or the `Decisions` that were made.
        y: independent draws from the other, (m, d), with m ≥ 2; or the `Decisions` that were made.
        oracle: the decision problem.
        a: sampling weights of the rows of `x`, (n,). A row is one draw whatever its weight, so these are not counts.
            The default is equal weights. Weights from `reweight` would be flattered, so score draws from those.
        b: sampling weights of the rows of `y`, (m,), in the same sense.

    Returns:
        A 0-d tensor, without a gradient.

    Raises:
        ValueError: if a sample is not finite or has fewer than two rows with weight, if a weight is negative, or if
            the shapes do not fit each other or the oracle.

    Examples:
        >>> from torch_dfot import oracles
        >>> x = [[1.0, 0.0], [2.0, 0.0]]
        >>> y = [[0.0, 1.0], [0.0, 3.0]]
        >>> decision_mmd(x, y, oracles.TopK(1))
        tensor(2.8284)

    References:
        - Székely and Rizzo (2013). Energy Statistics: A Class of Statistics Based on Distances. Journal of Statistical
          Planning and Inference.

    See Also:
        - `stats.cost_mmd`: compares the cost vectors themselves.
        - `stats.objective_error`: compares the optimal objectives.
        - `stats.scenario_scores`: scores a sampler that takes inputs.
    """
    model, data = checked_sides(oracle, x, y, a, b, y_may_be_log=True)
    distances = decision_distances(model, data, oracle)
    return distances.energy_distance.to(result_dtype(x, y))


@entry_point
def cost_mmd(x: ArrayLike, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None) -> Tensor:
    """Return the unbiased energy distance between the cost vectors, relative to the mean distance between rows of `y`.

    For independent rows x and x′ of `x`, and y and y′ of `y`, it estimates

        (2·E‖x − y‖ − E‖x − x′‖ − E‖y − y′‖) / E‖y − y′‖

    which has no units. It is the counterpart of `decision_mmd` that ignores the decision problem.

    Lower is better. It is near 0 if the two distributions of costs agree, where it can be slightly negative, and
    positive if they do not. A cost of 1e20 or more in size marks a forbidden choice, and another row's cost from the
    same column stands in for it. A column that holds only markers in `x` or in `y` is left out.

    Memory grows with the number of points, and time with its square.

    Args:
        x: independent draws from one distribution, (n, d), with n ≥ 2.
        y: independent draws from the reference distribution, (m, d), with m ≥ 2.
        a: sampling weights of the rows of `x`, (n,). A row is one draw whatever its weight, so these are not counts.
            The default is equal weights. Weights from `reweight` would be flattered, so score draws from those.
        b: sampling weights of the rows of `y`, (m,), in the same sense.

    Returns:
        A 0-d tensor, without a gradient.

    Raises:
        ValueError: if all rows of `y` are the same, which leaves nothing to divide by. Also if a sample is not finite
            or has fewer than two rows with weight, if a weight is negative, or if the shapes do not fit each other.

    Examples:
        >>> cost_mmd([[3.0], [5.0]], [[0.0], [2.0]])
        tensor(1.)

    References:
        - Székely and Rizzo (2013). Energy Statistics: A Class of Statistics Based on Distances. Journal of Statistical
          Planning and Inference.

    See Also:
        - `stats.decision_mmd`: compares the decisions that the cost vectors lead to.
        - `stats.objective_error`: compares the optimal objectives.
    """
    # The base class takes cost vectors of any length and sign.
    (x_points, x_weights), (y_points, y_weights) = checked_clouds(Oracle(), x, y, a, b, batched=False)
    distances = cost_distances(x_points, y_points, x_weights, y_weights)
    if not distances.within_y > 0:
        raise ValueError("cost_mmd divides by the mean distance between rows of y, but they are all the same")
    relative = distances.energy_distance / distances.within_y
    return relative.to(result_dtype(x, y))


@torch.no_grad()
def decision_distances(model: Side, data: Side, oracle: Oracle) -> MeanDistances:
    """Return the mean distances among the decisions of two sides, in float64."""
    return mean_distances(*decision_rows(model, data, oracle), model.shares, data.shares)


@torch.no_grad()
def cost_distances(x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None) -> MeanDistances:
    """Return the mean distances among checked cost vectors, in float64. Only their ratios have a meaning."""
    x_weights = normalised(a, x)
    y_weights = normalised(b, y)
    # A row without weight may be any padding, and must not set the unit.
    x_has_weight = x_weights > 0
    y_has_weight = y_weights > 0
    rows, label = cost_rows(x[x_has_weight], y[y_has_weight])
    return mean_distances(rows, label, x_weights[x_has_weight], y_weights[y_has_weight])


def decision_rows(model: Side, data: Side, oracle: Oracle) -> tuple[Tensor, Tensor]:
    """Return the distinct decisions of two sides, and the row of each point of the model and then of the data.

    Decisions that differ by less than the oracle's resolution count as the same.
    """
    decisions, merged = distinct_rows(torch.cat([model.listed, data.listed]))
    if oracle.decision_resolution and not (model.logged and data.logged):
        radius = oracle.decision_resolution * decisions.abs().max().item()
        merged = from_numpy(representatives_within(to_numpy(decisions), radius), merged.device)[merged]
    labels = torch.cat([model.labels, data.labels + len(model.listed)])
    in_use, label = merged[labels].unique(return_inverse=True)
    return decisions[in_use], label


def pooled_decisions(source: Measure, target: Measure, oracle: Oracle) -> tuple[np.ndarray, np.ndarray]:
    """Return `decision_rows` as arrays, for two measures that are each a batch of one."""
    sides = []
    for measure in (source[0], target[0]):
        points, listed, choice = map(torch.from_numpy, (measure.points, measure.decisions, measure.choice))
        sides.append(Side(points, None, listed, choice, measure.logged))
    decisions, label = decision_rows(sides[0], sides[1], oracle)
    return decisions.numpy(), label.numpy()


def cost_rows(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows of `x` and `y` without their markers, and the row of each point of x and then of y."""
    warn_of_small_markers(y)
    rows, label = distinct_rows(torch.cat(without_markers(x, y)))
    return in_own_unit(rows, rows[label[-1]]), label


def in_own_unit(rows: Tensor, origin: Tensor) -> Tensor:
    """Measure from a point of the data, so that their distances keep their digits, in a unit that no square exceeds."""
    offsets = rows - origin
    return offsets.div_(offsets.abs().max().item() or 1.0)


def mean_distances(
    rows: Tensor, label: Tensor, x_weights: Tensor, y_weights: Tensor, *, x_is_sample: bool = True
) -> MeanDistances:
    """Return the mean distances between and within two weighted samples, whose distinct points are `rows`.

    `label` gives the row of each point of x, and then of each point of y. Each sample's weights have total 1. Unless
    `x_is_sample`, x is the whole distribution, in which two draws may be the same point.
    """
    x_pair_mass = _mass_of_distinct_pairs(x_weights, "x") if x_is_sample else 1.0
    y_pair_mass = _mass_of_distinct_pairs(y_weights, "y")

    x_label, y_label = label.split([len(x_weights), len(y_weights)])
    x_masses = sum_by_index(x_label, x_weights, len(rows))
    y_masses = sum_by_index(y_label, y_weights, len(rows))
    masses = torch.stack([x_masses, y_masses], 1)
    sums = masses.T @ (DistanceMatrix(rows) @ masses)
    return MeanDistances(between=sums[0, 1], within_x=sums[0, 0] / x_pair_mass, within_y=sums[1, 1] / y_pair_mass)


def _mass_of_distinct_pairs(weights: Tensor, name: str) -> float:
    """Return `1 − Σ weights²`, the total weight of the pairs of two different points.

    Dividing by it leaves out each point's pair with itself, which removes the bias. It is computed as a sum of positive
    terms, so that nothing cancels.
    """
    weight_before = cumulative_sums(weights)[:-1]
    mass = 2 * (weights[1:] * weight_before).sum().item()
    if not mass > 0:
        raise ValueError(f"{name} must hold at least 2 points with weight, got {weights.count_nonzero().item()}")
    return mass
