"""A score of whether scenarios put the right value on the decision problem."""

import numpy as np
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import refuse_log
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.checks import ArrayLike, finite_result, result_dtype
from torch_dfot.runtime.entry import entry_point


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
    return finite_result(np.array(distance / size), result_dtype(x, y), target.device)


def objective_distance(source: Measure, target: Measure, oracle: Oracle) -> tuple[float, float]:
    """The W1 distance between the objectives of two batches of one measure each, and the target's mean |objective|."""
    x = source.without_weightless()[0]
    y = target.without_weightless()[0]
    x_objectives, y_objectives = (np.vecdot(oracle.clipped(side.points), side.chosen()) for side in (x, y))

    # On a line, W1 is the area between the two cumulative distribution functions.
    objectives = np.concatenate([x_objectives, y_objectives])
    order = objectives.argsort()
    surplus = np.concatenate([x.weights, -y.weights])[order].cumsum()
    return (np.abs(surplus[:-1]) * np.diff(objectives[order])).sum(), (y.weights * np.abs(y_objectives)).sum()
