"""Weighted cost vectors, in the form in which menus of decisions are scored on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.vertices import best_among
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.deciding import decide
from torch_dfot.problem.measure import Measure
from torch_dfot.problem.reduction import pair_regrets
from torch_dfot.runtime.arithmetic import sum_rows_by_index
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import label_rows


class Centres(NamedTuple):
    """The centres of k groups: their scenarios, (k, d), and those scenarios' signed decisions, (k, d)."""

    scenarios: np.ndarray
    decisions: np.ndarray

    def take(self, index: np.ndarray | np.intp) -> "Centres":
        return Centres(self.scenarios[index], self.decisions[index])

    def put(self, index: np.ndarray | np.intp, replacements: "Centres") -> None:
        """Overwrite the centres at `index` with the `replacements`, in place."""
        self.scenarios[index] = replacements.scenarios
        self.decisions[index] = replacements.decisions

    def copy(self) -> "Centres":
        return Centres(np.array(self.scenarios), np.array(self.decisions))


def distinct_centres(parts: Sequence[Centres]) -> Centres:
    """Join several sets of centres, and keep only the first centre with each decision."""
    scenarios = np.concatenate([part.scenarios for part in parts])
    decisions = np.concatenate([part.decisions for part in parts])
    first_rows, _ = label_rows(decisions)
    return Centres(scenarios, decisions).take(first_rows)


@dataclass(frozen=True)
class Sample:
    """A `Measure` as float64 arrays on the CPU, with its oracle. All decisions are signed, so lower costs are better.

    Attributes:
        oracle: the decision problem.
        like: an empty tensor. Scenarios are rounded to its dtype, and shown to the oracle on its device.
        points: the cost vectors, (n, d).
        costs: `points` without any huge charge that all decisions pay. Regrets are computed from these.
        weights: the rows' weights, (n,), with total 1.
        decisions: the distinct decisions, (V, d), which need not all be in use.
        choice: the index into `decisions` of each row's best decision, (n,).
        allowed: the only centres that a group may get, or None if it may get any.
    """

    oracle: Oracle
    like: Tensor
    points: np.ndarray
    costs: np.ndarray
    weights: np.ndarray
    decisions: np.ndarray
    choice: np.ndarray
    allowed: Centres | None = None

    @staticmethod
    def of(batch: Measure, oracle: Oracle, dtype: torch.dtype) -> "Sample":
        """Return the sample of a batch of one measure, for scenarios of this `dtype`."""
        measure = batch[0]
        like = torch.zeros(0, dtype=dtype, device=measure.device)
        points = to_numpy(measure.points)
        costs = without_common_charges(measure.points, oracle, measure.decisions, measure.device)
        # As a rule there is no such charge, and then one array serves as both.
        costs = points if costs is measure.points else to_numpy(costs)
        return Sample(oracle, like, points, costs, measure.weights, measure.decisions, measure.choice)

    def __len__(self) -> int:
        return len(self.points)

    def reweighted(self, rows: np.ndarray, weights: np.ndarray) -> "Sample":
        """Return the sample of these rows, with new `weights` that are scaled to total 1."""
        return replace(
            self,
            points=self.points[rows],
            costs=self.costs[rows],
            choice=self.choice[rows],
            weights=weights / weights.sum(),
        )

    def without_weightless(self) -> "Sample":
        if self.weights.all():
            return self
        rows = np.flatnonzero(self.weights)
        return self.reweighted(rows, self.weights[rows])

    def as_tensor(self, array: np.ndarray) -> Tensor:
        """Return the array as a tensor with the dtype and the device of the results."""
        return torch.from_numpy(array).to(self.like)

    def as_centres(self, rows: np.ndarray) -> Centres:
        return Centres(self.points[rows], self.decisions[self.choice[rows]])

    def one_row_per_decision(self) -> Centres:
        _, first_rows = np.unique(self.choice, return_index=True)
        return self.as_centres(first_rows)

    def assign(self, decisions: np.ndarray) -> np.ndarray:
        """Return, for each row, the index of the first of `decisions` that serves it best, (n,)."""
        return to_numpy(best_among(torch.from_numpy(self.costs), torch.from_numpy(decisions)))

    def group_means(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each group's weight, the mean of its `points` and that of its `costs`. An empty group gets zeros."""
        mass = np.bincount(labels, weights=self.weights, minlength=count)
        shares = self.weights / np.where(mass > 0, mass, 1.0)[labels]
        rows = np.arange(len(self))
        mean_points = sum_rows_by_index(labels, shares, self.points, rows, count)
        if self.costs is self.points:
            return mass, mean_points, mean_points
        mean_costs = sum_rows_by_index(labels, shares, self.costs, rows, count)
        return mass, mean_points, mean_costs

    def place_centres(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, Centres]:
        """Return the indices of the groups that have weight, their means of `costs`, and their best centres."""
        mass, mean_points, mean_costs = self.group_means(labels, count)
        active = np.flatnonzero(mass)
        if self.allowed is None:
            # The oracle sees the means in the dtype in which the user will get them.
            decisions = decide(self.oracle, self.as_tensor(mean_points[active]))
            centres = Centres(mean_points[active], to_numpy(decisions))
        else:
            best = best_among(torch.from_numpy(mean_costs[active]), torch.from_numpy(self.allowed.decisions))
            centres = self.allowed.take(to_numpy(best))
        return active, mean_costs[active], centres

    def mean_regret(self, centres: Centres) -> float:
        """Return the mean regret when each row takes the best of the centres' decisions."""
        return float(self.weights @ self.regrets(centres.decisions, self.assign(centres.decisions)))

    def regrets(self, decisions: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the regret of `decisions[labels[j]]` at each row j. It is exactly zero for the row's own decision."""
        return pair_regrets(decisions, labels, self.costs, np.arange(len(self)), self.decisions, self.choice)

    def regrets_of_one(self, decision: np.ndarray) -> np.ndarray:
        """Return the regret of a single decision, (d,), at each row."""
        return self.regrets(decision[None], np.zeros(len(self), np.int64))

    def regret_table(self, decisions: np.ndarray) -> np.ndarray:
        """Return the regret of each of `decisions` at each row, (K, n).

        It is meant for a search: it is quick, but its rounding error is that of whole objectives.
        """
        reference = decisions[0]
        return (decisions - reference) @ self.costs.T + self.regrets_of_one(reference)
