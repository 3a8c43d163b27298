"""The conditional laws of a reduced plan, for its own sources and for new ones."""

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
    """A plan's rows as probabilities. A source without mass gets the limit of its row as the mass vanishes."""

    plan: Plan
    table: CostTable
    mass: Tensor
    b: Tensor
    eps: float
    potentials: Callable[[], np.ndarray]  # The targets'. Only sources without mass need them.

    def laws(self, sources: Tensor) -> Tensor:
        """The law over the targets of each source, (q, m)."""
        known, row, new = self._locate(sources)
        laws = self.b.new_empty(len(sources), len(self.b))
        distinct, repeat = row.unique(return_inverse=True)
        laws[known] = self.plan.rows(distinct)[repeat]
        if not known.all():
            for rows, block in self._vanishing_rows(new):
                laws[~known, rows] = block.T
        return laws.div_(laws.sum(1, keepdim=True))

    def means(self, sources: Tensor, values: Tensor) -> Tensor:
        """`laws(sources) @ values`, without that matrix."""
        known, row, new = self._locate(sources)
        values = torch.nn.functional.pad(values.double(), (0, 1), value=1.0)
        sums = values.new_zeros(len(sources), values.shape[1])
        sums[known] = self.plan.sum_by_source(values)[row]
        if not known.all():
            for rows, block in self._vanishing_rows(new):
                sums[~known] += block.T @ values[rows]
        return sums[:, :-1] / sums[:, -1:]

    def _vanishing_rows(self, table: CostTable) -> Iterator[tuple[slice, Tensor]]:
        return vanishing_rows(table, self.b, from_numpy(self.potentials(), self.b.device), self.eps)

    def _locate(self, sources: Tensor) -> tuple[Tensor, Tensor, CostTable]:
        """Which sources the plan has a row for, those rows, and the table of the others."""
        assert self.table.sources is not None
        live = (self.mass > ROUNDING_MASS).nonzero()[:, 0]
        distinct, label = distinct_rows(torch.cat([self.table.sources[live], sources]))
        row = live.new_full((len(distinct),), -1).index_copy_(0, label[: len(live)], live)[label[len(live) :]]
        return row >= 0, row[row >= 0], CostTable(self.table.targets, sources[row < 0])
