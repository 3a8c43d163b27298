"""Conformal p-values for cost vectors that the usual decisions serve badly.

In full conformal prediction, each new row joins the reference before any score is computed. Doing that literally would
score the whole reference again for every new row. But a new row affects the others' scores only through its decision,
which moves the mean decision and may add one direction in which decisions differ. So the reference is scored once for
each distinct new decision, by a rank-one update of its regrets and of its lengths.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.deciding import check_regret
from torch_dfot.problem.inputs import checked_named_samples
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.stats.mmd import pooled_decisions

# This many pairs of a new decision and a reference row are scored at a time, which takes 8 MB.
_CHUNK_ENTRIES = 1 << 20
# A direction or a length that is this small relative to the whole counts as rounding error.
_NEGLIGIBLE = 1e-10
# Scores within this share of each other count as tied. Rescaling a float32 vector moves its score by less.
_TIE_TOLERANCE = 1e-6


class _ScoredRows(NamedTuple):
    """Rescaled cost vectors, with the two parts of their scores under the reference's decisions."""

    costs: np.ndarray  # (rows, d)
    regrets: np.ndarray  # The mean regret of the reference's decisions under each row.
    squared_lengths: np.ndarray  # Each row's squared length along the directions in which those decisions differ.


@entry_point
@torch.no_grad()
def anomaly_p_values(reference: ArrayLike, new: ArrayLike, oracle: Oracle) -> Tensor:
    """Return a conformal p-value for each new cost vector, which is small if the usual decisions serve it badly.

    Each new vector joins the n reference rows on its own, as in full conformal prediction. All n + 1 vectors c are
    then scored, and the p-value is the share of them that score at least as high as the new one:

        score(c) = (mean regret of the n + 1 decisions under c) / ‖P·c‖
        p = (1 + #{i : score(reference[i]) ≥ score(new)}) / (n + 1)

    P projects onto the directions in which the decisions differ. So the score depends neither on the scale of c, nor
    on a charge that every decision pays.

    To flag anomalies, choose a level α and flag the vectors with `p ≤ α`. A vector that is exchangeable with the
    reference's rows is flagged with a probability of at most α.

    Args:
        reference: usual cost vectors, (n, d). The least possible p-value is 1/(n + 1).
        new: the cost vectors to judge, each on its own, (m, d).
        oracle: the decision problem.

    Returns:
        The p-values, (m,).

    Raises:
        ValueError: if a sample is empty or not finite, if the shapes do not fit each other or the oracle, or if the
            oracle's decisions turn out not to be optimal.

    Examples:
        >>> from torch_dfot import oracles
        >>> usual = [[3, 1, 0], [2, 1, 0], [1, 2, 0]]
        >>> anomaly_p_values(usual, [[300, 100, 0], [1, 1, 2]], oracles.TopK(1))
        tensor([1.0000, 0.2500])

    References:
        - Vovk, Gammerman and Shafer (2005). Algorithmic Learning in a Random World. Springer.

    See Also:
        - `stats.drift_test`: tests a whole new sample, rather than single rows.
        - `stats.regret_bound`: a conformal bound on the regret of a forecast.
    """
    samples = {("reference", ""): (reference, None), ("new", ""): (new, None)}
    old_measure, new_measure = checked_named_samples(oracle, samples, "reference and new")
    device = old_measure.device
    n = old_measure.choice.shape[1]

    decisions, label = pooled_decisions(old_measure, new_measure, oracle)
    old_label, new_label = np.split(label, [n])
    # Subtracting one decision first leaves exact zeros for the items that never vary.
    shifted = decisions - decisions[label[0]]
    item_varies = shifted.any(0)
    reference_mean = np.bincount(old_label, minlength=len(shifted)) @ shifted / n
    deviations = shifted - reference_mean
    _, singular_values, axes = np.linalg.svd(deviations[np.unique(old_label)], full_matrices=False)
    basis = axes[singular_values > _NEGLIGIBLE * singular_values[0]]

    def scored_rows(measure: Measure, row_label: np.ndarray) -> _ScoredRows:
        costs = to_numpy(without_common_charges(measure.points[0], oracle, decisions, device)) * item_varies
        costs /= np.abs(costs).max(1, keepdims=True).clip(min=np.finfo(float).tiny)
        # Regret is linear in the decision, so the mean regret is that of the mean decision.
        regrets = -np.einsum("ij,ij->i", costs, deviations[row_label])
        squared_lengths = np.square(costs @ basis.T).sum(1)
        return _ScoredRows(costs, regrets, squared_lengths)

    old_rows = scored_rows(old_measure, old_label)
    new_rows = scored_rows(new_measure, new_label)
    objective_size = np.abs(old_rows.costs).mean(0) @ np.abs(decisions).max(0)
    check_regret(old_rows.regrets.mean(), objective_size, oracle)

    counts = _count_at_least_as_bad(old_rows, new_rows, new_label, deviations, basis)
    p_values = (counts + 1) / (n + 1)
    return torch.from_numpy(p_values).to(device, result_dtype(reference, new))


def _count_at_least_as_bad(
    old: _ScoredRows, new: _ScoredRows, new_label: np.ndarray, deviations: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Return, for each new row, how many reference rows score at least as high once that row has joined them.

    `deviations` holds each decision minus the reference's mean decision, (K, d). `basis` has orthonormal rows, which
    span the reference's deviations.
    """
    # Each decision adds a unit vector to the basis, or zeros if it lies in its span.
    residuals = deviations - deviations @ basis.T @ basis
    lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
    rounding = _NEGLIGIBLE * np.abs(deviations).max()
    directions = residuals / np.where(lengths > rounding, lengths, np.inf)

    n = len(old.costs)
    along_added_direction = np.einsum("ij,ij->i", new.costs, directions[new_label])
    # A new row's own decision has no regret under it, and is one of n + 1.
    new_scores = _scores(new.regrets * n / (n + 1), new.squared_lengths + along_added_direction**2)
    # Lower the new scores slightly, so that a tie within rounding counts as at least as bad.
    new_scores -= _TIE_TOLERANCE * np.abs(new_scores) + rounding

    order = np.argsort(new_label)
    distinct_labels, starts = np.unique(new_label[order], return_index=True)
    rows_by_decision = np.split(order, starts[1:])

    counts = np.empty(len(new_label))
    chunk_size = max(1, _CHUNK_ENTRIES // n)
    for first in range(0, len(distinct_labels), chunk_size):
        chunk = slice(first, first + chunk_size)
        labels = distinct_labels[chunk]
        regrets = old.regrets + deviations[labels] @ old.costs.T / (n + 1)
        squared_lengths = old.squared_lengths + np.square(directions[labels] @ old.costs.T)
        old_scores = np.sort(_scores(regrets, squared_lengths))  # It has a row of n scores for each decision.
        for rows, sorted_scores in zip(rows_by_decision[chunk], old_scores, strict=True):
            counts[rows] = n - np.searchsorted(sorted_scores, new_scores[rows])
    return counts


def _scores(regrets: np.ndarray, squared_lengths: np.ndarray) -> np.ndarray:
    """Divide each regret by its row's length, and return 0 where that length is negligible."""
    has_length = squared_lengths > _NEGLIGIBLE**2
    return regrets / np.sqrt(np.where(has_length, squared_lengths, np.inf))
