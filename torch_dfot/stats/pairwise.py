"""Distances among many data sets."""

import itertools
from collections.abc import Sequence

from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import check_observed, checked_cloud, column_order
from torch_dfot.problem.measure import Measure, measure_of
from torch_dfot.problem.symmetry import SYMMETRIES, Symmetry, symmetrised
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, check_choice, finite_result, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.solvers.settings import Mode, Settings


@entry_point
def pairwise_distances(
    datasets: Sequence[ArrayLike],
    oracle: Oracle,
    weights: Sequence[ArrayLike | None] | None = None,
    mode: Mode = "optimistic",
    eps: float = 0.0,
    *,
    symmetry: Symmetry | None = "sum",
    progress: bool = False,
) -> Tensor:
    """The (S, S) matrix of DF distances among S data sets, with one call of the oracle for each.

    With the defaults it is symmetric and has a zero diagonal, as scikit-learn's `metric="precomputed"`
    expects. The other modes, and `eps > 0`, put a set at a positive distance from itself.

    Args:
        datasets: S arrays of shape (any, d).
        oracle: the decision problem.
        weights: weights, or None, for each set.
        mode: "optimistic", "robust" or "independent".
        eps: the strength of the KL term.
        symmetry: as in `DFLoss`. With None, entry (s, t) is the distance from set s to set t.
        progress: whether to show a progress bar.

    Example:
        >>> from torch_dfot import oracles
        >>> pairwise_distances([[[0.0, 1.0]], [[3.0, 0.0]]], oracles.TopK(1, "min"), symmetry=None)
        tensor([[0., 3.],
                [1., 0.]])
    """
    from tqdm import tqdm

    settings, count = Settings(mode, eps), len(datasets)
    check_choice(symmetry, "symmetry", SYMMETRIES)
    weights = [None] * count if weights is None else weights
    if count == 0 or len(weights) != count:
        raise ValueError(f"datasets must not be empty, and weights must match it, got {count} and {len(weights)}")
    order = column_order(oracle)
    clouds = [
        checked_cloud(oracle, datasets[s], weights[s], (f"datasets[{s}]", f"weights[{s}]"), order=order)
        for s in range(count)
    ]
    if len(dims := {points.shape[1] for points, _ in clouds}) > 1:
        raise ValueError(f"datasets must all have the same d, got {sorted(dims)}")
    for s, (points, own_weights) in enumerate(clouds):
        check_observed(oracle, points, f"datasets[{s}]", own_weights)
    measures = [measure_of(oracle, *cloud).detach() for cloud in clouds]

    def distance(source: Measure, target: Measure) -> Tensor:
        return TransportBatch.between(source, target, oracle, settings).value[0]

    matrix = measures[0].weights.new_zeros(count, count)
    pairs = [(s, t) for s, t in itertools.product(range(count), repeat=2) if symmetry is None or s <= t]
    for s, t in tqdm(pairs, desc="pairs", disable=not progress):
        if s != t or settings != Settings():
            matrix[s, t] = symmetrised(distance, measures[s], measures[t], symmetry)
    return finite_result(matrix if symmetry is None else matrix + matrix.triu(1).T, result_dtype(*datasets))
