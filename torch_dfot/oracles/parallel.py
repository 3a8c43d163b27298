"""An oracle that solves in worker processes."""

import multiprocessing
import os
import time

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.wrapper import Wrapper
from torch_dfot.runtime.arrays import to_numpy, to_numpy_same_dtype
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.workers import Workers, cores_for_this_rank

# A batch is split into parts for the workers. More parts even out slow solves, but handing one over takes a few
# milliseconds. So each part gets about this many seconds of work.
_SECONDS_PER_PART = 0.08
# However slow the solves are, a batch has at most this many parts for each worker.
_MOST_PARTS_PER_WORKER = 16


class Parallel(Wrapper):
    """Wraps an oracle, and spreads the cost vectors of each batch over several processes.

    The problem, the coordinates of cost vectors and decisions, and the order of the rows are those of `oracle`:

        Parallel(oracle)(c) = oracle(c)

    It is meant for solvers that hold Python's global interpreter lock, as those in `Function` and `PyEPO` do. The
    other oracles already use torch's threads.

    The workers start at the first call, which takes a few seconds, and stay until the oracle is deleted or the program
    ends. Each has a copy of `oracle` as it was at that call, with any lambda or closure, and solves on the CPU. They
    start again after any change that would empty a `Cached`. Their errors and warnings reach the caller, and Ctrl-C
    stops them. Their `unproven` counts stay with them. A script needs no `if __name__ == "__main__"` for them.

    Args:
        oracle: the decision problem.
        workers: the number of processes. Each rank has its own, and by default this machine's ranks share its cores.

    Raises:
        ValueError: if `oracle` is not an `Oracle`, or `workers` is not a positive integer. A call raises it if
            `oracle` cannot be pickled for the workers.
        RuntimeError: from a call during which a worker dies. The next call starts new workers.

    Examples:
        >>> from torch_dfot import oracles
        >>> oracle = Parallel(oracles.Function(lambda costs: costs < 0), workers=2)
        >>> oracle([[1.0, -2.0], [-3.0, 4.0]])
        tensor([[0., 1.],
                [1., 0.]])

    See Also:
        - `oracles.Cached`: spares repeated solves. Put it around the `Parallel`, and not inside.
    """

    def __init__(self, oracle: Oracle, workers: int | None = None) -> None:
        super().__init__(oracle)
        self.workers = None if workers is None else as_count(workers, "workers")
        # Each call measures this with all workers busy, and the next call sizes its parts by it.
        self._seconds_per_row = _SECONDS_PER_PART

    def minimize(self, costs: Tensor) -> Tensor:
        if multiprocessing.current_process().daemon:
            warn("Parallel solves on one core here, since a daemon such as a DataLoader's worker can start no process")
            return self.oracle.minimize(costs)

        # The workers live in the cache, so a change to the problem ends them. A forked child needs its own.
        count = self.workers or cores_for_this_rank()
        key = ("workers", id(self.oracle), count, os.getpid())
        workers = self.cache.get(key)
        if workers is None:
            workers = Workers(self.oracle, count, f"the {type(self.oracle).__name__} oracle")
            workers = self.cache.setdefault(key, workers)  # Another thread may have stored its workers meanwhile.

        first, index = label_rows(to_numpy(costs))
        distinct = to_numpy_same_dtype(costs)[first]
        expected_seconds = self._seconds_per_row * len(distinct)
        parts_per_worker = min(1 + int(expected_seconds / _SECONDS_PER_PART), _MOST_PARTS_PER_WORKER)
        parts = np.array_split(distinct, min(len(distinct), parts_per_worker * count))

        start = time.perf_counter()
        decisions = np.concatenate(workers.map(_minimize, parts))
        self._seconds_per_row = (time.perf_counter() - start) / len(distinct)
        return torch.from_numpy(decisions[index]).to(costs.device)

    def extra_repr(self) -> str:
        return f"workers={self.workers}"


def _minimize(oracle: Oracle, costs: np.ndarray) -> np.ndarray:
    """Solve one part of a batch. This runs in a worker, with the worker's copy of the oracle."""
    return to_numpy(oracle.minimize(torch.from_numpy(costs)))
