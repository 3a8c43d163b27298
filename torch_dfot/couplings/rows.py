"""The conditional distributions of a reduced plan, for its own sources and for new ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import from_numpy
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.solvers.plans import ROUNDING_MASS, Plan
from torch_dfot.solvers.potentials import vanishing_rows
from torch_dfot.solvers.table import CostTable


@dataclass(frozen=True)
class Rows:
    """The rows of a K×m plan, read as distributions over the targets.

    A source that is new, or has no mass, has no row to read. It gets the limit of the row that it would have if its
    mass tended to zero, which the target potentials determine.
    """

    plan: Plan
    table: CostTable
    mass: Tensor  # The sources' masses, (K,).
    b: Tensor  # The targets' masses, (m,).
    eps: float
    potentials: Callable[[], np.ndarray]  # Returns the target potentials, which only sources without mass need.

    def distributions(self, sources: Tensor) -> Tensor:
        """Return the distribution over the targets, (q, m), for each of the sources (q, d)."""
        has_row, row = self._find_rows(sources)
        weights = self.b.new_empty(len(sources), len(self.b))

        distinct, position = row.unique(return_inverse=True)
        weights[has_row] = self.plan.rows(distinct)[position]
        for targets, block in self._vanishing_rows(sources[~has_row]):
            weights[~has_row, targets] = block.T
        return weights.div_(weights.sum(1, keepdim=True))

    def means(self, sources: Tensor, values: Tensor) -> Tensor:
        """Return `distributions(sources) @ values` for values (m, c), without building that (q, m) matrix."""
        has_row, row = self._find_rows(sources)
        # A last column of ones adds up each source's total weight, by which its other sums are divided.
        values = torch.nn.functional.pad(values.double(), (0, 1), value=1.0)
        sums = values.new_zeros(len(sources), values.shape[1])

        sums[has_row] = self.plan.sum_by_source(values)[row]
        for targets, block in self._vanishing_rows(sources[~has_row]):
            sums[~has_row] += block.T @ values[targets]
        return sums[:, :-1] / sums[:, -1:]

    def _vanishing_rows(self, sources: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield, in blocks of targets, where these sources would send a mass that tends to zero."""
        if len(sources):
            g = from_numpy(self.potentials(), self.b.device)
            yield from vanishing_rows(CostTable(self.table.targets, sources), self.b, g, self.eps)

    def _find_rows(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """Return a mask of the sources that have a row with mass, and those rows."""
        assert self.table.sources is not None
        rows_with_mass = (self.mass > ROUNDING_MASS).nonzero()[:, 0]

        # Label the plan's sources and the given ones together, so that equal vectors get equal labels.
        distinct, label = distinct_rows(torch.cat([self.table.sources[rows_with_mass], sources]))
        plan_labels = label[: len(rows_with_mass)]
        given_labels = label[len(rows_with_mass) :]
        row_of_label = rows_with_mass.new_full((len(distinct),), -1)
        row_of_label.index_copy_(0, plan_labels, rows_with_mass)

        row = row_of_label[given_labels]
        has_row = row >= 0
        return has_row, row[has_row]
