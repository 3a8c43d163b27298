"""The reduction: n source points become the K distinct decisions that they lead to.

A point's regret depends on it only through its decision, so this changes no distance (Liu and Liu, Theorem 2).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.kernels import from_numpy, lean_kernel, to_numpy
from torch_dfot.runtime.pickles import renamed_fields
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.plans import ROUNDING_MASS
from torch_dfot.solvers.table import CostTable

# Offsets are computed so many costs at a time: 2 MB, which stays in the CPU's cache.
_BLOCK_ENTRIES = 1 << 18


@dataclass(frozen=True)
class Grouping:
    """Points grouped by decision, with or without a leading batch dimension. Rows without mass pad a batch."""

    decisions: Tensor  # (K, d), signed
    mass: Tensor  # (K,)
    index: Tensor  # (n,): each point's row

    def __getitem__(self, problem: int) -> "Grouping":
        return Grouping(self.decisions[problem], self.mass[problem], self.index[problem])

    @cached_property
    def shared(self) -> Tensor:
        """What all decisions with mass have in common, (1, d), and zero where they differ.

        It is left out of cost tables: it changes no plan, and a huge cost on it would drown the rest.
        """
        decisions, mass = to_numpy(self.decisions), to_numpy(self.mass)
        if mass.all():
            first = decisions[..., :1, :]
            differs = decisions != first
        else:
            first = np.take_along_axis(decisions, mass.argmax(-1)[..., None, None], -2)
            differs = (decisions != first) & (mass > 0)[..., None]
        return from_numpy(np.where(differs.any(-2, keepdims=True), 0.0, first), self.decisions.device)

    def sources_of(self, decisions: Tensor, sign: float) -> Tensor:
        """Any signed decisions, as the sources of a cost table."""
        return decisions - self.shared if sign > 0 else self.shared - decisions

    def offsets(self, target: Measure, points: Tensor) -> Tensor:
        """The part of the regret that such a table leaves out. It depends on the target alone."""
        differences = self.shared - target.decisions
        size = max(1, _BLOCK_ENTRIES // differences.shape[1])
        blocks = zip(points.split(size), target.choice.split(size), strict=True)
        return torch.cat([differences.index_select(0, choice).mul_(block).sum(1) for block, choice in blocks])

    def without_massless(self) -> "Grouping":
        """Only the decisions with mass, for one problem. Points without weight get some other row."""
        live = self.mass > ROUNDING_MASS
        return Grouping(self.decisions[live], self.mass[live], (live.cumsum(0) - 1).clamp(min=0)[self.index])


def group_by_decision(measure: Measure, shards: Shards = ALONE) -> Grouping:
    """Group each problem of a batch, keeping only the decisions that occur in it."""
    choice, weights, batch, count = measure.choice, measure.weights, measure.choice.shape[0], measure.decisions.shape[0]
    key = choice if batch == 1 else choice + count * torch.arange(batch, device=choice.device)[:, None]
    present, index = shards.pool_keys(key, batch * count)
    mass = shards.sum(total_by(index, weights, present.shape[0]))
    if batch == 1:
        return Grouping(measure.decisions.index_select(0, present).unsqueeze(0), mass.unsqueeze(0), index)

    # Pad each problem to the most decisions that any has, by repeating its first with no mass.
    problem = present // count
    sizes = problem.bincount()
    first = sizes.cumsum(0) - sizes
    column = torch.arange(int(sizes.max()), device=choice.device)
    filled = column < sizes[:, None]
    row = first[:, None] + column * filled
    return Grouping(measure.decisions[present[row] % count], mass[row] * filled, index - first[:, None])


@renamed_fields(targets="target_points")
@dataclass(frozen=True)
class Problem:
    """A reduced problem, with or without a leading batch dimension.

    The regret of decision k at target j is `sign·table[j, k] + offset[j]`.
    """

    source: Measure
    grouping: Grouping
    target: Measure
    target_points: Tensor  # `target.points` in float64, less any huge charge that all decisions pay.
    sign: float  # −1 in the robust mode.

    def __getitem__(self, problem: int) -> "Problem":
        parts = self.source[problem], self.grouping[problem], self.target[problem], self.target_points[problem]
        return Problem(*parts, self.sign)

    @cached_property
    def table(self) -> CostTable:
        """What the solver minimises."""
        return CostTable(self.target_points, self.grouping.sources_of(self.grouping.decisions, self.sign))

    @cached_property
    def offset(self) -> Tensor:
        """The part of each target's regret that the table leaves out, (m,). Not for a batch."""
        return self.grouping.offsets(self.target, self.target_points)


def reduce(source: Measure, target: Measure, oracle: Oracle, sign: float, shards: Shards = ALONE) -> Problem:
    """Reduce a batch of problems. The result is outside the autograd graph."""
    source, target = source.detach(), target.detach()
    grouping = group_by_decision(source, shards)
    made = grouping.decisions[grouping.mass > 0] if source.logged else source.decisions
    return Problem(source, grouping, target, without_common_charges(target.points, oracle, made).double(), sign)


def total_by(index: Tensor, weights: Tensor, count: int) -> Tensor:
    """The total of normalised `weights` at each index."""
    # Adding and removing 1 rounds a weight to a multiple of 2⁻⁵², and such multiples add exactly. With the small
    # remainders added apart, a million equal weights still total what they should.
    if weights.requires_grad or not weights.is_cpu:
        index, leading, totals = index.flatten(), (weights.flatten() + 1.0) - 1.0, weights.new_zeros(count)
        return totals.index_add(0, index, leading) + totals.index_add(0, index, weights.flatten() - leading)
    sums = np.zeros((2, count))
    _add_weights(to_numpy(index).ravel(), to_numpy(weights).ravel(), sums)
    return torch.from_numpy(sums[0] + sums[1])


@lean_kernel
def _add_weights(index: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(index)):
        leading = (weights[i] + 1.0) - 1.0
        sums[0, index[i]] += leading
        sums[1, index[i]] += weights[i] - leading
