"""Confidence intervals from the dual potentials, which are the value's influence functions."""

import dataclasses
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import Source
from torch_dfot.problem.measure import Measure
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, as_number
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.entry import entry_point, warn
from torch_dfot.solvers.settings import Mode, Settings
from torch_dfot.stats.reliability import ReliabilityWarning, warn_if_mostly_distinct

# The bias is averaged over so many halvings. Each costs about one more solve, so this is a small round figure.
_SPLITS = 4
# Each half must hold two points.
_FEWEST_POINTS = 4


class Interval(NamedTuple):
    """`value` is the distance between the samples. The interval is centred on `value − bias`."""

    value: float
    low: float
    high: float
    stderr: float
    bias: float


@entry_point
def confidence_interval(
    x: Source,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    mode: Mode = "optimistic",
    eps: float = 0.0,
    *,
    level: float = 0.95,
    paired: bool = False,
) -> Interval:
    """An interval for the DF distance between the laws that `x` and `y` were drawn from.

    The variance is `Var f(X)/n + Var g(Y)/m` for the dual potentials f and g. The bias falls as 1/n, so it
    is estimated by how much halving the samples adds to the value. Near zero distance, and when most
    decisions are distinct, neither holds, and a `ReliabilityWarning` says so.

    Args:
        x: independent draws from the source law, (n, d), or `Decisions`.
        y: independent draws from the target law, (m, d).
        oracle: the decision problem.
        a: sampling weights of `x`. A row is one draw whatever its weight, so these are not counts.
        b: the same for `y`.
        mode: "optimistic", "robust" or "independent".
        eps: the strength of the KL term.
        level: the probability that the interval covers the true distance.
        paired: whether `x[i]` and `y[i]` depend on each other, as two visits of one patient do.

    Example:
        >>> from torch_dfot import oracles, solve
        >>> x, y = torch.randn(2, 1000, 2, generator=torch.Generator().manual_seed(0))
        >>> interval = confidence_interval(x + torch.tensor([2.0, 0.0]), y, oracles.TopK(1))
        >>> 0 < interval.low < interval.value < interval.high
        True
    """
    settings, level = Settings(mode, eps), as_number(level, "level", 0, 1, strict=True)
    source, target = (measure.detach() for measure in checked_measures(oracle, x, y, a, b, batched=False)[:2])
    sizes = [int(measure.weights.count_nonzero()) for measure in (source, target)]
    if min(sizes) < _FEWEST_POINTS:
        raise ValueError(f"x and y must each hold at least {_FEWEST_POINTS} points with weight, got {sizes}")
    if paired and not torch.equal(source.weights > 0, target.weights > 0):
        raise ValueError("paired=True needs x and y to have the same number of rows, and weight on the same ones")

    batch = TransportBatch.between(source, target, oracle, settings)
    value, transport = batch.value.item(), batch[0]
    f, g = _influence(source, transport.source_potentials), _influence(target, transport.target_potentials)
    stderr = ((f + g) if paired else torch.cat([f, g])).norm().item()
    bias = 0.0
    for split in range(_SPLITS):
        halves = zip(_halves(source, 2 * split), _halves(target, 2 * split + (not paired)), strict=True)
        bias += sum(TransportBatch.between(*pair, oracle, settings).value.item() - value for pair in halves) / (
            2 * _SPLITS
        )

    radius = NormalDist().inv_cdf((1 + level) / 2) * stderr
    if mode != "independent":
        warn_if_mostly_distinct(source, "x", "the bias is large and the interval may miss")
    if value - bias <= 3 * stderr or bias > value / 3:
        message = "the distance is near zero, where the interval may miss; use drift_test to test for zero"
        warn(message, ReliabilityWarning)
    return Interval(value, max(0.0, value - bias - radius), max(0.0, value - bias + radius), stderr, bias)


def _influence(measure: Measure, potential: Tensor) -> Tensor:
    weights = measure.weights[0]
    return weights * (potential - weights @ potential)


def _halves(measure: Measure, seed: int) -> list[Measure]:
    weighted = measure.weights[0].nonzero()[:, 0]
    order = torch.randperm(len(weighted), generator=torch.Generator().manual_seed(seed), device=CPU)
    return [
        dataclasses.replace(
            measure,
            points=measure.points[:, rows],
            weights=measure.weights[:, rows] / measure.weights[:, rows].sum(),
            choice=measure.choice[:, rows],
        )
        for rows in weighted[order.to(weighted.device)].chunk(2)
    ]
