"""What the oracles that call a general solver, one cost vector at a time, have in common."""

import numpy as np
import torch
from torch import Tensor

from torch_dfot.distinct import label_rows
from torch_dfot.kernels import run_in_chunks, to_numpy
from torch_dfot.oracles.base import Oracle, Sense

# Solvers have absolute tolerances near 1e-9, so the costs that matter are brought to [1e-3, 1e3].
_LARGEST_COST = 1e3
_TIER = 1e6
_SECONDS_BEFORE_PROGRESS = 2.0


class UnboundedError(ValueError):
    """A cost vector has no best decision."""


class ExternalOracle(Oracle):
    """Solves each distinct cost vector once, in units that suit the solver, and shows progress."""

    def __init__(self, sense: Sense, dim: int | None, progress: bool) -> None:
        super().__init__(sense, dim)
        self.progress = progress

    def solve_one(self, cost: np.ndarray) -> np.ndarray:
        """The minimiser of one well-scaled cost vector, whatever was solved before."""
        raise NotImplementedError

    def parallel_work(self, dim: int) -> float:
        """The nanoseconds that `solve_one` takes, roughly, or 0 if it must stay on the calling thread."""
        return 0.0

    def minimize(self, costs: Tensor) -> Tensor:
        from tqdm import tqdm

        rows = to_numpy(costs)
        first, index = label_rows(rows)
        decisions = np.empty((len(first), rows.shape[1]))

        def solve_span(start: int, stop: int) -> None:
            for position in range(start, stop):
                decisions[position] = self._solve_in_tiers(rows[first[position]])
                bar.update()

        with tqdm(
            desc=type(self).__name__,
            total=len(first),
            unit="solve",
            leave=False,
            delay=_SECONDS_BEFORE_PROGRESS,
            disable=not self.progress,
        ) as bar:
            run_in_chunks(solve_span, len(first), self.parallel_work(rows.shape[1]))
        return torch.from_numpy(decisions[index]).to(costs.device)

    def _solve_in_tiers(self, cost: np.ndarray) -> np.ndarray:
        """Clip costs that would drown the others, such as those of forbidden choices.

        The answer stands if every clipped variable is already as far as it can go in its cheap direction.
        """
        size, limit = np.abs(cost), 0.0
        largest = size.max()
        while (limit := _TIER * size.min(where=size > limit, initial=np.inf)) < largest:
            try:
                decision = self.solve_one(cost.clip(-limit, limit) / limit * _LARGEST_COST)
            except UnboundedError:
                continue
            clipped = np.flatnonzero(size > limit).tolist()
            if all(decision[c] == self._extreme(len(cost), c, np.sign(cost[c])) for c in clipped):
                return decision
        return self.solve_one(cost / (largest or 1.0) * _LARGEST_COST)

    def _extreme(self, dim: int, variable: int, sign: float) -> float:
        if (key := ("extreme", dim, variable, sign)) not in self.cache:
            try:
                self.cache[key] = self.solve_one(sign * np.eye(1, dim, variable)[0])[variable]
            except UnboundedError:
                self.cache[key] = np.nan
        return self.cache[key]
