"""A transport plan between K sources and m targets, in each of the forms that solvers find.

The exact solver returns `Entries`, in NumPy. The subclasses of `Plan` are in torch: `SparsePlan` for an exact plan,
`GibbsPlan` for an entropic one, and `ProductPlan` for the independent one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arithmetic import sum_rows_by_index
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.runtime.devices import CPU, cumulative_sums
from torch_dfot.runtime.randomness import draw_indices, invert_cumulative, uniform
from torch_dfot.solvers.table import CostTable

# Exponents are clamped here, since exp() is slow where it underflows, and so is arithmetic on what it returns there.
# The product of two such entries, 1e-261, is still a normal float64.
LEAST_EXPONENT = -300.0
# A plan's entry, or a source, with no more mass than this counts as empty. It is a few hundred roundings of the
# total mass, 1.
ROUNDING_MASS = 1e-13


class Entries(NamedTuple):
    """An exact plan in NumPy, as a list of entries that is sorted by target.

    For a batch, each array has a row for each problem. Entries without mass pad the end of a row.
    """

    target: np.ndarray
    source: np.ndarray
    mass: np.ndarray

    def problem(self, which: int) -> "Entries":
        """Return one plan of a batch, without its padding."""
        count = np.count_nonzero(self.mass[which])
        return Entries(self.target[which, :count], self.source[which, :count], self.mass[which, :count])


class Plan(ABC):
    """A K×m matrix `P` of masses, in torch. Of its methods, only `entries` may take memory of the order of K·m."""

    @abstractmethod
    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the positive entries, as (source, target, mass)."""

    @abstractmethod
    def sum_by_source(self, values: Tensor) -> Tensor:
        """Return `P @ values`, of shape (K, c), for values of shape (m, c)."""

    @abstractmethod
    def sum_by_target(self, values: Tensor) -> Tensor:
        """Return `Pᵀ @ values`, of shape (m, c), for values of shape (K, c)."""

    @abstractmethod
    def merge_targets(self, label: Tensor, count: int) -> Tensor:
        """Return the dense (K, count) plan in which the targets that share a label are merged into one."""

    @abstractmethod
    def rows(self, sources: Tensor) -> Tensor:
        """Return the dense rows `P[sources]`. The sources must be distinct."""

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Draw `count` independent pairs from the plan, and return their sources and their targets."""


@dataclass(frozen=True)
class SparsePlan(Plan):
    """An exact plan in torch, as a list of entries."""

    source: Tensor
    target: Tensor
    mass: Tensor
    shape: tuple[int, int]

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        has_mass = self.mass > 0
        return self.source[has_mass], self.target[has_mass], self.mass[has_mass]

    def sum_by_source(self, values: Tensor) -> Tensor:
        moved = values.index_select(0, self.target).mul_(self.mass[:, None])
        total = values.new_zeros(self.shape[0], values.shape[1])
        return total.index_add_(0, self.source, moved)

    def sum_by_target(self, values: Tensor) -> Tensor:
        moved = values.index_select(0, self.source).mul_(self.mass[:, None])
        total = values.new_zeros(self.shape[1], values.shape[1])
        return total.index_add_(0, self.target, moved)

    def merge_targets(self, label: Tensor, count: int) -> Tensor:
        flat_index = self.source * count + label[self.target]
        merged = self.mass.new_zeros(self.shape[0] * count)
        merged.index_add_(0, flat_index, self.mass)
        return merged.view(-1, count)

    def rows(self, sources: Tensor) -> Tensor:
        # Find each entry's row in the result, which is −1 if its source was not asked for.
        position = self.source.new_full((self.shape[0],), -1)
        position[sources] = torch.arange(len(sources), device=sources.device)
        row = position[self.source]
        wanted = row >= 0

        dense = self.mass.new_zeros(len(sources), self.shape[1])
        return dense.index_put_((row[wanted], self.target[wanted]), self.mass[wanted], accumulate=True)

    def sample(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        entry = draw_indices(self.mass, count, generator)
        return self.source[entry], self.target[entry]


@dataclass(frozen=True)
class ProductPlan(Plan):
    """The independent plan `a ⊗ b`."""

    a: Tensor
    b: Tensor

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        return _positive_entries(torch.outer(self.a, self.b))

    def sum_by_source(self, values: Tensor) -> Tensor:
        return torch.outer(self.a, self.b @ values)

    def sum_by_target(self, values: Tensor) -> Tensor:
        return torch.outer(self.b, self.a @ values)

    def merge_targets(self, label: Tensor, count: int) -> Tensor:
        merged_b = self.b.new_zeros(count).index_add_(0, label, self.b)
        return torch.outer(self.a, merged_b)

    def rows(self, sources: Tensor) -> Tensor:
        return torch.outer(self.a[sources], self.b)

    def sample(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        source = draw_indices(self.a, count, generator)
        target = draw_indices(self.b, count, generator)
        return source, target


class GibbsBlock(NamedTuple):
    """Some rows of the Gibbs matrix, `exp((f[k] − C[j, k] − peak[j])/eps)`."""

    rows: slice
    gibbs: Tensor
    peak: Tensor  # The largest `f[k] − C[j, k]` in each row. Subtracting it makes the row's largest entry 1.


def gibbs_blocks(table: CostTable, f: Tensor, eps: float, out: Tensor | None = None) -> Iterator[GibbsBlock]:
    """Yield the Gibbs matrix a block at a time. Each block overwrites the last, unless `out` is given to hold all."""
    for rows, block in table.blocks(out):
        torch.sub(f, block, out=block)
        peak = block.amax(1, keepdim=True)
        exponent = block.sub_(peak).div_(eps).clamp_(min=LEAST_EXPONENT)
        yield GibbsBlock(rows, exponent.exp_(), peak[:, 0])


@dataclass(frozen=True)
class GibbsPlan(Plan):
    """An entropic plan, which is not stored but computed from its potentials whenever it is needed.

        P[k, j] = b[j]·softmax_k((base_f[k] − C[j, k])/eps + log_weights[k])

    `base_f` and `log_weights` are kept apart because, at a tiny `eps`, their sum `base_f + eps·log_weights` would round
    the weights away.
    """

    table: CostTable
    b: Tensor
    eps: float
    base_f: Tensor
    log_weights: Tensor

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield `(rows, Pᵀ[rows])` for each block of targets. Each block overwrites the last."""
        scaling = self.log_weights.exp()
        for rows, gibbs, _ in gibbs_blocks(self.table, self.base_f, self.eps):
            gibbs.mul_(scaling)
            target_scaling = self.b[rows] / gibbs.sum(1)
            yield rows, gibbs.mul_(target_scaling[:, None])

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        all_sources = torch.arange(len(self.base_f), device=self.b.device)
        return _positive_entries(self.rows(all_sources))

    def sum_by_source(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(self.base_f), values.shape[1])
        for rows, block in self.blocks():
            total.addmm_(block.T, values[rows])
        return total

    def sum_by_target(self, values: Tensor) -> Tensor:
        total = values.new_empty(len(self.b), values.shape[1])
        for rows, block in self.blocks():
            torch.mm(block, values, out=total[rows])
        return total

    def merge_targets(self, label: Tensor, count: int) -> Tensor:
        merged = self.b.new_zeros(count, len(self.base_f))
        for rows, block in self.blocks():
            merged.index_add_(0, label[rows], block)
        return merged.T

    def rows(self, sources: Tensor) -> Tensor:
        dense = self.b.new_empty(len(sources), len(self.b))
        for rows, block in self.blocks():
            dense[:, rows] = block[:, sources].T
        return dense

    def sample(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        target = draw_indices(self.b, count, generator)
        return self.sources_for(target, generator), target

    def sources_for(self, target: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draw a source for each of the given targets, from the plan's conditional distribution."""
        # With a mass of 1 at every target, each row of a block is a distribution over the sources.
        ones = self.b.new_ones(len(target))
        conditional = GibbsPlan(self.table.with_targets(target), ones, self.eps, self.base_f, self.log_weights)

        source = torch.empty_like(target)
        level = uniform(len(target), self.b.device, generator)
        for rows, block in conditional.blocks():
            cumulative = cumulative_sums(block)
            source[rows] = invert_cumulative(cumulative, level[rows, None])[:, 0]
        return source


def plan_on(device: torch.device, plan: Entries | Plan, shape: tuple[int, int]) -> Plan:
    """Return a plan of shape (K, m) in torch. One that is in NumPy is moved to `device`."""
    if isinstance(plan, Plan):
        return plan
    source = from_numpy(plan.source, device)
    target = from_numpy(plan.target, device)
    mass = from_numpy(plan.mass, device)
    return SparsePlan(source, target, mass, shape)


def sum_by_source(plan: Entries | Plan, values: np.ndarray, count: int, device: torch.device = CPU) -> np.ndarray:
    """Return `P @ values` in NumPy, for a plan with `count` sources. A plan in torch must be on `device`."""
    if isinstance(plan, Plan):
        sums = plan.sum_by_source(from_numpy(values, device))
        return to_numpy(sums)
    return sum_rows_by_index(plan.source, plan.mass, values, plan.target, count)


def _positive_entries(dense: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the positive entries of a dense K×m plan, as (source, target, mass)."""
    source, target = dense.nonzero(as_tuple=True)
    return source, target, dense[source, target]
