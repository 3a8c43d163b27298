"""Stand in for a slow oracle during training, with the best of the decisions that it has given so far.

See Mulamba et al. (2021), Contrastive losses and solution caching for predict-and-optimize.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.vertices import best_among
from torch_dfot.oracles.wrapper import Wrapper
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import label_rows

# A pool holds at most this many numbers. They take 8 MB, and scoring a vector against them takes a quarter of a
# millisecond.
_MOST_ENTRIES = 1 << 20


@dataclass
class Pool:
    """The distinct decisions (K, d) that an oracle has given so far, the latest first.

    An update replaces the array and never changes it in place, so a step can keep the array that it started from.
    """

    decisions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))


class Pooled(Wrapper):
    """The oracle of one training step, which solves only a share of a model's cost vectors.

    `listed_minimizers` solves a random `share` of the vectors, and adds their decisions to the `known` ones, which are
    those that `pool` held when this step first ran. Every vector then gets the best known decision. `minimize` stays
    exact. Call `learn` with the decisions of the step's data first, so that there is always a decision to choose.
    """

    always_optimal = False

    def __init__(self, oracle: Oracle, share: float, pool: Pool, known: np.ndarray) -> None:
        super().__init__(oracle)
        self._share = share
        self._pool = pool
        self._known = known

    def learn(self, decisions: Tensor | np.ndarray) -> None:
        """Add decisions (K, d) that the oracle gave to the known ones, and drop the oldest if there are too many."""
        new = to_numpy(decisions)
        dim = new.shape[1]
        # Activation checkpointing runs a step again after the pool has moved on. That pass must leave the pool alone.
        is_first_pass = self._known is self._pool.decisions

        latest_first = np.concatenate([new, self._known]) if self._known.shape[1] == dim else new
        distinct, _ = label_rows(latest_first)
        capacity = max(len(new), _MOST_ENTRIES // dim)
        self._known = latest_first[distinct[:capacity]]
        if is_first_pass:
            self._pool.decisions = self._known

    def listed_minimizers(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        # The costs give the seed, so that a resumed or a repeated step makes the same choice.
        seed = zlib.crc32(to_numpy(costs).tobytes())
        random = np.random.default_rng(seed)

        # Rounding up or down at random keeps the share right on average.
        count = int(self._share * len(costs) + random.random())
        if count:
            chosen = torch.from_numpy(random.permutation(len(costs))[:count]).to(costs.device)
            self.learn(self.oracle.minimize(costs[chosen]))

        known = torch.from_numpy(self._known).to(costs.device)
        used, index = best_among(costs, known).unique(return_inverse=True)
        return known[used], index
