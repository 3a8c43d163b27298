"""A score of whether scenarios put the right value on the decision problem."""

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import refuse_log
from torch_dfot.problem.measure import DeviceMeasure, Measure
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.devices import running_totals
from torch_dfot.runtime.entry import entry_point

# Objectives are computed so many costs at a time, which bounds the work space at a few MB.
_BLOCK_ENTRIES = 1 << 18


@entry_point
def objective_error(
    x: ArrayLike, y: ArrayLike, oracle: Oracle, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> Tensor:
    """How far the optimal objectives `x·w*(x)` are from the `y·w*(y)`, as a share of their typical size.

    It is the Wasserstein-1 distance between the two distributions of the optimal objective, over the mean of
    `|y·w*(y)|`. It bounds the error of the mean objective, in the same unit, and counts the tails too. Two samples of
    one distribution score above 0, so compare it with what real data score.

    Memory and time grow about linearly with the number of points.

    Args:
        x: draws from one distribution, (n, d).
        y: draws from the reference, (m, d).
        oracle: the decision problem.
        a: weights of `x`.
        b: weights of `y`.

    Returns:
        A 0-d tensor, without a gradient.

    Raises:
        ValueError: if the optimal objective is 0 for all of `y`, which leaves nothing to divide by.

    Examples:
        >>> from torch_dfot import oracles
        >>> objective_error([[3.0, 0.0], [0.0, 9.0]], [[1.0, 0.0], [0.0, 3.0]], oracles.TopK(1))
        tensor(2.)
    """
    source, target = checked_measures(oracle, x, y, a, b)
    refuse_log(source.logged, "objective_error")
    distance, size = objective_distance(source, target, oracle)
    if not size > 0:
        raise ValueError("objective_error divides by the size of y's optimal objective, but that is 0 in every row")
    return (distance / size).to(result_dtype(x, y))


@torch.no_grad()
def objective_distance(source: Measure, target: Measure, oracle: Oracle) -> tuple[Tensor, Tensor]:
    """The W1 distance between the objectives of two batches of one measure each, and the target's mean |objective|."""
    x = source.without_weightless()[0].on_device()
    y = target.without_weightless()[0].on_device()
    x_objectives = _objectives(x, oracle)
    y_objectives = _objectives(y, oracle)
    # On a line, W1 is the area between the two cumulative distribution functions.
    objectives, order = torch.cat([x_objectives, y_objectives]).sort()
    surplus = running_totals(torch.cat([x.weights, -y.weights])[order])
    return surplus[:-1].abs() @ objectives.diff(), y.weights @ y_objectives.abs()


def _objectives(measure: DeviceMeasure, oracle: Oracle) -> Tensor:
    """Each point's optimal objective in float64, negated when maximising."""
    rows = max(1, _BLOCK_ENTRIES // measure.points.shape[1])
    blocks = zip(measure.points.split(rows), measure.choice.split(rows), strict=True)
    return torch.cat([(oracle.clipped(points) * measure.decisions[choice]).sum(1) for points, choice in blocks])
