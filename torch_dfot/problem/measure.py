"""Checked and weighted cost vectors, with their best decisions. Here a call crosses from torch to NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import array_decisions
from torch_dfot.problem.logs import check_log, logged_decisions
from torch_dfot.runtime.arrays import from_numpy, to_numpy, to_numpy_same_dtype
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.shards import ALONE, Shards

# With this many decisions or more, one side's repeats are dropped before its decisions are joined with the other's.
# That only bounds the memory.
_DROP_REPEATS_FROM = 1 << 13


class DeviceMeasure(NamedTuple):
    """The `Measure` of one problem, as tensors on the user's device, for the results that are computed there."""

    points: Tensor
    weights: Tensor
    decisions: Tensor
    choice: Tensor
    logged: bool
    names: Names | None

    def chosen(self) -> Tensor:
        """Return each point's signed decision, (n, d)."""
        return self.decisions[self.choice]


@dataclass
class Measure:
    """Weighted cost vectors and their signed decisions, with or without a leading batch dimension."""

    points: np.ndarray  # (n, d), in float32 or float64 as given. On the CPU it may be the caller's own memory.
    weights: np.ndarray  # (n,), with a total of 1 over all ranks.
    decisions: np.ndarray  # (V, d), for the whole batch and for all ranks. They need not all be in use.
    choice: np.ndarray  # (n,): each point's row in `decisions`.
    device: torch.device  # The points came from this device, so results go back to it.
    logged: bool = False  # If True, the decisions came from a log, and `points` is only a placeholder.
    names: Names | None = None  # The names of the d items, for summaries and plots.

    def __getitem__(self, problem: int | None) -> "Measure":
        """Return one problem of a batch. As in NumPy, the index None adds a batch dimension."""
        return self._with_arrays(self.points[problem], self.weights[problem], self.decisions, self.choice[problem])

    def copy(self, names: Names | None) -> "Measure":
        """Return a measure with these item names and a copy of the points, which the caller can no longer change."""
        return Measure(self.points.copy(), self.weights, self.decisions, self.choice, self.device, self.logged, names)

    def subset(self, rows: np.ndarray) -> "Measure":
        """Return the measure of some `rows` of each problem. Their weights must not all be 0, and are normalised."""
        weights = self.weights.take(rows, -1)
        weights /= weights.sum(-1, keepdims=True)
        return self._with_arrays(self.points.take(rows, -2), weights, self.decisions, self.choice.take(rows, -1))

    def without_weightless(self) -> "Measure":
        """Drop the points whose weight is 0. The measure must be a batch of one."""
        if self.weights.all():
            return self
        return self.subset(np.flatnonzero(self.weights[0]))

    def chosen(self) -> np.ndarray:
        """Return each point's signed decision, (n, d)."""
        return self.decisions.take(self.choice, 0)

    def mixed_with(self, other: "Measure") -> "Measure":
        """Return the equal mixture of this measure and another that shares its decisions."""
        points = np.concatenate([self.points, other.points], -2)
        weights = np.concatenate([self.weights, other.weights], -1) / 2
        choice = np.concatenate([self.choice, other.choice], -1)
        return Measure(points, weights, self.decisions, choice, self.device)

    def on_device(self) -> DeviceMeasure:
        """Return the measure as tensors on the user's device. It must have no batch dimension."""
        return DeviceMeasure(
            points=self.tensor(self.points),
            weights=self.tensor(self.weights),
            decisions=self.tensor(self.decisions),
            choice=self.tensor(self.choice),
            logged=self.logged,
            names=self.names,
        )

    def tensor(self, array: np.ndarray) -> Tensor:
        """Return any array as a tensor on the device that the user's points came from."""
        return from_numpy(array, self.device)

    def _with_arrays(
        self, points: np.ndarray, weights: np.ndarray, decisions: np.ndarray, choice: np.ndarray
    ) -> "Measure":
        return Measure(points, weights, decisions, choice, self.device, self.logged, self.names)


def measure_of(oracle: Oracle, points: Tensor, weights: Tensor | None = None, shards: Shards = ALONE) -> Measure:
    """Ask the oracle for the decisions of checked points, and return their measure, as a batch.

    `weights` may have any positive total. The measure's decisions are distinct, and are the same on all ranks.
    """
    array = to_numpy_same_dtype(points)
    with shards.raising_together():
        decisions, choice = array_decisions(oracle, array.reshape(-1, array.shape[-1]), points.device, points)
    if choice is None:
        decisions, choice = distinct_rows(decisions)

    measure = measure_from(array, weights, decisions, choice, points.device, shards)
    if not shards.all_here:
        (measure,) = with_shared_decisions([measure], shards)
    return measure


def measure_from(
    points: np.ndarray,
    weights: Tensor | None,
    decisions: np.ndarray,
    choice: np.ndarray | None,
    device: torch.device,
    shards: Shards,
) -> Measure:
    """Return the measure of points whose decisions are known, as a batch, with this rank's decisions only.

    Without `choice`, each point has its own row of `decisions`. They may repeat, until `with_shared_decisions` follows.
    """
    if choice is None:
        if len(decisions) >= _DROP_REPEATS_FROM:
            decisions, choice = distinct_rows(decisions)
        else:
            choice = np.arange(len(decisions))
    points, shares, choice = _as_batch(points, weights, choice, shards)
    return Measure(points, shares, decisions, choice, device)


def measure_of_log(
    oracle: Oracle,
    log: Tensor,
    weights: Tensor | None,
    other: Measure | None,
    shards: Shards,
    names: tuple[str, str] = ("x", "y"),
) -> Measure:
    """Return the measure of a checked log of decisions, as a batch.

    `other` is the measure on the other side of the distance, if there is one yet. This raises if a logged decision
    beats the oracle's for one of its points. `names` are what that message calls the log and the other side.
    """
    known = log.new_zeros(0, log.shape[-1]) if other is None else other.tensor(other.decisions)
    decisions, choice = logged_decisions(oracle, log, known)
    rows, shares, batch_choice = _as_batch(to_numpy_same_dtype(log), weights, to_numpy(choice), shards)
    measure = Measure(rows, shares, to_numpy(decisions), batch_choice, log.device, logged=True)
    (measure,) = with_shared_decisions([measure], shards)
    if other is None:
        return measure

    for problem, weights_in_log in enumerate(measure.weights):
        in_use = np.unique(measure.choice[problem, weights_in_log > 0])
        logged, _ = shards.gather(measure.decisions[in_use])
        has_weight = other.weights[problem] > 0
        costs = other.points[problem, has_weight]
        best = other[problem].chosen()[has_weight]
        with shards.raising_together():
            check_log(oracle, measure.tensor(logged), measure.tensor(costs), measure.tensor(best), names)
    return measure


def with_shared_decisions(measures: Sequence[Measure], shards: Shards = ALONE) -> list[Measure]:
    """Return the measures with one array of distinct decisions, which is the same for all of them and on all ranks."""
    joined = np.concatenate([measure.decisions for measure in measures])
    distinct, labels = distinct_rows(joined)
    if not shards.all_here:
        of_all_ranks, local_rows = shards.gather(distinct)
        distinct, global_labels = distinct_rows(of_all_ranks)
        labels = global_labels[local_rows][labels]

    shared = []
    for measure in measures:
        choice = labels.take(measure.choice)
        shared.append(measure._with_arrays(measure.points, measure.weights, distinct, choice))
        labels = labels[len(measure.decisions) :]  # The labels of the next measure's decisions come next.
    return shared


def normalised(weights: Tensor | None, points: Tensor, shards: Shards = ALONE) -> Tensor:
    """Return the weights of `points` with a total of 1 over all ranks, or equal ones if `weights` is None.

    The gradient treats the total as a constant.
    """
    if weights is None:
        count = shards.total(points.shape[-2])
        return points.new_full(points.shape[:-1], 1 / count, dtype=torch.float64)

    # Dividing by the largest weight first keeps the total from overflowing or vanishing.
    largest = weights.detach().amax(-1, keepdim=True) if weights.numel() else weights.new_zeros(1)
    weights = weights / shards.max(largest)
    total = shards.sum(weights.detach().sum(-1, keepdim=True))
    return weights / total


def _as_batch(
    points: np.ndarray, weights: Tensor | None, choice: np.ndarray, shards: Shards
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points (B, n, d), their normalised weights (B, n) and their choices (B, n). B is 1 for one problem."""
    if points.ndim != 3:
        points = points[None]
    shape = points.shape[:-1]
    if weights is None:
        shares = np.full(shape, 1 / shards.total(shape[1]))
    else:
        shares = to_numpy(normalised(weights, weights, shards)).reshape(shape)
    return points, shares, choice.reshape(shape)
