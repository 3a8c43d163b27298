"""The matrix of distances among many data sets."""

import itertools
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_samples
from torch_dfot.problem.measure import Measure, with_shared_decisions
from torch_dfot.problem.symmetry import SYMMETRIES, Symmetry
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, check_choice, finite_result, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.solvers.settings import Mode, Settings
from torch_dfot.stats.blocks import checked_block
from torch_dfot.stats.floor import FEWEST_BLOCKS, excess_over, solved_splits
from torch_dfot.stats.reliability import warn_if_dependent


@entry_point
def pairwise_distances(
    datasets: Sequence[ArrayLike],
    oracle: Oracle,
    weights: Sequence[ArrayLike | None] | None = None,
    mode: Mode = "optimistic",
    eps: float = 0.0,
    *,
    symmetry: Symmetry | None = "sum",
    subtract_floor: bool = False,
    block: int | None = None,
    progress: bool = False,
) -> Tensor:
    """Return the matrix of DF distances among S data sets, with one call of the oracle for each set.

    Let W(s, t) be the DF distance from set s to set t: the mean regret of the decisions of s under the costs of t. Let
    u be the equal mixture of the two sets. Entry (s, t) of the matrix is then

        W(s, t) + W(t, s)          with symmetry="sum"
        (W(s, u) + W(t, u)) / 2    with symmetry="js"
        W(s, t)                    with symmetry=None

    Entries are in the units of the objective, and a small one means that two sets can share their decisions. With the
    defaults the matrix is symmetric and has a zero diagonal, as scikit-learn's `metric="precomputed"` expects. The
    other modes, and `eps > 0`, put a set at a positive distance from itself.

    The distance between two samples has a finite-sample bias, which we call the *floor*. It makes small sets look far
    from everything, unless `subtract_floor` is set.

    Args:
        datasets: S arrays of cost vectors, each (any, d).
        oracle: the decision problem.
        weights: for each set, the non-negative weights of its rows, or None for equal ones.
        mode: how decisions and costs are paired: "optimistic" for the least regret, "robust" for the most, or
            "independent" for at random.
        eps: the strength ε of the KL term, which draws the pairing towards the independent one. With 0 there is none.
        symmetry: "sum", "js" or None, which chooses among the formulas above.
        subtract_floor: whether to subtract the floor from each W, and to take zero if the result is negative. The floor
            is estimated from random splits of the sets, which takes about ten times as long. Weights are then sampling
            weights, not counts.
        block: with `subtract_floor` and rows in time order, how many consecutive rows stay together in every split.
        progress: whether to show a progress bar.

    Returns:
        The distances, (S, S), without a gradient.

    Raises:
        ValueError: if there are no sets, if one is empty or not finite, if the shapes do not fit each other or the
            oracle, or if a weight or a setting is out of range. Also if `block` is given without `subtract_floor`, or
            if `subtract_floor` is combined with a mode other than "optimistic", with "js", or with a set of fewer than
            two rows or blocks.

    Examples:
        >>> from torch_dfot import oracles
        >>> datasets = [[[0.0, 1.0]], [[3.0, 0.0]]]
        >>> pairwise_distances(datasets, oracles.TopK(1, "min"), symmetry=None)
        tensor([[0., 3.],
                [1., 0.]])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 2, for the distances.

    See Also:
        - `stats.compare`: a full report on one pair, and how the floor is estimated.
        - `cluster_samples`: groups the data sets without computing all pairs.
    """
    from tqdm import tqdm

    settings = Settings(mode, eps)
    check_choice(symmetry, "symmetry", SYMMETRIES)
    if subtract_floor and (mode != "optimistic" or symmetry == "js"):
        raise ValueError(
            f'subtract_floor needs mode="optimistic" and a symmetry other than "js", got {mode!r} and {symmetry!r}'
        )
    if block is not None and not subtract_floor:
        raise ValueError("block has an effect only with subtract_floor=True")
    measures = checked_samples(oracle, datasets, weights, ("datasets", "weights"))
    if subtract_floor:
        measures = [measure.without_weightless() for measure in measures]
        samples = {f"datasets[{s}]": measure for s, measure in enumerate(measures)}
        sizes = {name: measure.choice.shape[1] for name, measure in samples.items()}
        block_length = checked_block(block, sizes, FEWEST_BLOCKS)
        if block is None:
            warn_if_dependent(samples)

    def distance(source: Measure, target: Measure) -> float:
        value = TransportBatch.between(source, target, oracle, settings).values()[0]
        if not subtract_floor:
            return value
        splits = solved_splits(source, target, oracle, settings, block_length, seed=0)
        return max(excess_over(splits, value), 0.0)

    count = len(measures)
    if symmetry is None:
        pairs = list(itertools.product(range(count), repeat=2))
    else:
        pairs = list(itertools.combinations_with_replacement(range(count), 2))
    is_exact_optimistic = settings == Settings()
    diagonal_is_zero = subtract_floor or is_exact_optimistic

    matrix = np.zeros((count, count))
    for s, t in tqdm(pairs, desc="pairs", disable=not progress):
        if s == t and diagonal_is_zero:
            continue
        pair = [measures[s], measures[t]]
        if symmetry == "js":
            pair = with_shared_decisions(pair)  # Their mixture needs one array of decisions.
        for term in SYMMETRIES[symmetry]:
            source, target = term.measures(pair)
            matrix[s, t] += term.factor * distance(source, target)

    if symmetry is not None:
        matrix = matrix + np.triu(matrix, 1).T
    return finite_result(matrix, result_dtype(*datasets), measures[0].device)
