"""Collect the cost vectors of a validation or test epoch, for `DFEvaluation` to score."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.lightning.metrics import ScenarioScoresMetric
from torch_dfot.lightning.padding import repeat_in, repeated_rows
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_finite
from torch_dfot.runtime.shards import Shards


class Epoch(ScenarioScoresMetric):
    """The cost vectors that one dataloader gives in an epoch.

    A distributed sampler repeats an item on some ranks, to give all equally many, and that item must not count twice.
    So the batch that holds it is held back until the end of the epoch. It is then compared with the first batch of the
    rank that has the original, and added without the repeated rows.
    """

    _y_may_be_log = True

    def __init__(self, oracle: Oracle, loader: Any) -> None:
        super().__init__(oracle)
        self.paired = True
        self._repeat = repeat_in(loader)
        self._first_targets: Tensor | None = None
        # This holds x, y and whether y is a log, for the batch with the repeated item.
        self._held_back: tuple[Tensor, Tensor, bool] | None = None

    def add(self, outputs: Tensor, targets: CostsOrLog, paired: bool, batch: int) -> None:
        """Add the cost vectors of the batch with the number `batch`.

        Paired outputs (..., m, d) with m > 1 are taken as scenarios for their targets (..., d).
        """
        x = self._checked(outputs, "x")
        y = self._checked(array_of(targets), "y")
        is_log = isinstance(targets, Decisions)

        has_scenario_axis = x.ndim == y.ndim + 1 and x.shape[:-2] == y.shape[:-1]
        are_scenarios = paired and has_scenario_axis and x.shape[-2] > 1
        # Merge the leading dimensions, which leaves scenarios (B, m, d), or else rows (n, d).
        x = x.flatten(0, -3) if are_scenarios else x.flatten(0, -2)
        y = y.flatten(0, -2)
        if not paired or are_scenarios or len(x) != len(y):
            self.paired = False

        if self._first_targets is None:
            self._first_targets = y.clone()
        if self._repeat is not None and batch == self._repeat.batch:
            self._held_back = (x.clone(), y.clone(), is_log)
            # An update without rows still counts, so the epoch is scored even if this is its only batch.
            x = x[:0]
            y = y[:0]
        self.update(x, y, is_log)

    def update(self, x: Tensor, y: Tensor, is_log: bool) -> None:  # type: ignore[override]
        self._add_cases(x, Decisions(y) if is_log else y)

    def gathered(self, shards: Shards) -> tuple[Tensor, CostsOrLog, Tensor]:
        """Return x and y from all ranks, and the number of scenarios for each row of y."""
        self._add_held_back(shards)
        with self.sync_context(self.dist_sync_fn):
            x, y, _, _ = self.points()
            return x, y, self._joined("counts").long()

    def _add_held_back(self, shards: Shards) -> None:
        """Add the batch that was held back, without its repeated item."""
        if shards.total(self._held_back is not None) == 0:
            return

        # The original of a repeated item is in another rank's first batch, so all ranks share their first targets.
        first_targets = np.zeros(0) if self._first_targets is None else to_numpy(self._first_targets).ravel()
        all_first_targets, _ = shards.gather(first_targets)
        lengths, _ = shards.gather(np.array([len(first_targets)]))
        if self._repeat is None or self._held_back is None:
            return

        x, y, is_log = self._held_back
        first_targets_by_rank = np.split(all_first_targets, lengths.cumsum())
        original = first_targets_by_rank[self._repeat.origin].reshape(-1, y.shape[1])
        is_repeated = repeated_rows(to_numpy(y), self._repeat.batch_size, original)
        is_kept = torch.from_numpy(~is_repeated)

        if len(x) == len(y):
            x = x[is_kept]
        else:  # The rows of x do not correspond to those of y, so x keeps the same share of its rows.
            kept_count = len(x) * int(is_kept.sum()) // max(len(y), 1)
            x = x[:kept_count]
        self.update(x, y[is_kept], is_log)

    def _checked(self, costs: ArrayLike, name: str) -> Tensor:
        """Return finite cost vectors (..., d) that fit the oracle, with their columns in the epoch's order."""
        tensor = as_finite(costs, name).detach()
        tensor = self._order.arranged(tensor, costs, name)
        tensor = torch.atleast_2d(tensor)
        # This comes before any flattening, so that a message about a batch of images can name their shape.
        self.oracle.check_dim(tensor, name)
        return tensor
