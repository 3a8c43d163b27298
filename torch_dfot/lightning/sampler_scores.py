"""The scores by which `DFEvaluation` judges a sampler: its decisions, its costs and its optimal objectives."""

import numpy as np
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.sides import Side
from torch_dfot.runtime.arrays import from_numpy
from torch_dfot.runtime.distinct import order_by_content
from torch_dfot.runtime.markers import without_markers
from torch_dfot.stats.mmd import cost_distances, decision_distances
from torch_dfot.stats.objectives import objective_distance

# The cost MMD's time grows with the square of the number of rows, so it gets at most this many of each side. That takes
# under a second, and leaves a good sampler's score with a noise of about 0.0003.
_COST_MMD_ROWS = 4096
# A tail starts at this many times the mean distance from the centre, which Gaussian costs hardly ever reach.
_TAIL_START = 6


def sampler_scores(model: Side, data: Side, oracle: Oracle) -> dict[str, Tensor]:
    """Return a sampler's scores by name, and leave out any that would divide by zero. The sides have no weights."""
    decisions = decision_distances(model, data, oracle)
    scores = {"mmd": decisions.energy_distance}
    if data.logged:
        return scores

    costs = cost_distances(_subsample(model.points, seed=0), _subsample(data.points, seed=1))
    if costs.within_y > 0:
        scores["cost_mmd"] = costs.energy_distance / costs.within_y
        # The total needs the decision MMD without units, like the cost MMD. If all the data lead to one decision, there
        # is no distance to divide by, and it is added as it is.
        decision_unit = decisions.within_y if decisions.within_y > 0 else 1.0
        scores["mmd_total"] = scores["mmd"] / decision_unit + scores["cost_mmd"] + _tail_error(model, data)

    distance, typical_objective = objective_distance(model, data, oracle)
    if typical_objective > 0:
        scores["objective_error"] = distance / typical_objective
    return scores


def _tail_error(model: Side, data: Side) -> float:
    """Return the squared error in the part of the mean cost vector that comes from the tail, less its sampling noise.

    A rare spike can carry much of the mean, but a sampler without it moves the cost MMD only by about the square of its
    probability. A row's *excess* is the part of it that lies beyond the start of its sample's tail, so without such
    rows the error is 0. Like the cost MMD, it is relative to the data's width.
    """
    samples = without_markers(model.points.double(), data.points.double())
    x, y = (rows - rows.mean(0) for rows in samples)
    width = y.norm(dim=1).mean()

    means = []
    noise = 0.0
    for offsets in (x / width, y / width):
        distances = offsets.norm(dim=1, keepdim=True)
        start = _TAIL_START * distances.mean().clamp(min=1)
        excess = offsets * (1 - start / distances).clamp(min=0)
        means.append(excess.mean(0))
        noise += excess.var(0).sum().item() / len(offsets)
    return max((means[0] - means[1]).square().sum().item() - noise, 0.0)


def _subsample(points: Tensor, seed: int) -> Tensor:
    """Return a random subsample of the points, which is the same whatever their order and the number of ranks."""
    if len(points) <= _COST_MMD_ROWS:
        return points
    ranks = np.random.default_rng(seed).choice(len(points), _COST_MMD_ROWS, replace=False)
    return points[order_by_content(points)[from_numpy(ranks, points.device)]]
