"""An oracle that remembers its answers."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.wrapper import Wrapper
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import as_number
from torch_dfot.runtime.distinct import as_bytes, label_rows
from torch_dfot.runtime.segmented_cache import SegmentedCache


class Cached(Wrapper):
    """Wraps an oracle and remembers its decisions, so that a cost vector is solved only once across calls.

    The problem, and the coordinates of cost vectors and decisions, are those of `oracle`:

        Cached(oracle)(c) = oracle(c)

    A vector is recognised only if all its digits match, so the cache changes no answer. When the cache is full, it
    first drops the vectors that it saw only once, such as a model's outputs. Those that it saw again, such as the
    training data, stay longer.

    Threads may share the cache, and each worker process has its own. Copies and pickles start with an empty cache, and
    `load_state_dict` empties it. A call raises whatever `oracle` raises.

    Args:
        oracle: the decision problem. If you change a tensor of it, or an argument of a built-in oracle, the cache is
            emptied. It cannot see any other change, such as one to a variable that a `Function` reads.
        megabytes: the most memory that the cache may take. A vector takes about `16·d + 300` bytes.

    Raises:
        ValueError: if `oracle` is not an `Oracle`, or `megabytes` is not a positive, finite number.

    Examples:
        >>> from torch_dfot import oracles
        >>> def solver(costs):
        ...     print("vectors to solve:", len(costs))
        ...     return costs < 0
        >>> oracle = Cached(oracles.Function(solver))
        >>> first = oracle([[1.0, -2.0], [3.0, 4.0]])
        vectors to solve: 2
        >>> second = oracle([[3.0, 4.0], [-5.0, 6.0]])
        vectors to solve: 1

    See Also:
        - `oracles.Parallel`: spreads the solves over several processes.
    """

    def __init__(self, oracle: Oracle, megabytes: float = 256.0) -> None:
        super().__init__(oracle)
        self.megabytes = as_number(megabytes, "megabytes", strict=True)

    def minimize(self, costs: Tensor) -> Tensor:
        store = self.cache.setdefault(("answers", self.megabytes), SegmentedCache(1e6 * self.megabytes))
        rows = to_numpy(costs)
        dim = rows.shape[1]
        first, index = label_rows(rows)
        keys = as_bytes(rows[first] + 0.0)  # Adding zero turns -0.0 into 0.0, so that both have one key.

        # Each answer is the bytes of a decision, or None for a vector that is not in the cache.
        answers = store.get_all(keys)
        is_new = np.array([answer is None for answer in answers])
        cached_bytes = b"".join([answer for answer in answers if answer is not None])
        decisions = np.empty((len(keys), dim))
        decisions[~is_new] = np.frombuffer(cached_bytes).reshape(-1, dim)

        if is_new.any():
            new_rows = torch.from_numpy(first[is_new]).to(costs.device)
            decisions[is_new] = to_numpy(self.oracle.minimize(costs[new_rows]))
            new_keys = itertools.compress(keys, is_new.tolist())
            store.put_all(zip(new_keys, as_bytes(decisions[is_new]), strict=True))
        return torch.from_numpy(decisions[index]).to(costs.device)

    def extra_repr(self) -> str:
        return f"megabytes={self.megabytes:g}"
