"""A solved transport problem in terms of regret: its value, its dual potentials and its derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import check_regret
from torch_dfot.problem.measure import Measure
from torch_dfot.problem.reduction import Problem, pair_regrets, reduce
from torch_dfot.runtime.arithmetic import dot, sum_rows_by_index
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.dispatch import solve_table
from torch_dfot.solvers.exact.central import central_potentials
from torch_dfot.solvers.exact.scan import least_costs
from torch_dfot.solvers.plans import Entries, Plan, sum_by_source
from torch_dfot.solvers.potentials import source_potentials
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.solution import Solution


@dataclass
class Transport:
    """One reduced problem and its solution.

    `f` and `g` are the solver's potentials, which belong to its cost table. `source_potentials` and `target_potentials`
    are those of the regret, with one entry for each of the user's points.
    """

    problem: Problem
    oracle: Oracle
    plan: Entries | Plan
    eps: float  # The ε that the plan is optimal for: 0 if it is exact, and infinite if it is independent.
    f: np.ndarray  # (K,), one for each distinct decision of x.
    g: np.ndarray  # (m,), one for each target.
    shards: Shards

    @property
    def entries(self) -> Entries:
        """The plan as a list of entries. Only an exact plan has this form."""
        assert isinstance(self.plan, Entries)
        return self.plan

    @property
    def device(self) -> torch.device:
        """The device on which the problem was solved, which is the CPU for an exact plan."""
        return CPU if isinstance(self.plan, Entries) else self.problem.target.device

    @cached_property
    def canonical_g(self) -> np.ndarray:
        """Collective. The solver's target potentials (m,), or a central choice where many are optimal.

        Only an exact plan can have many, and then the solver's own choice among them is arbitrary.
        """
        if not isinstance(self.plan, Entries):
            return self.g
        table = self.problem.table()
        central_f = central_potentials(table, self.plan, self.f, self.shards)
        return least_costs(table, central_f)

    def potentials_at(self, decisions: np.ndarray) -> np.ndarray:
        """Collective. Return the source potential of each of the signed `decisions`, which need not be those of x.

        A decision's potential is the rate at which moving mass to it would raise the value.
        """
        device = self.device
        table = self.problem.table(decisions).on(device)
        b = from_numpy(self.problem.target.weights, device)
        g = from_numpy(self.canonical_g, device)
        f = source_potentials(table, b, g, self.eps, self.shards)
        return self.problem.sign * to_numpy(f)

    @cached_property
    def source_potentials(self) -> np.ndarray:
        """Collective. The dual potential of each source point (n,), which is that of its decision."""
        grouping = self.problem.grouping
        return self.potentials_at(grouping.decisions)[grouping.index]

    @cached_property
    def target_potentials(self) -> np.ndarray:
        """Collective. The dual potential of each target point (m,), with the regret that the table leaves out."""
        return self.problem.sign * self.canonical_g + self.problem.offset

    def target_sums(self) -> np.ndarray:
        """Collective. Return `Σ_j P[k, j]·y[j]` for each decision k, (K, d), where P is the plan."""
        local_sums = sum_by_source(self.plan, self.problem.target_points, len(self.f), self.device)
        return self.shards.sum(local_sums)

    def target_gradient(self) -> np.ndarray:
        """Return the derivative of the value in each target point, `Σ_k P[k, j]·(w_k − w*(y[j]))`, (m, d)."""
        grouping = self.problem.grouping
        target = self.problem.target
        plan = self.plan
        if isinstance(plan, Entries):
            differences = grouping.decisions.take(plan.source, 0)
            differences -= target.decisions.take(target.choice[plan.target], 0)
            return sum_rows_by_index(plan.target, plan.mass, differences, np.arange(len(differences)), len(self.g))

        # The part that all decisions share stays out of the sum, so that it cancels exactly against `w*(y[j])`.
        varying_parts = target.tensor(grouping.decisions - grouping.shared)
        received = to_numpy(plan.sum_by_target(varying_parts))
        return received + target.weights[:, None] * (grouping.shared - target.chosen())

    def regret(self) -> float:
        """Collective. Return the expected regret under the plan, without any KL term."""
        # For a fixed plan and fixed decisions, the regret is linear in the targets.
        local_regret = np.einsum("jd,jd", self.target_gradient(), self.problem.target_points)
        return max(self.shards.total(local_regret), 0.0)


@dataclass
class TransportBatch:
    """A batch of reduced problems and their solution. Indexing gives one `Transport`."""

    problem: Problem
    oracle: Oracle
    settings: Settings
    solution: Solution
    shards: Shards

    @staticmethod
    def between(
        source: Measure, target: Measure, oracle: Oracle, settings: Settings, shards: Shards = ALONE
    ) -> "TransportBatch":
        """Reduce the problems from `source` to `target`, and solve them."""
        problem = reduce(source, target, oracle, settings.sign, shards)
        return TransportBatch.solve(problem, oracle, settings, shards)

    @staticmethod
    def solve(
        problem: Problem, oracle: Oracle, settings: Settings, shards: Shards = ALONE, start: np.ndarray | None = None
    ) -> "TransportBatch":
        """Solve a batch of reduced problems. An entropic solve begins at the source potentials `start`, if given."""
        shards.require_same(**vars(settings))
        a = problem.grouping.mass
        b = problem.target.weights
        solution = solve_table(problem.table(), a, b, settings, start, shards, problem.target.device)
        return TransportBatch(problem, oracle, settings, solution, shards)

    def __iter__(self) -> Iterator[Transport]:
        return (self[p] for p in range(len(self.solution.plans)))

    def __getitem__(self, p: int) -> Transport:
        solution = self.solution
        return Transport(
            self.problem[p], self.oracle, solution.plans[p], solution.eps[p], solution.f[p], solution.g[p], self.shards
        )

    def values(self) -> list[float]:
        """Collective. Return the objective of each problem, which includes any KL term and is never negative."""
        plans = self.solution.plans
        exact_plans = [plan for plan in plans if isinstance(plan, Entries)]
        with np.errstate(all="ignore"):  # The caller checks the result for an overflow.
            if len(plans) > 1 and len(exact_plans) == len(plans):
                values = _batch_regrets(exact_plans, self.problem)
            else:
                values = [self._value(p, plan) for p, plan in enumerate(plans)]

        for p, value in enumerate(values):
            if value < 0 and self.solution.converged:  # Unless rounding explains this, the oracle is wrong.
                problem = self.problem[p]
                sizes = np.abs(problem.target_points * problem.target.chosen()).sum(1)
                mean_size = self.shards.total(dot(problem.target.weights, sizes))
                check_regret(value, mean_size, self.oracle)
        return [0.0 if value < 0 else value for value in values]

    def _value(self, p: int, plan: Entries | Plan) -> float:
        """Collective. Return the objective of problem `p`, whose plan is given."""
        grouping = self.problem.grouping
        target = self.problem.target
        if isinstance(plan, Entries):
            # A sum over the plan, unlike one over the potentials, gets exactly 0 from a pair that has one decision.
            decisions = grouping.decisions[p]
            costs = self.problem.target_points[p]
            regrets = pair_regrets(decisions, plan.source, costs, plan.target, target.decisions, target.choice[p])
            return self.shards.total(dot(plan.mass, regrets))

        f = np.nan_to_num(self.solution.f[p], neginf=0.0)  # A decision without mass has the potential −∞.
        g = self[p].target_potentials
        source_part = self.problem.sign * dot(grouping.mass[p], f)
        target_part = self.shards.total(dot(target.weights[p], g))
        return source_part + target_part


def _batch_regrets(plans: list[Entries], problem: Problem) -> list[float]:
    """Return the expected regret under each exact plan of a batch, in one pass over them all."""
    _, k, d = problem.grouping.decisions.shape
    m = problem.target_points.shape[1]

    # The problems are laid end to end, so each entry's indices are shifted past those of the earlier problems.
    problem_of_entry = np.arange(len(plans)).repeat([len(plan.mass) for plan in plans])
    source = np.concatenate([plan.source for plan in plans]) + problem_of_entry * k
    target = np.concatenate([plan.target for plan in plans]) + problem_of_entry * m
    mass = np.concatenate([plan.mass for plan in plans])
    decisions = problem.grouping.decisions.reshape(-1, d)
    costs = problem.target_points.reshape(-1, d)

    regrets = pair_regrets(decisions, source, costs, target, problem.target.decisions, problem.target.choice.ravel())
    return np.bincount(problem_of_entry, mass * regrets, len(plans)).tolist()
