"""A permutation test of whether two samples lead to the same distribution of decisions."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import CostsOrLog
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, as_count, as_number, result_dtype
from torch_dfot.runtime.entry import entry_point, warn
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.randomness import draw_seed
from torch_dfot.runtime.wording import describe_decision, format_figure, format_list, verdict
from torch_dfot.solvers.settings import Settings
from torch_dfot.stats.blocks import checked_block
from torch_dfot.stats.floor import FEWEST_BLOCKS, excess_over, solved_splits
from torch_dfot.stats.permutations import Permutations
from torch_dfot.stats.reliability import (
    ReliabilityWarning,
    describe_if_mostly_distinct,
    warn_if_dependent,
    warn_if_times_mislead,
)

# A line of the printed summary names at most this many decisions.
_NAMED_DECISIONS = 3


class _Fields(NamedTuple):
    """The six attributes that a `DriftTest` unpacks into. Only a subclass of a named tuple can hold further ones."""

    p_value: float
    distance: float
    decisions: Tensor
    change: Tensor
    gained: Tensor
    lost: Tensor


class DriftTest(_Fields):
    """The result of `drift_test`. It prints as a summary, and unpacks as a tuple of its first six attributes.

    Attributes:
        p_value: the p-value of the hypothesis that both distributions give every decision the same probability.
        distance: the optimistic distance from `x` to `y`, including its sampling noise.
        decisions: the distinct decisions of both samples, (K, d), from the greatest gain to the greatest loss.
        change: each decision's share of `y` minus its share of `x`, (K,).
        gained: the rows of `decisions` whose gain is significant, allowing for the number of decisions tested.
        lost: the rows of `decisions` whose loss is significant in the same sense.
        floor: the finite-sample bias of `distance`: the part that sampling noise would cause without any change. It is
            NaN if `y` is a single point.

    See Also:
        - `stats.drift_test`: returns it, and gives the formula.
    """

    floor: float = math.nan
    _alpha: float = 0.05
    _names: Names | None = None

    def __repr__(self) -> str:
        noise = "" if math.isnan(self.floor) else f", where sampling noise alone gives {format_figure(self.floor)}"
        lines = [verdict(self.p_value, self._alpha), f"The distance is {format_figure(self.distance)}{noise}."]

        drifted = self.p_value <= self._alpha
        for title, decisions in (("More often", self.gained), ("Less often", self.lost.flip(0))):
            if drifted and len(decisions) > 0:
                descriptions = [describe_decision(decision, self._names) for decision in decisions]
                lines.append(f"{title}: {format_list(descriptions, _NAMED_DECISIONS)}")
        return "\n".join(lines)


@entry_point
def drift_test(
    x: CostsOrLog,
    y: ArrayLike,
    oracle: Oracle,
    *,
    block: int | None = None,
    permutations: int = 999,
    alpha: float = 0.05,
    generator: torch.Generator | None = None,
) -> DriftTest:
    """Test whether the distributions of `x` and `y` lead to each decision equally often.

    Ties aside, that is so exactly when the optimistic distance between the two distributions is zero. The decisions
    are reassigned at random to the two samples B = `permutations` times, and a statistic T is computed each time:

        p = (1 + #{permutations whose T is at least the observed T}) / (1 + B)

    T combines five statistics by the harmonic mean of their own p-values. They measure the change in the decisions'
    counts, in the decision that changed most, in the mean decision, in the item that changed most, and in the second
    moments. Where decisions repeat, the costs also suggest which counts to look at. That suggestion is nearly, but not
    exactly, independent of the counts, and it is left out with blocks and with `Decisions`.

    A small p-value means that the decisions have changed, and `gained` and `lost` say which ones. It does not say what
    the change costs. Only decisions are permuted, so the test keeps its level under a change of costs that alters no
    decision, such as rescaling.

    A `ReliabilityWarning` is issued if neighbouring rows look dependent and no `block` is given, if the blocks are too
    few, or if most decisions of `y` are distinct. Two `Table`s with times also get one if their times overlap, or if
    they cover different seasons.

    Args:
        x: draws from the old distribution, (n, d), or the `Decisions` that were made.
        y: draws from the new distribution, (m, d).
        oracle: the decision problem.
        block: for rows in time order, how many consecutive rows stay together in every permutation, such as 7 for
            days. Without it, the rows must be independent.
        permutations: how many random permutations to draw. The least p-value is 1/(permutations + 1).
        alpha: the chance of naming any decision in `gained` or `lost` when nothing changed.
        generator: the source of randomness for the permutations. Without it they are the same in every call.

    Returns:
        A `DriftTest`, with the p-value and the change in each decision's share.

    Raises:
        ValueError: if a sample is empty or not finite, if the shapes do not fit each other or the oracle, if `alpha`
            is not in (0, 1), or if `block` is given and a sample has fewer than two whole blocks.
        TooLargeError: if the permutations do not fit in memory.

    Examples:
        >>> from torch_dfot import oracles
        >>> x, y = torch.randn(2, 500, 3, generator=torch.Generator().manual_seed(0))
        >>> drift_test(x, 100 * y, oracles.TopK(1)).p_value > 0.05
        True
        >>> drift_test(x, y + torch.tensor([1.0, 0.0, 0.0]), oracles.TopK(1)).gained
        tensor([[1., 0., 0.]])

    References:
        - Phipson and Smyth (2010). Permutation P-values Should Never Be Zero. Statistical Applications in Genetics and
          Molecular Biology 9(1).
        - Westfall and Young (1993). Resampling-Based Multiple Testing. Wiley, for `gained` and `lost`.

    See Also:
        - `stats.compare`: adds what the change costs, and which items it concerns.
        - `stats.anomaly_p_values`: judges single new rows.
    """
    permutations = as_count(permutations, "permutations")
    alpha = as_number(alpha, "alpha", 0, 1, strict=True)
    source, target = checked_measures(oracle, x, y)
    n = source.choice.shape[1]
    m = target.choice.shape[1]
    fewest_blocks = 1 if block is None else FEWEST_BLOCKS
    block_length = checked_block(block, {"x": n, "y": m}, fewest_blocks)

    seed = 0 if generator is None else draw_seed(generator)
    permuted = Permutations(source, target, oracle, block_length, permutations, seed)

    if block is None:
        warn_if_dependent({"x": source, "y": target})
    elif min(n, m) // block_length * alpha < 1:  # With more, the count below is ample, and might overflow.
        assignments = math.comb(n // block_length + m // block_length, m // block_length)
        if assignments * alpha < 2:
            message = f"blocks of {block_length} are too few here for a p-value of {alpha:g}; use shorter ones"
            warn(message, ReliabilityWarning)
    warn_if_times_mislead(x, y)
    if mostly_distinct := describe_if_mostly_distinct(target, "y"):
        consequence = "the p-value holds, but single decisions' gains and losses are noise; compare shows the items'"
        warn(f"{mostly_distinct}, so {consequence}", ReliabilityWarning)

    order = np.argsort(-permuted.change, kind="stable")
    change = permuted.change[order]
    is_significant = permuted.significant_decisions(alpha)[order]
    dtype = result_dtype(x, y)
    decisions = target.tensor(oracle.as_costs(permuted.decisions)[order]).to(dtype)
    distance = TransportBatch.between(source, target, oracle, Settings()).values()[0]

    test = DriftTest(
        p_value=permuted.p_value(),
        distance=distance,
        decisions=decisions,
        change=target.tensor(change).to(dtype),
        gained=decisions[is_significant & (change > 0)],
        lost=decisions[is_significant & (change < 0)],
    )
    test._alpha = alpha
    test._names = target.names
    if m >= FEWEST_BLOCKS:
        splits = solved_splits(source, target, oracle, Settings(), block_length, seed)
        test.floor = distance - excess_over(splits, distance)
    return test
