"""A conformal bound on the regret of a forecast's decision, and the set of outcomes within that bound."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_pairs, column_order
from torch_dfot.problem.logs import CostsOrLog, array_of
from torch_dfot.regret import paired_regrets
from torch_dfot.runtime.checks import ArrayLike, as_number, finite_result
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.wording import format_count, format_figure


class RegretBound:
    """The result of `regret_bound`: a regret that a new forecast's decision is unlikely to exceed.

    Attributes:
        radius: the bound. A new forecast's decision has at most this regret, with a probability of at least `level`.
        level: the probability that was asked for.
        size: the number of pairs of a forecast and an outcome that the bound was calibrated on.

    See Also:
        - `stats.regret_bound`: returns it, and gives the formula.
    """

    radius: float
    level: float
    size: int

    def __init__(self, radius: float, level: float, shape: torch.Size, oracle: Oracle, names: Names | None) -> None:
        self.radius = radius
        self.level = level
        self.size, self._dim = shape
        self._oracle = oracle
        self._names = names

    @entry_point
    @torch.no_grad()
    def contains(self, x_new: CostsOrLog, y_new: ArrayLike) -> Tensor:
        """Return whether each outcome lies in its forecast's uncertainty set.

        The set of a forecast x is `{y : ℓ(x, y) ≤ radius}`, where ℓ(x, y) is the regret of x's decision under the
        costs y. It is a convex polyhedron, which holds every cost vector with the same decision as the forecast.

        Args:
            x_new: forecasts, (..., d), or the `Decisions` that were made.
            y_new: outcomes, (..., d). The two shapes broadcast, so one forecast may face many outcomes.

        Returns:
            A boolean tensor with the broadcast shape, without its last dimension.

        Raises:
            ValueError: if an input is not finite, if the shapes do not broadcast, or if d is not that of the bound's
                pairs.
        """
        order = self._oracle.new_column_order(self._names, "the bound")
        forecasts, outcomes = checked_pairs(self._oracle, array_of(x_new), y_new, order)
        dim = outcomes.shape[-1]
        if dim != self._dim:
            raise ValueError(f"x_new and y_new must have {self._dim} items, as the bound's pairs had, got {dim}")
        regrets, _ = paired_regrets(self._oracle, x_new, forecasts, outcomes)
        return regrets <= self.radius

    def __repr__(self) -> str:
        radius = format_figure(self.radius)
        chance = f"{100 * self.level:g}%"
        pairs = format_count(self.size, "pair")
        return f"The regret is at most {radius} with a probability of {chance} or more, from {pairs}."


@entry_point
@torch.no_grad()
def regret_bound(x: CostsOrLog, y: ArrayLike, oracle: Oracle, level: float = 0.9) -> RegretBound:
    """Return a split-conformal bound on the regret of deciding for a forecast.

    Let ℓ(x, y) be the regret of the decision for the forecast x under the outcome y. From n calibration pairs,

        radius = the ⌈(n + 1)·level⌉-th smallest of the regrets ℓ(x[i], y[i])

    A new case then has a regret of at most `radius`, with a probability of at least `level`. That holds for any
    forecaster, if new cases are exchangeable with the pairs, so the forecaster must not have been trained on them. It
    holds on average over new cases, and not for each forecast on its own.

    Args:
        x: forecasts, (n, d), or the `Decisions` that were made.
        y: the outcome of each forecast, (n, d).
        oracle: the decision problem.
        level: the probability that the bound holds. It takes at least `level/(1 − level)` pairs.

    Returns:
        A `RegretBound`, with the `radius` and a method that tests new outcomes against it.

    Raises:
        ValueError: if an input is not finite, if `x` and `y` do not both have shape (n, d) for the oracle's d, if
            `level` is not in (0, 1), or if there are too few pairs for it.

    Examples:
        >>> from torch_dfot import oracles
        >>> forecasts = [[1, 0]] * 4
        >>> outcomes = [[5, 1], [0, 1], [2, 4], [0, 7]]
        >>> bound = regret_bound(forecasts, outcomes, oracles.TopK(1), level=0.6)
        >>> bound.radius, bound.contains([1, 0], [[0, 2], [0, 3]])
        (2.0, tensor([ True, False]))

    References:
        - Vovk, Gammerman and Shafer (2005). Algorithmic Learning in a Random World. Springer.

    See Also:
        - `spo_loss`: the regret of each pair.
        - `stats.anomaly_p_values`: conformal p-values for cost vectors, without forecasts.
    """
    level = as_number(level, "level", 0, 1, strict=True)
    order = column_order(oracle)
    forecasts, outcomes = checked_pairs(oracle, array_of(x), y, order)
    if forecasts.shape != outcomes.shape or outcomes.ndim != 2:
        shapes = f"{tuple(forecasts.shape)} and {tuple(outcomes.shape)}"
        raise ValueError(f"x and y must both have shape (n, d), with an outcome for each forecast, got {shapes}")

    n = len(outcomes)
    exact_level = Fraction(str(level))  # Take the decimal as it was written, since in floats 0.07 × 100 is above 7.
    rank = math.ceil((n + 1) * exact_level)
    if rank > n:
        fewest = math.ceil(exact_level / (1 - exact_level))
        raise ValueError(f"level={level:g} needs at least {fewest:,} pairs, got {n:,}; lower it, or add pairs")

    regrets, _ = paired_regrets(oracle, x, forecasts, outcomes)
    sorted_regrets = finite_result(regrets, torch.float64).sort().values
    radius = max(0.0, sorted_regrets[rank - 1].item())
    return RegretBound(radius, level, outcomes.shape, oracle, order.names)
