"""A solved problem, in terms of regret: its value, its potentials and their derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.measure import Measure, check_regret
from torch_dfot.problem.reduction import Problem, reduce
from torch_dfot.runtime.kernels import from_numpy, lean_kernel, run_in_chunks, to_numpy
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.dispatch import solve_table
from torch_dfot.solvers.exact.central import central_potentials
from torch_dfot.solvers.plans import Plan, SparsePlan
from torch_dfot.solvers.potentials import source_potentials, target_potentials
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.solution import Solution
from torch_dfot.solvers.table import CostTable


@dataclass(frozen=True)
class Transport:
    """One solved problem."""

    problem: Problem
    oracle: Oracle
    plan: Plan
    eps: float  # The plan's: 0 if exact, infinite if independent.
    f: Tensor
    g: Tensor
    shards: Shards

    @cached_property
    def canonical_g(self) -> Tensor:
        """Collective. The solver's target potentials, made unique where they are not."""
        if isinstance(self.plan, SparsePlan):
            table = self.problem.table
            f = central_potentials(table, self.plan, self.f, self.shards)
            return target_potentials(table, self.problem.grouping.mass, f, 0.0)
        return self.g

    def potentials_at(self, decisions: Tensor) -> Tensor:
        """Collective. The source potential of any signed decisions: what moving mass to each would add to the value."""
        problem = self.problem
        table = CostTable(problem.target_points, problem.grouping.sources_of(decisions, problem.sign))
        return problem.sign * source_potentials(table, problem.target.weights, self.canonical_g, self.eps, self.shards)

    @cached_property
    def source_potentials(self) -> Tensor:
        """Collective. One for each source point."""
        return self.potentials_at(self.problem.grouping.decisions)[self.problem.grouping.index]

    @cached_property
    def target_potentials(self) -> Tensor:
        """Collective. One for each target point."""
        return self.problem.sign * self.canonical_g + self.problem.offset

    @cached_property
    def target_sums(self) -> Tensor:
        """Collective. `Σ_j P[k, j]·y[j]` for each decision k."""
        return self.shards.sum(self.plan.sum_by_source(self.problem.target_points))

    def target_gradient(self) -> Tensor:
        """The derivative of the value in the target points, `Σ_k P[k, j]·(w_k − w*(y[j]))`."""
        grouping, target = self.problem.grouping, self.problem.target
        if isinstance(self.plan, SparsePlan):
            plan = self.plan
            moves = grouping.decisions[plan.source].sub_(target.decisions[target.choice[plan.target]])
            return torch.zeros_like(self.problem.target_points).index_add_(
                0, plan.target, moves.mul_(plan.mass[:, None])
            )
        made = self.plan.sum_by_target(grouping.decisions - grouping.shared)
        return made.addcmul_(target.weights[:, None], grouping.shared - target.chosen())

    def regret(self) -> Tensor:
        """Collective. The expected regret under the plan. It is linear in the targets."""
        return self.shards.sum((self.target_gradient() * self.problem.target_points).sum()[None])[0].clamp(min=0)

    def dual_value(self) -> Tensor:
        """Collective. The objective, from the potentials."""
        problem, mass = self.problem, self.problem.grouping.mass
        own = problem.target.weights @ (problem.sign * self.g + problem.offset)
        return problem.sign * (mass @ self.f.nan_to_num(neginf=0.0)) + self.shards.sum(own[None])[0]


class TransportBatch:
    """Reduces and solves a batch of problems. Indexing gives one `Transport`."""

    def __init__(
        self, problem: Problem, oracle: Oracle, settings: Settings, shards: Shards = ALONE, start: Tensor | None = None
    ) -> None:
        self.problem, self.oracle, self.settings, self.shards = problem, oracle, settings, shards
        shards.require_same(**vars(settings))
        masses = problem.grouping.mass, problem.target.weights
        self.solution: Solution = solve_table(problem.table, *masses, settings, start, shards)
        self._transports: dict[int, Transport] = {}
        self.value = self._checked(self._value())

    @staticmethod
    def between(
        source: Measure, target: Measure, oracle: Oracle, settings: Settings, shards: Shards = ALONE
    ) -> "TransportBatch":
        """Solve from `source` to `target`."""
        return TransportBatch(reduce(source, target, oracle, settings.sign, shards), oracle, settings, shards)

    def __len__(self) -> int:
        return self.solution.f.shape[0]

    def __iter__(self) -> Iterator[Transport]:
        return (self[p] for p in range(len(self)))

    def __getitem__(self, p: int) -> Transport:
        if p not in self._transports:
            solution = self.solution
            solved = solution.plans[p], solution.eps[p], solution.f[p], solution.g[p]
            self._transports[p] = Transport(self.problem[p], self.oracle, *solved, self.shards)
        return self._transports[p]

    def _value(self) -> Tensor:
        plans, problem = self.solution.plans, self.problem
        if not isinstance(plans, SparsePlan):
            return torch.stack([transport.dual_value() for transport in self])
        # From the plan, not the potentials: a pair with one decision then adds exactly nothing.
        return self.shards.sum(_regrets_of(plans, problem))

    def _checked(self, value: Tensor) -> Tensor:
        """A regret below zero is rounding, or else an oracle that does not optimise."""
        if not min(value.tolist()) < 0:
            return value
        for p in (value < 0).nonzero()[:, 0].tolist():
            problem = self.problem[p]
            size = problem.target.weights @ (problem.target_points * problem.target.chosen()).abs().sum(1)
            if self.solution.converged:
                check_regret(value[p].item(), self.shards.total(size.item()), self.oracle)
        return value.clamp(min=0)


class _Matches(NamedTuple):
    """In each problem, entry e decides `made[source[e]]` and faces `costs[j]`, with `j = target[e]`.

    The best decision there is `best[choice[j]]`. All problems share `best`.
    """

    source: np.ndarray
    made: np.ndarray
    target: np.ndarray
    costs: np.ndarray
    choice: np.ndarray
    best: np.ndarray


def _regrets_of(plans: SparsePlan, problem: Problem) -> Tensor:
    """The expected regret under each of a batch of plans."""
    made, faced = problem.grouping.decisions, problem.target
    parts = plans.source, made, plans.target, problem.target_points, faced.choice, faced.decisions
    matches, regrets = _Matches._make(map(to_numpy, parts)), np.empty(plans.mass.shape)
    run_in_chunks(_fill_regrets, regrets.size, made.shape[-1], matches, regrets)
    regrets *= to_numpy(plans.mass)
    return from_numpy(regrets.sum(1), made.device)


@lean_kernel
def _fill_regrets(start: int, stop: int, matches: _Matches, regrets: np.ndarray) -> None:
    source, made, target, costs, choice, best = matches
    p, e = divmod(start, regrets.shape[1])
    for _ in range(start, stop):
        j, total = target[p, e], 0.0
        cost, decision, ideal = costs[p, j], made[p, source[p, e]], best[choice[p, j]]
        for c in range(len(cost)):
            total += cost[c] * (decision[c] - ideal[c])
        regrets[p, e] = total
        p, e = (p, e + 1) if e + 1 < regrets.shape[1] else (p + 1, 0)
