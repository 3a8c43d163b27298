"""The best weights of given decisions in a barycentre: a linear program (Anderes, Borgwardt and Miller, 2016)."""

from collections.abc import Sequence

import numpy as np

from torch_dfot.summaries.sample import Sample

# With up to so many pairs of a decision and a row, HiGHS takes about a second.
MOST_PAIRS = 20_000
# A smaller weight is within HiGHS's tolerances of zero.
_NEGLIGIBLE = 1e-9


def best_weights(decisions: np.ndarray, samples: Sequence[Sample], shares: np.ndarray) -> np.ndarray | None:
    """A proposal, or None if HiGHS has none. There is a plan to each sample, and all have the weights as row sums."""
    from scipy import optimize, sparse

    count = len(decisions)
    regrets = np.concatenate([s * own.regret_table(decisions).ravel() for s, own in zip(shares, samples, strict=True)])
    columns = sparse.block_diag([sparse.kron(np.ones((1, count)), sparse.eye_array(len(own))) for own in samples])
    rows = sparse.block_diag([sparse.kron(sparse.eye_array(count), np.ones((1, len(own)))) for own in samples])
    matrix = sparse.block_array([[columns, None], [rows, -sparse.vstack([sparse.eye_array(count)] * len(samples))]])
    totals = np.concatenate([*(own.weights for own in samples), np.zeros(rows.shape[0])])
    found = optimize.linprog(np.r_[regrets / (regrets.max() or 1.0), np.zeros(count)], A_eq=matrix, b_eq=totals)
    return np.where(found.x[-count:] > _NEGLIGIBLE, found.x[-count:], 0.0) if found.success else None
