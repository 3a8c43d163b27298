"""Find the best weights of given decisions in a barycentre, by a linear program (Anderes, Borgwardt and Miller, 2016).

The variables are a transport plan from the K decisions to each sample, and then the K weights. Each plan's column sums
must be its sample's weights, and the row sums of every plan must be the K weights.
"""

from collections.abc import Sequence

import numpy as np

from torch_dfot.summaries.sample import Sample

# The program is solved only for up to this many pairs of a decision and a row, for which HiGHS takes about a second.
_MOST_PAIRS = 20_000
# A smaller weight is within HiGHS's tolerances of zero.
_NEGLIGIBLE = 1e-9


def best_weights(decisions: np.ndarray, samples: Sequence[Sample], shares: np.ndarray) -> np.ndarray | None:
    """Return the decisions' weights, (K,), with the least mean regret over the samples, which count by their `shares`.

    It is None if the program is too large, or HiGHS fails. The answer is not certified, so treat it as a proposal.
    """
    count = len(decisions)
    if count * sum(len(sample) for sample in samples) > _MOST_PAIRS:
        return None

    from scipy import optimize, sparse

    regret_tables = []
    column_sum_blocks = []
    row_sum_blocks = []
    for share, sample in zip(shares, samples, strict=True):
        regret_tables.append(share * sample.regret_table(decisions).ravel())
        column_sum_blocks.append(sparse.kron(np.ones((1, count)), sparse.eye_array(len(sample))))
        row_sum_blocks.append(sparse.kron(sparse.eye_array(count), np.ones((1, len(sample)))))

    regrets = np.concatenate(regret_tables)
    unit = regrets.max() or 1.0
    objective = np.concatenate([regrets / unit, np.zeros(count)])

    column_sums = sparse.block_diag(column_sum_blocks)
    row_sums = sparse.block_diag(row_sum_blocks)
    repeated_weights = sparse.vstack([sparse.eye_array(count)] * len(samples))
    constraints = sparse.block_array([[column_sums, None], [row_sums, -repeated_weights]])
    sample_weights = np.concatenate([sample.weights for sample in samples])
    right_side = np.concatenate([sample_weights, np.zeros(row_sums.shape[0])])

    solution = optimize.linprog(objective, A_eq=constraints, b_eq=right_side)
    if not solution.success:
        return None
    weights = solution.x[-count:]
    return np.where(weights > _NEGLIGIBLE, weights, 0.0)
