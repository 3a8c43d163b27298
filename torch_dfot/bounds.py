"""Upper bounds on the decision-focused distances, from Liu and Liu (2026), Sections 3 and 4.1.

Each function returns a float. In the formulas, μ and ν are the weighted distributions of `x` and `y`, and `D_W` is the
Euclidean diameter of the feasible set. By default, `D_W` is taken over the decisions that the given points lead to, for
which the same proofs hold and the bounds are tighter.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_dfot.couplings.wasserstein import wasserstein
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import CostsOrLog, refuse_log
from torch_dfot.problem.measure import Measure, with_shared_decisions
from torch_dfot.problem.reduction import group_by_decision
from torch_dfot.runtime.arithmetic import sum_by_index
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_count, as_number
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.entry import entry_point

__all__ = ["kl_bound", "pushforward_bound", "robust_bound", "sample_size_bound", "tv_bound", "w1_bound"]

# A diameter is taken over this many distances at a time, which bounds the memory at 32 MB.
_BLOCK_ENTRIES = 1 << 22


@entry_point
def w1_bound(
    x: ArrayLike,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    diameter: float | None = None,
) -> float:
    """Bound the optimistic distance by the 1-Wasserstein distance between the cost vectors.

    For the distributions μ of `x` and ν of `y`, the bound holds even for the sum of both directions:

        optimistic(μ, ν) + optimistic(ν, μ) ≤ D_W·W1(μ, ν)

    Args:
        x: the cost vectors that decisions are made for, (n, d).
        y: the cost vectors that those decisions face, (m, d).
        oracle: the decision problem.
        a: the non-negative weights of `x`, (n,). They are normalised to a total of 1. The default is equal weights.
        b: the non-negative weights of `y`, (m,), which are normalised in the same way.
        diameter: `D_W`, the Euclidean diameter of the feasible set. The default is the diameter of the decisions that
            the given points lead to, for which the bound also holds and is tighter.

    Returns:
        The bound, in units of regret.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs; if weights are
            negative or all zero; if `diameter` is negative; or if `x` is a log of `Decisions`.
        TooLargeError: if the n×m table of distances would not fit in memory.

    Examples:
        >>> from torch_dfot import oracles
        >>> round(w1_bound([[0.0, 1.0]], [[1.0, 0.0]], oracles.TopK(1, "min")), 6)
        2.0

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 3.

    See Also:
        - `bounds.tv_bound`: a looser bound, which needs no transport problem.
        - `bounds.pushforward_bound`: a bound that compares the decisions instead.
    """
    source, target, diameter = _measures_and_diameter(oracle, x, y, a, b, diameter)
    refuse_log(source.logged, "w1_bound")
    distance = wasserstein(source.points[0], target.points[0], source.weights[0], target.weights[0], p=1)
    return diameter * distance


@entry_point
def tv_bound(
    x: CostsOrLog,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    diameter: float | None = None,
    decisions: bool = False,
) -> float:
    """Bound the optimistic distance by the total variation distance, TV.

    For the distributions μ of `x` and ν of `y`, and the diameter `‖Y‖` of all their points, the bound is

        D_W·‖Y‖·TV(μ, ν)

    It is never below `w1_bound`. With `decisions=True`, TV is taken between the two distributions of decisions:

        V·D_W·√TV(w*(μ), w*(ν)),  where V² = E‖Y‖² under ν

    That is never below `pushforward_bound`, and it is informative even when `x` and `y` share no point.

    Args:
        x: the cost vectors that decisions are made for, (n, d). With `decisions=True`, it may be a log of `Decisions`.
        y: the cost vectors that those decisions face, (m, d).
        oracle: the decision problem.
        a: the non-negative weights of `x`, (n,). They are normalised to a total of 1. The default is equal weights.
        b: the non-negative weights of `y`, (m,), which are normalised in the same way.
        diameter: `D_W`, the Euclidean diameter of the feasible set. The default is the diameter of the decisions that
            the given points lead to, for which the bound also holds and is tighter.
        decisions: whether to compare the two distributions of decisions, in place of those of the cost vectors.

    Returns:
        The bound, in units of regret.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs; if weights are
            negative or all zero; if `diameter` is negative; or if `x` is a log and `decisions` is False.

    Examples:
        >>> from torch_dfot import oracles
        >>> points = [[0.0, 1.0], [1.0, 0.0]]
        >>> round(tv_bound(points, points, oracles.TopK(1, "min"), a=[3, 1]), 6)
        0.5

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 3.

    See Also:
        - `bounds.kl_bound`: the same bounds in terms of the KL divergence.
    """
    source, target, diameter = _measures_and_diameter(oracle, x, y, a, b, diameter)
    p, q, cost_size = _on_common_support(source, target, decisions)
    total_variation = (p - q).abs().sum().item() / 2
    return _bound_from_variation(total_variation, diameter * cost_size, decisions)


@entry_point
def kl_bound(
    x: CostsOrLog,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    diameter: float | None = None,
    decisions: bool = False,
) -> float:
    """Bound the optimistic distance by the Kullback–Leibler divergence, KL.

    Pinsker's inequality says that the total variation distance is at most `√(KL/2)`. For the distributions μ of `x`
    and ν of `y`, and the diameter `‖Y‖` of all their points, that gives the bound

        D_W·‖Y‖·√(KL(μ ‖ ν)/2)

    With `decisions=True`, KL is taken between the two distributions of decisions:

        V·D_W·(KL(w*(μ) ‖ w*(ν))/2)^(1/4),  where V² = E‖Y‖² under ν

    Args:
        x: the cost vectors that decisions are made for, (n, d). With `decisions=True`, it may be a log of `Decisions`.
        y: the cost vectors that those decisions face, (m, d).
        oracle: the decision problem.
        a: the non-negative weights of `x`, (n,). They are normalised to a total of 1. The default is equal weights.
        b: the non-negative weights of `y`, (m,), which are normalised in the same way.
        diameter: `D_W`, the Euclidean diameter of the feasible set. The default is the diameter of the decisions that
            the given points lead to, for which the bound also holds and is tighter.
        decisions: whether to compare the two distributions of decisions, in place of those of the cost vectors.

    Returns:
        The bound, in units of regret. It is infinite if the first distribution has mass where the second has none,
        unless the factor before the root is 0.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs; if weights are
            negative or all zero; if `diameter` is negative; or if `x` is a log and `decisions` is False.

    Examples:
        >>> from torch_dfot import oracles
        >>> points = [[0.0, 1.0], [1.0, 0.0]]
        >>> round(kl_bound(points, points, oracles.TopK(1, "min"), a=[3, 1]), 4)
        0.5115

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 3.

    See Also:
        - `bounds.tv_bound`: the tighter bounds that these follow from.
    """
    source, target, diameter = _measures_and_diameter(oracle, x, y, a, b, diameter)
    p, q, cost_size = _on_common_support(source, target, decisions)
    divergence = (p.xlogy(p) - p.xlogy(q)).sum().item()
    largest_variation = math.sqrt(max(divergence, 0.0) / 2)
    return _bound_from_variation(largest_variation, diameter * cost_size, decisions)


@entry_point
def pushforward_bound(
    x: CostsOrLog, y: ArrayLike, oracle: Oracle, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> float:
    """Bound the optimistic distance by the 2-Wasserstein distance between the two distributions of decisions.

    The oracle `w*` pushes the distributions μ of `x` and ν of `y` forward to distributions of decisions, and

        optimistic(μ, ν) ≤ V·W2(w*(μ), w*(ν)),  where V² = E‖Y‖² under ν

    Args:
        x: the cost vectors that decisions are made for, (n, d), or a log of the `Decisions` themselves.
        y: the cost vectors that those decisions face, (m, d).
        oracle: the decision problem.
        a: the non-negative weights of `x`, (n,). They are normalised to a total of 1. The default is equal weights.
        b: the non-negative weights of `y`, (m,), which are normalised in the same way.

    Returns:
        The bound, in units of regret.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs, or if weights
            are negative or all zero.
        TooLargeError: if the table of distances between the decisions would not fit in memory.

    Examples:
        >>> from torch_dfot import oracles
        >>> oracle = oracles.TopK(1, "min")
        >>> round(pushforward_bound([[0.0, 1.0]], [[3.0, 0.0]], oracle), 4)
        4.2426

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 3.

    See Also:
        - `bounds.w1_bound`: a bound that compares the cost vectors instead.
    """
    source, target = with_shared_decisions(checked_measures(oracle, x, y, a, b))
    of_source = group_by_decision(source)[0]
    of_target = group_by_decision(target)[0]
    distance = wasserstein(of_source.decisions, of_target.decisions, of_source.mass, of_target.mass, p=2)
    return _root_mean_square_norm(target) * distance


@entry_point
def robust_bound(
    x: CostsOrLog,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    diameter: float | None = None,
) -> float:
    """Bound the robust distance, and with it the expected regret under every coupling.

    No decision has a regret above `D_W·‖y‖` under the costs y. So for the distributions μ of `x` and ν of `y`,

        robust(μ, ν) ≤ D_W·E‖Y‖,  with Y drawn from ν

    Args:
        x: the cost vectors that decisions are made for, (n, d), or a log of the `Decisions` themselves.
        y: the cost vectors that those decisions face, (m, d).
        oracle: the decision problem.
        a: the non-negative weights of `x`, (n,). They are normalised to a total of 1. The default is equal weights.
        b: the non-negative weights of `y`, (m,), which are normalised in the same way.
        diameter: `D_W`, the Euclidean diameter of the feasible set. The default is the diameter of the decisions that
            the given points lead to, for which the bound also holds and is tighter.

    Returns:
        The bound, in units of regret.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs; if weights are
            negative or all zero; or if `diameter` is negative.

    Examples:
        >>> from torch_dfot import oracles
        >>> oracle = oracles.TopK(1, "min")
        >>> robust_bound([[0.0, 1.0]], [[3.0, 0.0]], oracle, diameter=2)
        6.0

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 3.

    See Also:
        - `solve`: gives the robust distance itself, with `mode="robust"`.
    """
    _, target, diameter = _measures_and_diameter(oracle, x, y, a, b, diameter)
    norms = np.linalg.norm(to_numpy(target.points), axis=-1)
    mean_norm = float((target.weights * norms).sum())
    return diameter * mean_norm


def sample_size_bound(
    n: int, m: int, *, vertex_count: int, max_regret: float, constant: float, delta: float = 0.05
) -> float:
    """Bound how far the optimistic distance between two samples lies from that between their distributions.

    For independent samples of sizes n and m, the two distances differ by at most this, with probability 1 − δ:

        B·(√(S/n) + C·√(S/m) + √(2·log(4/δ))·(1/√n + 1/√m))

    The paper leaves the constant C unspecified, so the bound shows only a rate. For an interval, use
    `stats.confidence_interval`.

    Args:
        n: the size of the source sample.
        m: the size of the target sample.
        vertex_count: S, the number of vertices of the feasible set.
        max_regret: B, an upper bound on the regret of any decision under any cost vector.
        constant: C, the universal constant of the theorem.
        delta: δ, the probability with which the bound may fail.

    Returns:
        The bound, in units of regret.

    Raises:
        ValueError: if `n`, `m` or `vertex_count` is not a positive integer, if `max_regret` or `constant` is negative,
            or if `delta` is not strictly between 0 and 1.

    Examples:
        >>> bound = sample_size_bound(
        ...     10_000, 10_000, vertex_count=4, max_regret=1, constant=1
        ... )
        >>> round(bound, 4)
        0.0992

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 4.1.

    See Also:
        - `stats.confidence_interval`: estimates the error from the samples themselves.
    """
    n = as_count(n, "n")
    m = as_count(m, "m")
    vertex_count = as_count(vertex_count, "vertex_count")
    constant = as_number(constant, "constant")
    delta = as_number(delta, "delta", 0, 1, strict=True)
    max_regret = as_number(max_regret, "max_regret")

    source_rate = n**-0.5
    target_rate = m**-0.5
    complexity = math.sqrt(vertex_count) * (source_rate + constant * target_rate)
    deviation = math.sqrt(2 * math.log(4 / delta)) * (source_rate + target_rate)
    return max_regret * (complexity + deviation)


def _measures_and_diameter(
    oracle: Oracle, x: CostsOrLog, y: ArrayLike, a: ArrayLike | None, b: ArrayLike | None, diameter: float | None
) -> tuple[Measure, Measure, float]:
    """Check a bound's arguments, and return the two measures and `D_W`, which by default is that of their decisions."""
    source, target = with_shared_decisions(checked_measures(oracle, x, y, a, b))
    if diameter is not None:
        return source, target, as_number(diameter, "diameter")

    mixture = source.mixed_with(target)
    used = np.unique(mixture.choice[mixture.weights > 0])
    decisions = mixture.tensor(mixture.decisions[used])
    return source, target, _diameter(decisions)


def _on_common_support(source: Measure, target: Measure, decisions: bool) -> tuple[Tensor, Tensor, float]:
    """Return the two measures' probabilities on the union of their atoms, and the size of the costs in the bound.

    The atoms are the cost vectors, and that size is their diameter, `‖Y‖`. With `decisions`, the atoms are the
    decisions, and the size is the target's root mean square norm, V.
    """
    if not decisions:
        refuse_log(source.logged, "a bound without decisions=True")

    mixture = source.mixed_with(target)[0]
    atoms, label = distinct_rows(mixture.chosen() if decisions else mixture.points)
    n = source.weights.shape[1]
    p = sum_by_index(label[:n], source.weights[0], len(atoms))
    q = sum_by_index(label[n:], target.weights[0], len(atoms))

    if decisions:
        cost_size = _root_mean_square_norm(target)
    else:
        atoms_with_mass = mixture.tensor(atoms[p + q > 0])
        cost_size = _diameter(atoms_with_mass)
    return torch.from_numpy(p), torch.from_numpy(q), cost_size


def _bound_from_variation(variation: float, factor: float, decisions: bool) -> float:
    """Return `factor` times a total variation distance, or times its root if it is one between decisions."""
    if factor == 0:
        return factor  # The variation may be infinite, and the product would then be NaN.
    if decisions:
        return factor * math.sqrt(variation)
    return factor * variation


def _root_mean_square_norm(target: Measure) -> float:
    """Return `V = √E‖Y‖²` for the target's weighted points."""
    squared_norms = np.square(to_numpy(target.points)).sum(-1)
    return math.sqrt((target.weights * squared_norms).sum())


def _diameter(points: Tensor) -> float:
    centred = points - points[0]  # `cdist` loses digits far from the origin.
    block_rows = max(1, _BLOCK_ENTRIES // len(points))
    return max(torch.cdist(block, centred).max().item() for block in centred.split(block_rows))
