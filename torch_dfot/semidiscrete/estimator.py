"""Estimate the source potentials from a sample that grows without limit, in bounded memory."""

import copy
import dataclasses
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_dfot.oracles.vertices import best_vertex
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.semidiscrete.curvature import inverse_curvature
from torch_dfot.solvers.entropic.solve import solve_entropic, typical_cost_scale
from torch_dfot.solvers.plans import GibbsPlan
from torch_dfot.solvers.potentials import target_potentials
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.table import CostTable

# An exact plan must split targets that tie, which potentials alone cannot say how to do. So it is an entropic plan at
# this ratio of ε to the cost scale: far below any tolerance, and far above rounding.
_TIE_WIDTH = 1e-9


class Estimator:
    """The source potentials that fit the target points seen so far.

    New points go into a *reservoir*, which keeps each distinct point once, with its count. When the reservoir is full,
    its transport problem is solved and it is emptied. The estimate is the mean of all the reservoirs' potentials,
    weighted by their numbers of draws. A target with few atoms never fills one, so its whole sample is solved at once.

    For a target with a density, `newton` allows a shortcut. Once a reservoir shows how the masses respond to the
    potentials, later points are neither kept nor solved. They only measure the masses' error, for one Newton step.
    With atoms or ties, the masses have no such slope.

    Args:
        sources: the sources of the cost table, (K, d).
        mass: their masses, (K,).
        eps: the strength of the KL term, which is infinite for the independent plan.
        tol: the L1 error in the marginals to which each reservoir is solved.
        capacity: the number of distinct points at which the reservoir is full.
        newton: whether the shortcut may be used.
    """

    def __init__(self, sources: Tensor, mass: Tensor, eps: float, tol: float, capacity: int, newton: bool) -> None:
        self._sources = sources
        self._mass = mass
        self._eps = eps
        self._tol = tol
        self._capacity = capacity
        self._newton = newton
        # The ε at which plans are built. One source has only the independent plan, and 0 later becomes a tie width.
        self._plan_eps = math.inf if len(mass) == 1 else eps

        # The reservoir. Repeats are looked for only as long as some turn up.
        self._points = sources[:0]
        self._counts = mass[:0]
        self._has_atoms = True

        self._closed_sums = mass.new_zeros(2, len(mass))  # The total of `_solve_reservoir` over the full reservoirs.
        self._count = 0  # The number of all draws so far.

        # The estimate, in the two parts that a `GibbsPlan` keeps apart.
        self._base_f = torch.zeros_like(mass)
        self._log_weights = mass.log()
        self._inverse_curvature: Tensor | None = None

    @property
    def takes_newton_steps(self) -> bool:
        return self._inverse_curvature is not None

    @property
    def f(self) -> Tensor:
        if self._eps == 0 or self._plan_eps == math.inf:
            return self._base_f
        return self._base_f + self._eps * (self._log_weights - self._mass.log())

    def g(self, points: Tensor) -> Tensor:
        table = CostTable(points, self._sources)
        return target_potentials(table, self._mass, self.f, self._eps)

    def plan(self, points: Tensor) -> GibbsPlan:
        """Return the plan that the potentials give for any target points, each with a mass of 1."""
        table = CostTable(points, self._sources)
        ones = points.new_ones(len(points))
        return GibbsPlan(table, ones, self._plan_eps, self._base_f, self._log_weights)

    def extended(self, chunks: Iterable[Tensor]) -> "Estimator":
        """Return a new estimator that is fitted to these target points too. This one is left as it is."""
        estimator = copy.copy(self)
        if self.takes_newton_steps:
            estimator._take_newton_step(chunks)
        else:
            estimator._fit_by_solving(chunks)
        return estimator

    def tally(self, points: Tensor) -> Tensor:
        """Return, for each source, the sum of its shares of these points and the sum of their squares, as (2, K)."""
        if self._eps == 0 and self.takes_newton_steps:
            # There are no ties to split, so every share is 0 or 1, and equals its own square.
            best_source = best_vertex(points, self._sources, -self._base_f)
            counts = best_source.bincount(minlength=len(self._mass))
            return counts.double().expand(2, -1)

        sums = torch.zeros_like(self._closed_sums)
        for _, shares in self.plan(points.double()).blocks():
            sums[0] += shares.sum(0)
            sums[1] += shares.square_().sum(0)
        return sums

    # A copy shares its tensors with the original, so the methods below replace tensors, and never change one in place.

    def _take_newton_step(self, chunks: Iterable[Tensor]) -> None:
        """Move the potentials by one Newton step on the masses' error over all draws, which these points update."""
        assert self._inverse_curvature is not None
        # The earlier draws count as balanced, since the potentials were fitted to them.
        shortfall = torch.zeros_like(self._mass)
        for points in chunks:
            received = self.tally(points)[0]
            shortfall += len(points) * self._mass - received
            self._count += len(points)
        self._base_f = self._base_f + self._inverse_curvature @ shortfall / self._count

    def _fit_by_solving(self, chunks: Iterable[Tensor]) -> None:
        """Add these points to the reservoir, average the reservoirs' potentials, and try to start the shortcut."""
        for points in chunks:
            self._add_to_reservoir(points.double())

        sums = self._closed_sums
        has_open_reservoir = len(self._points) > 0
        if has_open_reservoir:
            sums = sums + self._solve_reservoir()
        self._base_f, self._log_weights = sums / self._count

        may_take_shortcut = self._newton and not self._has_atoms and self._plan_eps < math.inf
        if may_take_shortcut and has_open_reservoir:
            b = self._counts / self._counts.sum()
            plan = dataclasses.replace(self.plan(self._points), b=b)
            cost_scale = typical_cost_scale(plan.table, b)
            self._inverse_curvature = inverse_curvature(plan, cost_scale)

    def _add_to_reservoir(self, points: Tensor) -> None:
        """Add points to the reservoir and merge any repeats. If it is then full, solve it and empty it."""
        self._count += len(points)
        counts = torch.cat([self._counts, points.new_ones(len(points))])
        if len(self._points):
            points = torch.cat([self._points, points])
        if self._has_atoms:
            points, label = distinct_rows(points)
            self._has_atoms = len(points) < len(label)
            counts = counts.new_zeros(len(points)).index_add_(0, label, counts)
        self._points = points
        self._counts = counts

        if len(points) >= self._capacity:
            self._closed_sums = self._closed_sums + self._solve_reservoir()
            self._points = self._sources[:0]
            self._counts = self._mass[:0]

    def _solve_reservoir(self) -> Tensor:
        """Solve the reservoir. Return its plan's `base_f` and `log_weights` as (2, K), times its number of draws."""
        table = CostTable(self._points, self._sources)
        draw_count = self._counts.sum()
        b = self._counts / draw_count

        if self._plan_eps == 0:
            # The width is 0 if all sources cost the same, and then any ε gives the same plan.
            tie_width = _TIE_WIDTH * typical_cost_scale(table, b)
            self._plan_eps = tie_width if tie_width != 0 else 1.0
        if self._plan_eps == math.inf:
            mean_costs = table.mean_costs(b)
            f = mean_costs - self._mass @ mean_costs
            return draw_count * torch.stack([f, self._mass.log()])

        solution = solve_entropic(table, self._mass, b, Settings(eps=self._plan_eps, tol=self._tol))
        plan = solution.plan
        if isinstance(plan, GibbsPlan):
            return draw_count * torch.stack([plan.base_f, plan.log_weights])
        # ε was lost in rounding, so the exact solver answered.
        return draw_count * torch.stack([solution.f, self._mass.log()])
