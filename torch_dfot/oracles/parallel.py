"""An oracle that solves in worker processes."""

import multiprocessing
import os
import time

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.wrapper import Wrapper
from torch_dfot.runtime.arrays import as_stored, to_numpy
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.workers import Workers, cores_for_this_rank

# More parts of a batch even out slow solves, but each costs a hand-over of a few milliseconds. So a part is given
# about so many seconds of work, and a worker at most so many parts.
_SECONDS_PER_PART = 0.08
_MOST_PARTS_PER_WORKER = 16


class Parallel(Wrapper):
    """Gives the decisions of `oracle`, in the same order, from several processes.

    It is for solvers that hold Python's lock, such as `Function` and `PyEPO`. The other oracles use torch's threads.

    The workers start at the first call and stay until the oracle or the program ends. Each has a copy of `oracle` as
    it was then, with any lambda or closure, and solves on the CPU. `load_state_dict` gives them the new problem. Their
    errors and warnings reach the caller. If one dies, the call raises `RuntimeError`, and the next starts new ones.

    Args:
        oracle: the decision problem. To spare repeated solves, put `Cached` around the `Parallel`.
        workers: the number of processes. By default it is that of the cores, divided among this machine's ranks.

    Examples:
        >>> from torch_dfot import oracles
        >>> Parallel(oracles.Function(lambda costs: costs < 0), workers=2)([[1.0, -2.0], [-3.0, 4.0]])
        tensor([[0., 1.],
                [1., 0.]])
    """

    def __init__(self, oracle: Oracle, workers: int | None = None) -> None:
        super().__init__(oracle)
        self.workers = None if workers is None else as_count(workers, "workers")
        self._seconds_per_row = _SECONDS_PER_PART  # That of the last call, with all workers busy.

    def minimize(self, costs: Tensor) -> Tensor:
        if multiprocessing.current_process().daemon:
            warn("Parallel solves on one core here, since a daemon such as a DataLoader's worker can start no process")
            return self.oracle.minimize(costs)
        workers = self._running_workers()
        first, index = label_rows(to_numpy(costs))
        distinct = as_stored(costs)[first]
        expected_seconds = self._seconds_per_row * len(distinct)
        parts_per_worker = min(1 + int(expected_seconds / _SECONDS_PER_PART), _MOST_PARTS_PER_WORKER)
        parts = np.array_split(distinct, min(len(distinct), parts_per_worker * workers.count))
        start = time.perf_counter()
        decisions = np.concatenate(workers.map(_minimize, parts))
        self._seconds_per_row = (time.perf_counter() - start) / len(distinct)
        return torch.from_numpy(decisions[index]).to(costs.device)

    def extra_repr(self) -> str:
        return f"workers={self.workers}"

    def _running_workers(self) -> Workers:
        # The cache is emptied when the problem changes, which ends the workers. A forked child needs its own.
        count = self.workers or cores_for_this_rank()
        key = ("workers", id(self.oracle), count, os.getpid())
        if key not in self.cache:
            self.cache.setdefault(key, Workers(self.oracle, count, f"the {type(self.oracle).__name__} oracle"))
        return self.cache[key]


def _minimize(oracle: Oracle, costs: np.ndarray) -> np.ndarray:
    return to_numpy(oracle.minimize(torch.from_numpy(costs)))
