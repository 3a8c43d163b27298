"""A score of how well two laws of decisions agree, which shrinking a model cannot improve."""

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import Source
from torch_dfot.problem.measure import Measure, pooled_decisions
from torch_dfot.problem.reduction import total_by
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.devices import running_totals
from torch_dfot.runtime.entry import entry_point

# Decisions on each side of a tile of distances. A tile takes 2 MB, which stays in the CPU's cache.
_TILE = 512
# A squared distance below this share of the squared lengths has lost half its digits to the matrix product.
_CANCELLED = 1e-8


@entry_point
def decision_mmd(
    x: Source, y: ArrayLike, oracle: Oracle, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> Tensor:
    """The unbiased energy distance `2E‖w − v‖ − E‖w − w′‖ − E‖v − v′‖` between the decisions w of `x` and v of `y`.

    It is the squared maximum mean discrepancy for the similarity `−‖w − v‖` (Székely and Rizzo, 2013). At any
    sample size its expectation is zero if the two laws of decisions agree, and positive if they do not. So a
    single value can be slightly negative. Use it to score a sampler: the optimistic distance between samples
    rewards one with too little variety.

    It is in the units of the decisions, and ignores those of the costs. Memory grows with the number of points,
    and time with the square of the number of distinct decisions.

    Args:
        x: independent draws from one law, (n, d), with n ≥ 2; or `Decisions`.
        y: independent draws from the other, (m, d), with m ≥ 2.
        oracle: the decision problem.
        a: sampling weights of `x`. A row is one draw whatever its weight, so these are not counts.
        b: the same for `y`.

    Returns:
        A 0-d tensor, without a gradient.

    Examples:
        >>> from torch_dfot import oracles
        >>> decision_mmd([[1.0, 0.0], [2.0, 0.0]], [[0.0, 1.0], [0.0, 3.0]], oracles.TopK(1))
        tensor(2.8284)
    """
    source, target, _ = checked_measures(oracle, x, y, a, b, batched=False)
    return mmd_between(source, target).to(result_dtype(x, y))


@torch.no_grad()
def mmd_between(source: Measure, target: Measure) -> Tensor:
    """`decision_mmd` of two batches of one measure each, in float64."""
    decisions, label = pooled_decisions(source, target)
    labels = label.split([source.choice.shape[1], target.choice.shape[1]])
    weights = source.weights[0], target.weights[0]
    pair_masses = [_mass_of_distinct_pairs(own, name) for own, name in zip(weights, "xy", strict=True)]
    masses = torch.stack([total_by(*side, len(decisions)) for side in zip(labels, weights, strict=True)], 1)
    sums = _weighted_distances(decisions, masses)
    return 2 * sums[0, 1] - sums[0, 0] / pair_masses[0] - sums[1, 1] / pair_masses[1]


def _mass_of_distinct_pairs(weights: Tensor, name: str) -> Tensor:
    """`1 − Σ weights²`, as a sum of positive terms. Leaving out each point's pair with itself removes the bias."""
    mass = 2 * weights[1:] @ running_totals(weights)[:-1]
    if not mass > 0:
        raise ValueError(f"{name} must hold at least 2 points with weight, got {int(weights.count_nonzero())}")
    return mass


def _weighted_distances(decisions: Tensor, masses: Tensor) -> Tensor:
    """`massesᵀ·D·masses` for the matrix D of distances among `decisions`, a tile at a time."""
    tiles = list(zip(decisions.split(_TILE), masses.split(_TILE), strict=True))
    half = masses.new_zeros(2, 2)
    for number, (rows, row_masses) in enumerate(tiles):
        half += row_masses.T @ _distances(rows, rows) @ row_masses / 2
        for columns, column_masses in tiles[:number]:
            half += row_masses.T @ _distances(rows, columns) @ column_masses
    return half + half.T


def _distances(rows: Tensor, columns: Tensor) -> Tensor:
    """By a matrix product, except for the pairs that are too close for it."""
    near, far = rows - rows[0], columns - rows[0]
    lengths = near.square().sum(1)[:, None] + far.square().sum(1)
    squares = torch.addmm(lengths, near, far.T, alpha=-2)
    close = (squares < lengths.mul_(_CANCELLED)).nonzero()
    for pairs in close.split(_TILE):
        i, j = pairs.T
        squares[i, j] = (rows[i] - columns[j]).square().sum(1)
    return squares.sqrt_()
