"""The scores by which `DFEvaluation` judges a sampler: its decisions, its costs and its optimal objectives."""

import numpy as np
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import order_by_content
from torch_dfot.stats.mmd import cost_distances, decision_distances
from torch_dfot.stats.objectives import objective_distance

# The cost MMD takes time with the square of the rows, so it gets at most so many a side. That takes under a second,
# and leaves a good sampler's score with a noise of about 0.0003.
_COST_MMD_ROWS = 4096


def sampler_scores(source: Measure, target: Measure, oracle: Oracle) -> dict[str, Tensor]:
    """Score unweighted batches of one measure each. A score that would divide by zero is left out."""
    decisions = decision_distances(source, target)
    scores = {"mmd": decisions.energy_distance}
    if target.logged:
        return scores

    costs = cost_distances(_subsample(source, seed=0), _subsample(target, seed=1))
    if costs.within_y > 0:
        scores["cost_mmd"] = costs.energy_distance / costs.within_y
        # Like the cost MMD, it is freed of its units. If the data all lead to one decision, it has none to go by.
        decision_unit = decisions.within_y if decisions.within_y > 0 else 1.0
        scores["mmd_total"] = scores["mmd"] / decision_unit + scores["cost_mmd"]

    distance, size = objective_distance(source, target, oracle)
    if size > 0:
        scores["objective_error"] = target.tensor(np.array(distance / size))
    return scores


def _subsample(measure: Measure, seed: int) -> Tensor:
    """Random rows, which are the same ones whatever their order, and so on any number of ranks."""
    points = measure.points[0]
    if len(points) > _COST_MMD_ROWS:
        points = points[np.random.default_rng(seed).choice(order_by_content(to_numpy(points)), _COST_MMD_ROWS, False)]
    return measure.tensor(points)
