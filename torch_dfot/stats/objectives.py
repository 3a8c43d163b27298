"""A score of whether scenarios put the right value on the decision problem."""

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import refuse_log
from torch_dfot.problem.sides import Side, checked_sides
from torch_dfot.runtime.checks import ArrayLike, finite_result, result_dtype
from torch_dfot.runtime.devices import cumulative_sums
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.markers import warn_of_small_markers, without_markers
from torch_dfot.runtime.shards import ALONE


@entry_point
def objective_error(
    x: ArrayLike, y: ArrayLike, oracle: Oracle, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> Tensor:
    """Return how far the optimal objectives of `x` are from those of `y`, as a share of their typical size.

    A cost vector c with the best decision w*(c) has the optimal objective `z(c) = c·w*(c)`. Let F and G be the
    cumulative distribution functions of z over `x` and over `y`. The score is their Wasserstein-1 distance, made
    relative:

        ∫ |F(t) − G(t)| dt / E|z(y)|

    Lower is better. It bounds the error of the mean objective, so at 0.1 that is off by at most a tenth of `E|z(y)|`,
    and it counts errors in the tails too. Two samples of one distribution score above 0, so compare it with what real
    data score. Markers of forbidden choices are treated as in `stats.cost_mmd`.

    Memory and time grow about linearly with the number of points.

    Args:
        x: draws from one distribution, (n, d).
        y: draws from the reference distribution, (m, d).
        oracle: the decision problem.
        a: non-negative weights of the rows of `x`, (n,). The default is equal weights.
        b: non-negative weights of the rows of `y`, (m,). The default is equal weights.

    Returns:
        A 0-d tensor, without a gradient.

    Raises:
        ValueError: if the optimal objective is 0 for all of `y`, which leaves nothing to divide by. Also if a sample is
            empty, not finite or a log of `Decisions`, if a weight is negative, or if the shapes do not fit each other
            or the oracle.

    Examples:
        >>> from torch_dfot import oracles
        >>> x = [[3.0, 0.0], [0.0, 9.0]]
        >>> y = [[1.0, 0.0], [0.0, 3.0]]
        >>> objective_error(x, y, oracles.TopK(1))
        tensor(2.)

    References:
        - Ramdas, García Trillos and Cuturi (2017). On Wasserstein Two-Sample Testing and Related Families of
          Nonparametric Tests. Entropy 19(2), for the Wasserstein distance on a line.

    See Also:
        - `stats.decision_mmd`: compares the decisions.
        - `stats.cost_mmd`: compares the cost vectors.
    """
    model, data = checked_sides(oracle, x, y, a, b)
    refuse_log(model.logged, "objective_error")
    distance, size = objective_distance(model, data, oracle)
    if not size > 0:
        raise ValueError("objective_error divides by the size of y's optimal objective, but that is 0 in every row")
    return finite_result(distance / size, result_dtype(x, y))


@torch.no_grad()
def objective_distance(model: Side, data: Side, oracle: Oracle) -> tuple[Tensor, Tensor]:
    """Return the Wasserstein-1 distance between two sides' optimal objectives, and the data's mean |objective|."""
    x = model.pooled(ALONE)
    y = data.pooled(ALONE)
    x_objectives, y_objectives = optimal_objectives(x, y, oracle)

    # On a line, the distance is the area between the two cumulative distribution functions.
    objectives, order = torch.cat([x_objectives, y_objectives]).sort()
    signed_weights = torch.cat([x.shares, -y.shares])
    heights = cumulative_sums(signed_weights[order])[:-1].abs()
    return heights @ objectives.diff(), y.shares @ y_objectives.abs()


def optimal_objectives(model: Side, data: Side, oracle: Oracle) -> tuple[Tensor, Tensor]:
    """Return the signed optimal objective of each row of two sides, without markers."""
    x_costs, y_costs = without_markers(oracle.clipped(model.points), oracle.clipped(data.points))
    warn_of_small_markers(y_costs)
    return (x_costs * model.decisions).sum(1), (y_costs * data.decisions).sum(1)
