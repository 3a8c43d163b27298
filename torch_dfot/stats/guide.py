"""Guess which decisions have become more common from the costs alone, without counting the decisions.

Take the rows that lead to one decision. If an item's cost is distributed differently among those of y than among those
of x, then the item's distribution has moved, and an exponential tilt of that distribution predicts which decisions
gain. The prediction is all but independent of how many rows lead to each decision. So a test may look for just that
change in the counts, and still keep its level when costs move and decisions do not.

The rows of one sample that lead to one decision are called a *cell* here.
"""

import math
from typing import NamedTuple

import numpy as np

# A decision takes part if its expected count in the smaller sample is at least this. With 3, false alarms rose to 8%.
_FEWEST_EXPECTED = 5
# At most this many decisions, and this many rows, are used. That bounds the time, and more would add little.
_MOST_DECISIONS = 256
_MOST_ROWS = 50_000
# The guess counts for less as the chance of such evidence in unchanged costs nears this, and for nothing beyond it.
_UNCONVINCING_CHANCE = 0.5
# A direction or a variance that is this small relative to the largest counts as rounding error.
_NEGLIGIBLE = 1e-9


class Guess(NamedTuple):
    """A prediction of the change in the decisions' shares."""

    gains: np.ndarray  # How much each decision should gain, (K,), in an arbitrary unit.
    belief: float  # How far the prediction is to be trusted, from 0 to 1.


def guess_from_costs(x: np.ndarray, y: np.ndarray, label: np.ndarray, decisions: np.ndarray) -> Guess | None:
    """Return the guess that the cost vectors of both samples suggest, or None if too few decisions repeat.

    `label` is the index into the distinct `decisions`, (K, d), of each row of x and then of each row of y.
    """
    pooled_counts = np.bincount(label)
    stride = math.ceil(len(label) / _MOST_ROWS)
    commonest = np.argsort(-pooled_counts, kind="stable")[:_MOST_DECISIONS]
    expected_counts = pooled_counts[commonest] * min(len(x), len(y)) / len(label)
    common = commonest[expected_counts >= _FEWEST_EXPECTED * stride]
    if len(common) < 2:
        return None

    position = np.full(len(decisions), -1)  # It is each decision's place among the common ones, or −1.
    position[common] = np.arange(len(common))
    x_positions = position[label[: len(x) : stride]]
    y_positions = position[label[len(x) :: stride]]
    costs = np.concatenate([x[::stride][x_positions >= 0], y[::stride][y_positions >= 0]])
    cells = np.concatenate([x_positions[x_positions >= 0], len(common) + y_positions[y_positions >= 0]])

    directions = _deciding_directions(costs, decisions[common])
    features = np.stack([directions, directions**2], -1)  # Tilts by these two move an item's mean and its spread.
    cell_counts = np.bincount(cells, minlength=2 * len(common))
    cell_means, covariance = _cell_means_and_covariance(features, cells, cell_counts)
    x_means, y_means = np.split(cell_means, 2)
    is_in_both = cell_counts.reshape(2, -1).all(0)
    if is_in_both.sum() < 2:
        return None

    # No permutation changes the pooled counts. Weighting by each sample's own would let the counts into the guess.
    precision = is_in_both * pooled_counts[common] / stride * len(x) * len(y) / len(label) ** 2
    total_shift = np.einsum("k,kja->ja", precision, y_means - x_means)
    inverse = np.linalg.inv(covariance + _NEGLIGIBLE * np.eye(2))
    tilts = np.einsum("jab,jb->ja", inverse, total_shift)  # They are (items, 2), in an arbitrary unit.

    # Each item's tilt makes a prediction, which counts by its likelihood ratio against no change, `exp(evidence)`.
    evidence = np.einsum("ja,ja->j", tilts, total_shift) / precision.sum() / 2
    likelihoods = np.exp(evidence - evidence.max())
    predicted = np.einsum("j,ja,kja->k", likelihoods, tilts, (x_means + y_means) / 2)
    gains = np.zeros(len(decisions))
    gains[common] = is_in_both * (predicted - np.average(predicted, weights=precision))

    chance_without_change = len(evidence) * np.exp(-evidence.max())
    belief = max(0.0, 1 - chance_without_change / _UNCONVINCING_CHANCE)
    return Guess(gains, float(belief))


def _cell_means_and_covariance(
    features: np.ndarray, cells: np.ndarray, cell_counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the features' mean in each cell, (cells, items, 2), and their covariance within cells, (items, 2, 2)."""
    means = np.zeros((len(cell_counts), *features.shape[1:]))
    np.add.at(means, cells, features / cell_counts[cells, None, None])
    residuals = features - means[cells]
    degrees_of_freedom = max(len(cells) - len(means), 1)
    covariance = np.einsum("nja,njb->jab", residuals, residuals) / degrees_of_freedom
    return means, covariance


def _deciding_directions(costs: np.ndarray, decisions: np.ndarray) -> np.ndarray:
    """Project each cost vector onto the directions in which `decisions` differ, and scale it to unit length.

    The result has columns only for the items on which the decisions differ.
    """
    item_varies = (decisions != decisions[0]).any(0)
    differences = (decisions - decisions[0])[:, item_varies]
    _, singular_values, axes = np.linalg.svd(differences, full_matrices=False)
    basis = axes[singular_values > _NEGLIGIBLE * singular_values[0]]

    rows = costs[:, item_varies].astype(np.float64)
    rows /= np.abs(rows).max(1, keepdims=True).clip(min=np.finfo(float).tiny)
    projected = rows @ basis.T @ basis
    lengths = np.linalg.norm(projected, axis=1, keepdims=True)
    return projected / lengths.clip(min=_NEGLIGIBLE)
