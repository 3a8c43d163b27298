"""The entropic semi-dual at one ε: a concave function of the K source potentials alone.

Write the potentials as `f = base_f + ε·u`, and let `G[j, k] = exp((base_f[k] − C[j, k])/ε)` be the Gibbs matrix. The
plan `P[j, k] ∝ G[j, k]·a[k]·exp(u[k])`, with each target's row scaled to `b[j]`, has the right target marginal for any
u. The objective is `a·u − b·log(G @ (a·exp(u)))`, and its gradient is the error of the source marginal.

Only u changes from step to step, so G can be kept. When u grows large it is moved into `base_f`, and G is rebuilt, so
that nothing overflows. That is the absorption of Schmitzer (2019), Stabilized sparse scaling algorithms for entropy
regularized transport problems.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_dfot.runtime.memory import fits_in_memory
from torch_dfot.runtime.shards import Shards
from torch_dfot.solvers.plans import GibbsBlock, gibbs_blocks
from torch_dfot.solvers.table import CostTable

# The Gibbs matrix is kept if it takes at most 256 MB, or has so few sources that it is not much larger than the input.
# Otherwise each pass computes it again.
_CACHED_ENTRIES = 1 << 25
_CACHED_SOURCES = 32
# One step changes u by at most `LONGEST_STEP`, and u is absorbed once it exceeds `_ABSORB_FROM`. Together they keep |u|
# under 70, so that entries of G that were clamped at exp(LEAST_EXPONENT) stay negligible.
LONGEST_STEP = 30.0
_ABSORB_FROM = 40.0
# A step may lower the objective by this share, about fifty roundings. Near the optimum, that is all that changes.
_OBJECTIVE_ROUNDING = 1e-14


@dataclass
class Budget:
    """The number of passes over the table that are left. All the stages of a solve share one budget."""

    passes: int


class EntropicProblem(NamedTuple):
    """One entropic problem. It holds only this rank's targets, and every source has mass."""

    table: CostTable
    a: Tensor
    b: Tensor
    eps: float
    cost_scale: float  # The typical difference between a target's costs, from `typical_cost_scale`.
    budget: Budget
    shards: Shards


class Iterate(NamedTuple):
    """One value of u, with the semi-dual's objective and the plan's error there."""

    u: Tensor
    objective: float
    marginal: Tensor  # The plan's mass at each source.
    error: float  # The L1 distance between that marginal and `a`.

    def is_no_worse_than(self, other: "Iterate") -> bool:
        rounding = _OBJECTIVE_ROUNDING * (1 + abs(other.objective))
        return self.objective >= other.objective - rounding


class SemiDual:
    """The state of an ascent: the Gibbs matrix and the best iterate, which Newton's method and Sinkhorn's improve."""

    best: Iterate
    base_f: Tensor  # The potentials at which the Gibbs matrix was built.
    gibbs: Tensor | None  # It is None if the matrix is too large to keep.
    sparse_gibbs: Any  # While this SciPy array is set, it stands in for the Gibbs matrix.

    def __init__(self, problem: EntropicProblem, f: Tensor) -> None:
        self.problem = problem
        self.a = problem.a
        self.b = problem.b

        entries = math.prod(problem.table.shape)
        is_small = entries <= _CACHED_ENTRIES or len(self.a) <= _CACHED_SOURCES
        keeps_gibbs = is_small and fits_in_memory(16 * entries, self.b.device)
        self.gibbs = problem.table.new_dense() if keeps_gibbs else None
        self._absorb(f)

    @property
    def f(self) -> Tensor:
        return self.base_f + self.problem.eps * self.best.u

    @property
    def scaling(self) -> Tensor:
        """Return `a·exp(u)` for the best iterate. These factors scale the Gibbs matrix's columns."""
        return self.a * self.best.u.exp()

    def target_potentials(self) -> Tensor:
        """Return each target's potential, which is the soft minimum over k of `C[j, k] − f[k]`."""
        g = torch.empty_like(self.b)
        scaling = self.scaling
        for rows, gibbs, peak in self.blocks():
            g[rows] = -peak - self.problem.eps * (gibbs @ scaling).log()
        return g

    def is_done(self, tol: float) -> bool:
        """Return whether to stop: the error is within `tol`, or is NaN, or the budget is spent."""
        return not self.best.error > tol or self.problem.budget.passes <= 0

    def blocks(self) -> Iterator[GibbsBlock]:
        """Yield the Gibbs matrix, a block of targets at a time. The caller must not change the blocks."""
        table = self.problem.table
        if self.gibbs is None:
            yield from gibbs_blocks(table, self.base_f, self.problem.eps)
        else:
            for rows in table.spans():
                yield GibbsBlock(rows, self.gibbs[rows], self._peak[rows])

    def evaluate(self, u: Tensor) -> Iterate:
        """Collective. Return the iterate at `u`. That takes one pass over the table, and one from the budget."""
        self.problem.budget.passes -= 1
        scaling = self.a * u.exp()

        # The first K sums are the sources' marginal before its scaling, and the last is `b·log(G @ scaling)`. They
        # share one tensor, so that the ranks exchange them at once.
        sums = self.a.new_zeros(len(self.a) + 1)
        if self.sparse_gibbs is not None:
            row_totals = torch.from_numpy(self.sparse_gibbs @ scaling.numpy())
            target_scaling = self.b / row_totals
            sums[:-1] = torch.from_numpy(target_scaling.numpy() @ self.sparse_gibbs)
            sums[-1] = self.b @ row_totals.log()
        else:
            for rows, gibbs, _ in self.blocks():
                b = self.b[rows]
                row_totals = gibbs @ scaling
                sums[:-1].addmv_(gibbs.T, b / row_totals)
                sums[-1] += b @ row_totals.log_()
        sums = self.problem.shards.sum(sums)

        objective = (self.a @ u - sums[-1]).item()
        marginal = scaling * sums[:-1]
        error = (marginal - self.a).abs().sum().item()
        return Iterate(u, objective, marginal, error)

    def sinkhorn_step(self, iterate: Iterate) -> Tensor:
        """Return the change in u that would give each source its mass, if the others stayed as they are."""
        return (self.a / iterate.marginal).log_().clamp_(-LONGEST_STEP, LONGEST_STEP)

    def move_to(self, iterate: Iterate) -> None:
        """Collective. Accept an iterate as the best, and absorb its u if that has grown large."""
        self.best = iterate
        if iterate.u.abs().max() > _ABSORB_FROM:
            self._absorb(self.f)

    def _absorb(self, f: Tensor) -> None:
        """Collective. Make `f` the base potentials, rebuild the Gibbs matrix for them, and start again at u = 0."""
        self.base_f = f
        self.sparse_gibbs = None
        if self.gibbs is not None:
            self._peak = torch.empty_like(self.b)
            for rows, _, peak in gibbs_blocks(self.problem.table, f, self.problem.eps, out=self.gibbs):
                self._peak[rows] = peak
        self.best = self.evaluate(torch.zeros_like(f))
