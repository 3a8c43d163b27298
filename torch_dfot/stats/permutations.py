"""A permutation test on decisions: reassign them to the two samples at random, and see how unusual the data are.

Every statistic depends only on how often each decision falls to y. So a permutation is drawn as a vector of counts,
and needs no solve. No single statistic sees every kind of change, so several are combined: each is turned into a
p-value by its rank among the permutations, and the harmonic mean of those is ranked in turn. The observed data are
treated as one more permutation throughout, which keeps the combined test exact.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.memory import require_memory
from torch_dfot.stats.guide import guess_from_costs
from torch_dfot.stats.mmd import pooled_decisions

# Permutations are drawn in chunks of about this many counts, which take 32 MB.
_CHUNK_ENTRIES = 1 << 22
# Second moments are compared along this many principal axes of the decisions. More would drown a change in noise.
_AXES = 12
# The axes are found from about this many distinct decisions. Any axes would keep the test exact.
_DECISIONS_FOR_AXES = 1000
# At most this share of the test's level goes to the guess from the costs. The rest guards against its being wrong.
_SHARE_OF_GUESS = 0.75
# Statistics within this share of each other count as equal but for rounding.
_TIE_TOLERANCE = 1e-9


class Permutations:
    """Statistics of the change from x to y, in the observed data and in `count` random permutations of them.

    Each array of statistics has `count + 1` rows, of which row 0 is the observed one.

    Attributes:
        decisions: the distinct signed decisions of both samples, (K, d).
        label: the index into `decisions` of each point of x, and then of each point of y, (n + m,).
        change: each decision's observed share of y minus its share of x, (K,).
        item_errors: the standard error that each item's change has if the distributions are the same, (d,).
    """

    def __init__(self, source: Measure, target: Measure, oracle: Oracle, block: int, count: int, seed: int) -> None:
        self.decisions, self.label = pooled_decisions(source, target, oracle)
        self._n = source.choice.shape[1]
        self._m = target.choice.shape[1]
        self._pooled_counts = np.bincount(self.label)
        observed_counts = np.bincount(self.label[self._n :], minlength=len(self.decisions))
        self.change = self._change_in_shares(observed_counts)

        # Subtracting one decision leaves exact zeros for the items that never vary.
        decisions = self.decisions - self.decisions[0]
        bytes_per_permutation = 8 * (3 * decisions.shape[1] + 16)
        require_memory(count * bytes_per_permutation, f"a test with {count:,} permutations", "use fewer")

        # A log has no costs to guess from. In blocks, a season moves costs and counts together, so the guess would not
        # be independent of the counts.
        guess = None
        if block == 1 and not source.logged:
            guess = guess_from_costs(to_numpy(source.points[0]), to_numpy(target.points[0]), self.label, decisions)
        self._guess_share = 0.0 if guess is None else _SHARE_OF_GUESS * guess.belief

        products = _products_along_principal_axes(decisions, self._pooled_counts)
        chunks = defaultdict(list)
        for counts in itertools.chain([observed_counts[None]], self._permuted_counts(block, count, seed)):
            change = self._change_in_shares(counts)
            chunks["counts"].append((change**2 / self._pooled_counts).sum(1))
            chunks["top decision"].append(self._decision_scores(change).max(1))
            chunks["moments"].append(np.square(change @ products).sum(1))
            chunks["item changes"].append(change @ decisions)
            if guess is not None:
                chunks["guess"].append(change @ guess.gains)
        item_changes = np.concatenate(chunks.pop("item changes"))
        self._statistics = {name: np.concatenate(parts) for name, parts in chunks.items()}

        unit = np.abs(item_changes).max() or 1.0
        self.item_errors = np.sqrt(np.square(item_changes).mean(0))
        self._statistics["mean"] = np.square(item_changes / unit).sum(1)
        item_scores = np.abs(item_changes) / np.where(self.item_errors > 0, self.item_errors, 1.0)
        self._statistics["top item"] = item_scores.max(1)

    def p_value(self) -> float:
        """Return the p-value of the hypothesis that both samples have the same distribution of decisions."""
        # The larger this sum of reciprocals is, the smaller is the harmonic mean of the p-values.
        combined = np.zeros(len(self._statistics["counts"]))
        for name in ("counts", "top decision", "mean", "top item", "moments"):
            combined += 1 / _p_values(self._statistics[name])

        share = self._guess_share
        if share > 0:
            combined = (1 - share) / _p_values(combined) + share / _p_values(self._statistics["guess"])
        return float(_p_values(combined)[0])

    def significant_decisions(self, alpha: float) -> np.ndarray:
        """Return a mask, (K,), of the decisions whose share changed, with a chance `alpha` of any if none did."""
        return self._decision_scores(self.change) > _significance_threshold(self._statistics["top decision"], alpha)

    def item_threshold(self, alpha: float) -> float:
        """Return how many standard errors some item's change exceeds with a chance `alpha`, if nothing changed.

        Using the largest score in each permutation allows for the number of items (Westfall and Young, 1993).
        """
        return _significance_threshold(self._statistics["top item"], alpha)

    def _decision_scores(self, change: np.ndarray) -> np.ndarray:
        """Return the size of the change in each decision's share, in standard errors up to a common factor."""
        other_counts = np.maximum(self._n + self._m - self._pooled_counts, 1)
        return np.abs(change) / np.sqrt(self._pooled_counts * other_counts)

    def _change_in_shares(self, y_counts: np.ndarray) -> np.ndarray:
        x_counts = self._pooled_counts - y_counts
        return y_counts / self._m - x_counts / self._n

    def _permuted_counts(self, block: int, count: int, seed: int) -> Iterator[np.ndarray]:
        """Yield how often y holds each decision, for a chunk of permutations at a time, (any, K).

        Whole blocks are permuted. The rows after a sample's last whole block stay in their sample.
        """
        random = np.random.default_rng(seed)
        decision_count = len(self.decisions)
        x_whole = self.label[: self._n // block * block]
        y_whole, y_rest = np.split(self.label[self._n :], [self._m // block * block])
        blocks = np.concatenate([x_whole, y_whole]).reshape(-1, block)
        rest_counts = np.bincount(y_rest, minlength=decision_count)

        def permuted_block_counts() -> np.ndarray:
            chosen = random.choice(len(blocks), self._m // block, replace=False)
            return rest_counts + np.bincount(blocks[chosen].ravel(), minlength=decision_count)

        chunk_size = _CHUNK_ENTRIES // decision_count + 1
        for first in range(0, count, chunk_size):
            size = min(chunk_size, count - first)
            if block == 1:
                yield random.multivariate_hypergeometric(self._pooled_counts, self._m, size)
            else:
                yield np.array([permuted_block_counts() for _ in range(size)])


def _products_along_principal_axes(decisions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the pairwise products of each decision's coordinates on the leading principal axes, (K, axes²)."""
    unit = np.abs(decisions).max() or 1.0
    centred = (decisions - np.average(decisions, axis=0, weights=counts)) / unit

    # Thin the decisions in an order that ignores which sample they came from: by count, then by a fixed projection.
    projection = centred @ np.cos(np.arange(centred.shape[1]))
    order = np.lexsort((projection, -counts))
    stride = math.ceil(len(order) / _DECISIONS_FOR_AXES)
    kept = order[::stride]
    _, _, axes = np.linalg.svd(centred[kept] * np.sqrt(counts[kept, None]), full_matrices=False)

    coordinates = centred @ axes[:_AXES].T
    products = coordinates[:, :, None] * coordinates[:, None]
    return products.reshape(len(decisions), -1)


def _p_values(statistics: np.ndarray) -> np.ndarray:
    """Return, for each of `statistics`, the share of them that is at least as large."""
    rounding = _TIE_TOLERANCE * np.abs(statistics) + _TIE_TOLERANCE**2 * np.abs(statistics).max()
    smaller_counts = np.searchsorted(np.sort(statistics), statistics - rounding)
    return (len(statistics) - smaller_counts) / len(statistics)


def _significance_threshold(statistics: np.ndarray, alpha: float) -> float:
    """Return the value above which a statistic has a p-value of at most `alpha` among `statistics`."""
    allowed_above = int(alpha * len(statistics) * (1 + _TIE_TOLERANCE))
    if allowed_above >= len(statistics):
        return 0.0
    largest_insignificant = np.sort(statistics)[-allowed_above - 1]
    return float(largest_insignificant * (1 + _TIE_TOLERANCE))
