"""Confidence intervals for the distance between two distributions."""

import math
from typing import NamedTuple

import numpy as np

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import CostsOrLog
from torch_dfot.problem.measure import Measure
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, as_number
from torch_dfot.runtime.entry import entry_point, warn
from torch_dfot.solvers.settings import Mode, Settings
from torch_dfot.stats.blocks import block_totals, checked_block, rows_in_blocks
from torch_dfot.stats.influence import critical_value, influences_on
from torch_dfot.stats.reliability import (
    FEWEST_FOR_INTERVALS,
    ReliabilityWarning,
    describe_if_mostly_distinct,
    warn_if_dependent,
)

# The bias is averaged over this many shuffles. Each costs about two more solves, so this is a small round figure.
_SHUFFLES = 4
# The samples are cut into halves and quarters, and each quarter needs a block.
_FEWEST_BLOCKS = 4
# Halving the samples is taken to multiply the bias by at least this. The slowest decline in our simulations, with 30
# items and no decision repeated, gave 1.12.
_SLOWEST_DECLINE = 1.1
# Halving the samples multiplies the bias by at most this, as it falls no faster than 1/n.
_FASTEST_DECLINE = 2.0
# Within this many standard errors of zero, the estimate is far from normally distributed.
_NEAR_ZERO = 3
# Beyond this share of the value, the bias is too uncertain for the interval to be trusted.
_LARGEST_BIAS = 1 / 3
# Weights count as uneven if their effective number is below this share of the rows.
_UNEVEN_SHARE = 1 / 3
# Uneven weights need an effective number this large. Log-normal ones covered 93% or more above it, and 83% near 30.
_FEWEST_IF_UNEVEN = 100


class Interval(NamedTuple):
    """The result of `confidence_interval`: an interval centred on `value − bias`, and cut off at zero.

    Attributes:
        value: the distance between the two samples, which is a biased estimate of that between their distributions.
        low: the lower end of the interval.
        high: the upper end of the interval.
        stderr: the standard error of `value`.
        bias: the estimated finite-sample bias of `value`.

    See Also:
        - `stats.confidence_interval`: returns it, and gives the formulas.
    """

    value: float
    low: float
    high: float
    stderr: float
    bias: float


@entry_point
def confidence_interval(
    x: CostsOrLog,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    mode: Mode = "optimistic",
    eps: float = 0.0,
    *,
    level: float = 0.95,
    paired: bool = False,
    block: int | None = None,
) -> Interval:
    """Return a confidence interval for the DF distance between the distributions that `x` and `y` were drawn from.

    The distance between the samples, `value`, is a noisy and biased estimate. Its variance comes from the dual
    potentials f and g. Its bias is extrapolated from the values between halves and between quarters of the samples.
    For independent rows of equal weight:

        stderr²   = Var f(X)/n + Var g(Y)/m
        low, high = value − bias ∓ √((t·stderr)² + u²)

    Here t is a quantile of Student's t distribution, and u is the uncertainty of the bias. Neither end goes below zero.

    The interval covers the true distance in about the share `level` of repeated samples. That fails near zero distance,
    so do not use it to test for zero. When most decisions are distinct, the bias has no known limit, and the interval
    is left open on that side. A `ReliabilityWarning` says so in both cases, and `compare` is the tool to use. It also
    warns if a sample has fewer than 10 rows or blocks, or if neighbouring rows look dependent and no `block` is given.

    Args:
        x: draws from the source distribution, (n, d), or the `Decisions` that were made.
        y: draws from the target distribution, (m, d).
        oracle: the decision problem.
        a: sampling weights of the rows of `x`, (n,). A row is one draw whatever its weight, so these are not counts.
            The default is equal weights.
        b: sampling weights of the rows of `y`, (m,), in the same sense.
        mode: how decisions and costs are paired: "optimistic" for the least regret, "robust" for the most, or
            "independent" for at random.
        eps: the strength ε of the KL term, which draws the pairing towards the independent one. With 0 there is none.
        level: the probability that the interval covers the true distance.
        paired: whether `x[i]` and `y[i]` depend on each other, as two visits of one patient do.
        block: for rows in time order, how many consecutive rows stay together, such as 7 for days. Without it, the
            rows must be independent.

    Returns:
        An `Interval`, which is the named tuple of floats `(value, low, high, stderr, bias)`.

    Raises:
        ValueError: if a sample is not finite or has fewer than four rows or blocks with weight, if the shapes do not
            fit each other or the oracle, if a weight or a setting is out of range, if a few rows carry most of the
            weight, or if `paired` is set and the samples do not have weight on the same rows.

    Examples:
        >>> import torch
        >>> from torch_dfot import oracles
        >>> x, y = torch.randn(2, 1000, 2, generator=torch.Generator().manual_seed(0))
        >>> x[:, 0] += 2
        >>> interval = confidence_interval(x, y, oracles.TopK(1))
        >>> 0 < interval.low < interval.value < interval.high
        True

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 4.1, for the dual problem.
        - Sommerfeld and Munk (2018). Inference for Empirical Wasserstein Distances on Finite Spaces. Journal of the
          Royal Statistical Society B 80(1), for limit distributions from dual solutions.

    See Also:
        - `stats.compare`: subtracts the sampling noise, and tests for zero.
        - `solve`: computes the distance between the samples.
    """
    settings = Settings(mode, eps)
    level = as_number(level, "level", 0, 1, strict=True)
    source, target = checked_measures(oracle, x, y, a, b)
    if paired and not np.array_equal(source.weights > 0, target.weights > 0):
        raise ValueError("paired=True needs x and y to have the same number of rows, and weight on the same ones")
    source = source.without_weightless()
    target = target.without_weightless()
    sizes = {"x": source.choice.shape[1], "y": target.choice.shape[1]}
    block_length = checked_block(block, sizes, _FEWEST_BLOCKS)
    x_blocks = _checked_effective_blocks("a", source, block_length)
    y_blocks = _checked_effective_blocks("b", target, block_length)
    effective_blocks = min(x_blocks, y_blocks)

    batch = TransportBatch.between(source, target, oracle, settings)
    value = batch.values()[0]
    x_influences, y_influences = influences_on(batch)
    # Rows that depend on each other have one influence between them.
    independent_series = [x_influences + y_influences] if paired else [x_influences, y_influences]
    influences = np.concatenate([block_totals(series, block_length) for series in independent_series])
    stderr = float(np.hypot.reduce(influences))

    halves, quarters = _values_of_halves_and_quarters(source, target, oracle, settings, block_length, paired)
    variety = len(np.unique(source.choice)) / (effective_blocks / 4)
    bias, bias_uncertainty = _extrapolate_bias(halves - value, quarters - halves, variety)

    centre = value - bias
    radius = float(np.hypot(critical_value(influences, level) * stderr, bias_uncertainty))
    interval = Interval(value, max(0.0, centre - radius), max(0.0, centre + radius), stderr, bias)

    if block is None:
        warn_if_dependent({"x": source, "y": target}, y_influences)
    reason = _describe_if_invalid(interval, effective_blocks)
    problem = None if reason is None else f"the interval is not valid here, and may miss: {reason}"
    if mode != "independent" and (mostly_distinct := describe_if_mostly_distinct(source, "x")):
        # Samples are further apart than their distributions in the optimistic mode, and nearer in the robust one.
        interval = interval._replace(low=0.0) if mode == "optimistic" else interval._replace(high=math.inf)
        problem = f"the interval has only one end: {mostly_distinct}, so the bias is large"
    if problem is not None:
        warn(f"{problem}; use stats.compare, which takes out the sampling noise and tests for zero", ReliabilityWarning)
    return interval


def _checked_effective_blocks(name: str, measure: Measure, block: int) -> float:
    """Return the effective number of blocks, and refuse weights so uneven that a sample cannot show its variance."""
    weights = measure.weights[0]
    if np.ptp(weights) == 0:
        return len(weights) / block  # A short last block counts by its length.

    totals = block_totals(weights, block)
    relative = totals / totals.max()
    effective = float(relative.sum() ** 2 / np.square(relative).sum())  # This is Kish's (1965) effective number.
    count = math.ceil(len(weights) / block)
    if effective < min(_FEWEST_IF_UNEVEN, _UNEVEN_SHARE * count):
        unit = "rows" if block == 1 else "blocks"
        raise ValueError(
            f"the weights {name} are so uneven that {count:,} {unit} have an effective number of only {effective:.0f}, "
            "and an interval would not hold its level; draw more rows, or cap the weights"
        )
    return effective


def _describe_if_invalid(interval: Interval, effective_blocks: float) -> str | None:
    """Return a clause for a warning if the bias or the normal approximation cannot be trusted, and otherwise None."""
    if interval.value - interval.bias <= _NEAR_ZERO * interval.stderr:
        return "the distance is near zero, where its estimate is not normal"
    if abs(interval.bias) > _LARGEST_BIAS * interval.value:
        share = abs(interval.bias) / interval.value
        return f"the distance is near zero beside its bias, which is {share:.0%} of it"
    if effective_blocks < FEWEST_FOR_INTERVALS:
        return f"a sample has fewer than {FEWEST_FOR_INTERVALS} independent rows or blocks"
    return None


def _values_of_halves_and_quarters(
    source: Measure, target: Measure, oracle: Oracle, settings: Settings, block: int, paired: bool
) -> tuple[float, float]:
    """Return the mean distance between random halves of the two samples, and that between random quarters."""
    n = source.choice.shape[1]
    m = target.choice.shape[1]
    random = np.random.default_rng(0)
    values: dict[int, list[float]] = {2: [], 4: []}
    for _ in range(_SHUFFLES):
        x_order = random.permutation(math.ceil(n / block))
        y_order = x_order if paired else random.permutation(math.ceil(m / block))
        for parts in values:
            for x_blocks, y_blocks in zip(np.array_split(x_order, parts), np.array_split(y_order, parts), strict=True):
                x_part = source.subset(rows_in_blocks(x_blocks, block, n))
                y_part = target.subset(rows_in_blocks(y_blocks, block, m))
                values[parts] += TransportBatch.between(x_part, y_part, oracle, settings).values()
    return float(np.mean(values[2])), float(np.mean(values[4]))


def _extrapolate_bias(first_rise: float, second_rise: float, variety: float) -> tuple[float, float]:
    """Return the bias of the value, and how far that estimate may be off.

    The bias is the sum of what all future doublings of the samples would take off the value. If from now on it falls
    as 1/n, that sum is the first rise. If it keeps its present, slower rate, the sum is a geometric series. The rate
    quickens as decisions repeat, so the truth lies between the two, and their midpoint is returned.

    Args:
        first_rise: what halving the samples adds to the value.
        second_rise: what halving them again adds.
        variety: the number of distinct decisions, divided by the number of blocks in a quarter.
    """
    if first_rise == 0:
        decline = _FASTEST_DECLINE
    else:
        # Where even a quarter holds each decision many times, the rate is 1/n, and a slower one is the shuffles' noise.
        slowest = max(_SLOWEST_DECLINE, _FASTEST_DECLINE - variety)
        decline = float(np.clip(second_rise / first_rise, slowest, _FASTEST_DECLINE))

    at_present_rate = first_rise / (decline - 1)
    bias = (first_rise + at_present_rate) / 2
    uncertainty = abs(at_present_rate - first_rise) / 2
    return bias, uncertainty
