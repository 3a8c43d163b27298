"""A permutation test of whether two samples lead to the same law of decisions."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import Source
from torch_dfot.problem.measure import pooled_decisions
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, as_count, as_number, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.kernels import to_numpy
from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.randomness import seed_from
from torch_dfot.solvers.settings import Settings
from torch_dfot.stats.reliability import warn_if_mostly_distinct


class DriftTest(NamedTuple):
    """The outcome of `drift_test`.

    Attributes:
        p_value: of the hypothesis that both laws give every decision the same probability.
        distance: the optimistic distance from `x` to `y`: what the drift costs, at the least.
        decisions: those of either sample, (K, d), from the greatest gain to the greatest loss.
        change: each one's share of `y` minus its share of `x`, (K,).
        gained: the decisions whose gain is significant, allowing for their number.
        lost: those whose loss is.
    """

    p_value: float
    distance: float
    decisions: Tensor
    change: Tensor
    gained: Tensor
    lost: Tensor


@entry_point
def drift_test(
    x: Source,
    y: ArrayLike,
    oracle: Oracle,
    *,
    permutations: int = 999,
    alpha: float = 0.05,
    generator: torch.Generator | None = None,
) -> DriftTest:
    """Test whether the optimistic distance between the laws of `x` and `y` is zero.

    Ties aside, it is zero just when the laws of the decisions agree. Only decisions are permuted, so the
    test is exact even under a shift that changes none, such as rescaling. It joins two statistics by the
    smaller p-value: χ² on the decisions' counts, and the distance between the mean decisions.

    Args:
        x: independent draws from the old law, (n, d), or `Decisions`.
        y: independent draws from the new law, (m, d).
        oracle: the decision problem.
        permutations: how many to draw. The least p-value is about 2/permutations.
        alpha: the chance of naming any decision in `gained` or `lost` when nothing drifted.
        generator: for the permutations. Without it they are the same in every call.

    Example:
        >>> from torch_dfot import oracles
        >>> x, y = torch.randn(2, 500, 3, generator=torch.Generator().manual_seed(0))
        >>> drift_test(x, 100 * y, oracles.TopK(1)).p_value > 0.05
        True
        >>> drift_test(x, y + torch.tensor([1.0, 0.0, 0.0]), oracles.TopK(1)).gained
        tensor([[1., 0., 0.]])
    """
    permutations, alpha = as_count(permutations, "permutations"), as_number(alpha, "alpha", 0, 1, strict=True)
    source, target, _ = checked_measures(oracle, x, y, None, None, batched=False)
    n, m = source.choice.shape[1], target.choice.shape[1]
    warn_if_mostly_distinct(target, "y", "the p-value holds, but single decisions' gains and losses are noise")
    decisions, label = pooled_decisions(source, target)
    count = len(decisions)
    pooled, own = to_numpy(label.bincount()), to_numpy(label[n:].bincount(minlength=count))

    require_memory(40 * permutations * count, f"{permutations:,} permutations of {count:,} decisions", "use fewer")
    seed = 0 if generator is None else seed_from(generator)
    counts = np.r_[own[None], np.random.default_rng(seed).multivariate_hypergeometric(pooled, m, permutations)]
    change = counts / m - (pooled - counts) / n
    scores = np.abs(change) / np.sqrt(pooled * np.maximum(n + m - pooled, 1))
    mean_shift = np.square(change @ to_numpy(decisions - decisions[0])).sum(1)
    least_p = np.minimum(_p_values((change**2 / pooled).sum(1)), _p_values(mean_shift))
    significant = _p_values(scores.max(1), scores[0]) <= alpha

    order = np.argsort(-change[0], kind="stable")
    named, dtype = oracle.as_costs(decisions)[order].to(result_dtype(x, y)), result_dtype(x, y)
    observed, significant = change[0, order], significant[order]
    return DriftTest(
        float(_p_values(-least_p)[0]),
        TransportBatch.between(source, target, oracle, Settings()).value.item(),
        named,
        torch.tensor(observed, dtype=dtype, device=named.device),
        named[significant & (observed > 0)],
        named[significant & (observed < 0)],
    )


def _p_values(statistics: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
    """The share of `statistics` that is at least each value of `at`, by default their own; up to rounding."""
    values = statistics if at is None else at
    return 1 - np.searchsorted(np.sort(statistics), values - 1e-12 * np.abs(values)) / len(statistics)
