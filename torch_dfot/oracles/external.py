"""The base class of the oracles that call a general solver, one cost vector at a time.

Solvers have absolute tolerances, so each vector is rescaled before it is solved. That is not enough if its entries span
too many orders of magnitude, as when a cost of 1e30 marks a forbidden choice: the ordinary costs would fall below the
tolerances. Such a vector is solved in tiers. Its large entries are clipped to a limit that leaves the small ones
visible. If the decision already puts every clipped variable as far as it can go in its cheap direction, then larger
costs would not change it, and it is optimal. Otherwise the limit rises to the next tier.
"""

import contextlib

import numpy as np

from torch_dfot.oracles.base import IF_NEVER_NEGATIVE, Oracle, Sense, on_arrays
from torch_dfot.oracles.programs.errors import UnboundedError
from torch_dfot.runtime.checks import as_flag
from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.kernels import run_in_chunks

# Solvers have absolute tolerances near 1e-9, so the costs that matter are brought to [1e-3, 1e3]. A vector's largest
# entry is scaled to the top of that range.
LARGEST_COST = 1e3
# This is the ratio of the ends of that range. Costs that span more are solved in tiers, each of this span.
_TIER = 1e6
# A batch that takes less time than this, as a training step's does, shows no progress bar.
_SECONDS_BEFORE_PROGRESS = 2.0
# Rows are solved in blocks of this many, so that a long batch gains from the vertices that its first rows found.
_BLOCK = 1024


class ExternalOracle(Oracle):
    """An oracle that solves each distinct cost vector once, in units that suit its solver, and shows its progress.

    A subclass implements `solve_scaled` and `work`. It sets `thread_safe` if several threads may solve at once.
    """

    thread_safe = False

    def __init__(self, sense: Sense, dim: int | None, progress: bool, nonnegative: bool = False) -> None:
        super().__init__(sense, dim)
        self.progress = progress
        if as_flag(nonnegative, "nonnegative"):  # Otherwise a subclass's own setting stands.
            self.nonnegative = True

    def solve_scaled(self, costs: np.ndarray) -> np.ndarray:
        """Return the minimiser (n, d) of each row of `costs`, which is well scaled. Earlier solves must not matter."""
        raise NotImplementedError

    def work(self, dim: int) -> float:
        """Return a rough estimate of the nanoseconds that one solve takes."""
        raise NotImplementedError

    def widest_span(self, dim: int) -> float:
        """Return the ratio of the largest cost to the smallest, up to which a vector is solved without tiers."""
        return _TIER

    def recall(self, costs: np.ndarray) -> np.ndarray:
        """Return what `solve_scaled` would give, for each row where that is known already, and NaN for the others.

        This method is called before any thread asks for a solve, so it is also the place to build what they share.
        """
        return np.full(costs.shape, np.nan)

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        first, index = label_rows(costs)
        distinct = costs[first]
        decisions = self.recall(distinct[:_BLOCK])
        if len(distinct) > _BLOCK or np.isnan(decisions[:, 0]).any():
            try:
                decisions = self._solve_unknown(distinct, decisions)
            except UnboundedError as error:
                # The advice to clip costs helps only if some of the user's costs were negative.
                if self.nonnegative or self.as_costs(costs).min() >= 0:
                    raise
                raise UnboundedError(f"{error}. {IF_NEVER_NEGATIVE}") from error
        return decisions[index]

    def _solve_unknown(self, costs: np.ndarray, first_block: np.ndarray) -> np.ndarray:
        """Recall what is known in each block of rows, as was done for `first_block`, and solve for the rest."""
        from tqdm import tqdm

        decisions = np.empty(costs.shape)
        bar = tqdm(
            desc=type(self).__name__,
            total=len(costs),
            unit="solve",
            leave=False,
            delay=_SECONDS_BEFORE_PROGRESS,
            disable=not self.progress,
        )

        def solve_span(start: int, stop: int, unknown: np.ndarray) -> None:
            rows = unknown[start:stop]
            decisions[rows] = self._solve_rows(costs[rows])
            bar.update(stop - start)

        with bar:
            for start in range(0, len(costs), _BLOCK):
                block = slice(start, start + _BLOCK)
                recalled = first_block if start == 0 else self.recall(costs[block])
                decisions[block] = recalled

                unknown = start + np.flatnonzero(np.isnan(recalled[:, 0]))
                bar.update(len(recalled) - len(unknown))
                if len(unknown):
                    work = self.work(costs.shape[1])
                    run_in_chunks(solve_span, len(unknown), work, unknown, threaded=self.thread_safe)
        return decisions

    def _solve_rows(self, costs: np.ndarray) -> np.ndarray:
        """Return the decision of each row. A row is rescaled and solved once, unless its entries span too much."""
        largest = np.abs(costs).max(1, keepdims=True)
        scaled = costs / np.where(largest > 0, largest, 1.0) * LARGEST_COST
        fits_one_tier = self._fits_one_tier(costs)

        decisions = np.empty_like(costs)
        decisions[fits_one_tier] = self.solve_scaled(scaled[fits_one_tier])
        for row in np.flatnonzero(~fits_one_tier):
            decisions[row] = self._solve_in_tiers(costs[row])
        return decisions

    def _fits_one_tier(self, costs: np.ndarray) -> np.ndarray:
        sizes = np.abs(costs)
        return sizes.max(1) <= self.widest_span(costs.shape[1]) * sizes.min(1, where=sizes > 0, initial=np.inf)

    def _solve_in_tiers(self, cost: np.ndarray) -> np.ndarray:
        """Clip one vector (d,) to ever higher limits, until that provably does not change its decision."""
        sizes = np.abs(cost)
        limit = _TIER * sizes.min(where=sizes > 0, initial=np.inf)
        while limit < sizes.max():
            with contextlib.suppress(UnboundedError):
                decision = self.solve_scaled(cost[None].clip(-limit, limit) / limit * LARGEST_COST)[0]
                clipped = np.flatnonzero(sizes > limit).tolist()
                if all(decision[i] == self._extreme_value(len(cost), i, np.sign(cost[i])) for i in clipped):
                    return decision
            limit = _TIER * sizes.min(where=sizes > limit, initial=np.inf)
        return self.solve_scaled(cost[None] / sizes.max() * LARGEST_COST)[0]

    def _extreme_value(self, dim: int, variable: int, sign: float) -> float:
        """Return a variable's least feasible value if `sign` is 1, or its greatest if -1. It is NaN if unbounded."""
        key = ("extreme", dim, variable, sign)
        if key not in self.cache:
            cost = sign * np.eye(1, dim, variable)
            try:
                self.cache[key] = self.solve_scaled(cost)[0, variable]
            except UnboundedError:
                self.cache[key] = np.nan
        return self.cache[key]
