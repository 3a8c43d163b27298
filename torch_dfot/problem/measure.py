"""Checked, weighted cost vectors with their best decisions: all that the oracle is asked for."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import NO_COST_VECTORS, ORACLE_ROUNDING, Decisions, Source, check_log, logged_decisions
from torch_dfot.runtime.distinct import distinct_rows, first_within
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.kernels import copied, to_numpy
from torch_dfot.runtime.pickles import renamed_fields
from torch_dfot.runtime.shards import ALONE, Shards


@renamed_fields(seams="part_starts")
@dataclass(frozen=True)
class Measure:
    """Weighted cost vectors, with or without a leading batch dimension.

    Decisions are signed: a maximising oracle's are negated, so that the best one always minimises
    `points·decision`, and nothing downstream needs the sense.
    """

    points: Tensor  # (n, d), as given, and in the autograd graph
    weights: Tensor  # (n,), float64, with total 1. The graph treats the total as a constant; see `centred`.
    decisions: Tensor  # (V, d), float64, for the whole batch and for all ranks
    choice: Tensor  # (n,), into `decisions`
    part_starts: tuple[int, ...] = ()  # In a mixture, where each later part begins. Each was normalised on its own.
    logged: bool = False  # Whether the decisions were given, and `points` only holds their place.
    names: Names | None = None  # The items', for summaries and plots.
    resolution: float = 0.0  # The oracle's, if it made the decisions.

    def __getitem__(self, problem: int | None) -> "Measure":
        parts = self.points[problem], self.weights[problem], self.decisions, self.choice[problem]
        return Measure(*parts, self.part_starts, self.logged, self.names, self.resolution)

    def cost_vectors(self, purpose: str) -> Tensor:
        """`points`, for a purpose that a log cannot serve."""
        if self.logged:
            raise ValueError(f"{purpose} needs the cost vectors of x, but {NO_COST_VECTORS}")
        return self.points

    def detach(self) -> "Measure":
        """Out of the graph. Its points may still be the caller's array."""
        if not (self.points.requires_grad or self.weights.requires_grad):
            return self
        return self._with(self.points.detach(), self.weights.detach())

    def copy(self) -> "Measure":
        """Out of the graph, and safe from what the caller does to its array later. For a result that is kept."""
        own = self.detach()
        return self._with(copied(own.points), own.weights)

    def _with(self, points: Tensor, weights: Tensor) -> "Measure":
        return Measure(
            points, weights, self.decisions, self.choice, self.part_starts, self.logged, self.names, self.resolution
        )

    def subset(self, rows: np.ndarray) -> "Measure":
        """The measure of some rows of each problem. They must have weight."""
        index = torch.from_numpy(rows).to(self.choice.device)
        weights = self.weights[..., index]
        weights = weights / weights.sum(-1, keepdim=True)
        return replace(self, points=self.points[..., index, :], weights=weights, choice=self.choice[..., index])

    def without_weightless(self) -> "Measure":
        """Only the points with weight, for a batch of one measure."""
        return self if self.weights.all() else self.subset(np.flatnonzero(to_numpy(self.weights[0])))

    def chosen(self) -> Tensor:
        """Each point's signed decision, (n, d)."""
        return self.decisions[self.choice]

    def centred(self, potential: Tensor, shards: Shards) -> Tensor:
        """Turn a derivative in the normalised weights into one that allows for their normalisation."""
        parts = []
        for start, stop in itertools.pairwise((0, *self.part_starts, len(potential))):
            weights, part = self.weights[start:stop], potential[start:stop]
            weighted, total = shards.sum(torch.stack([weights @ part, weights.sum()]))
            parts.append(part - weighted / total)
        return torch.cat(parts)

    def mixed_with(self, other: "Measure") -> "Measure":
        """The equal mixture of two measures. Its decisions may repeat, so it serves as a target only."""
        return Measure(
            torch.cat([self.points, other.points], -2),
            torch.cat([self.weights, other.weights], -1) / 2,
            torch.cat([self.decisions, other.decisions]),
            torch.cat([self.choice, other.choice + len(self.decisions)], -1),
            (self.weights.shape[-1],),
        )


def pooled_decisions(source: Measure, target: Measure) -> tuple[Tensor, Tensor]:
    """The distinct decisions in two batches of one measure each, and the index into them of x's points, then y's."""
    decisions, label = distinct_rows(torch.cat([source.decisions, target.decisions]))
    choice = torch.cat([source.choice[0], target.choice[0] + len(source.decisions)])
    if resolution := max(source.resolution, target.resolution):
        label = first_within(decisions, resolution * decisions.abs().max().item())[label]
    used, label = label[choice].unique(return_inverse=True)
    return decisions[used], label


def best_decisions(oracle: Oracle, points: Tensor) -> tuple[Tensor, Tensor]:
    """Distinct signed decisions (V, d), maybe not all in use, and the index into them of each of `points`."""
    rows = points.detach() if points.ndim == 2 else points.detach().reshape(-1, points.shape[-1])
    if rows.shape[0] == 0:
        return rows.double(), rows.new_zeros(points.shape[:-1], dtype=torch.int64)
    decisions, choice = oracle.distinct_minimizers(oracle.as_costs(oracle.clipped(rows)))
    return oracle.as_costs(decisions), choice if points.ndim == 2 else choice.view(points.shape[:-1])


def decide(oracle: Oracle, points: Tensor) -> Tensor:
    """The signed float64 decision of each of `points`, (..., d)."""
    decisions, choice = best_decisions(oracle, points)
    return decisions[choice]


def decisions_of(oracle: Oracle, x: Source, points: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """As `best_decisions`, where `points` are the checked rows of an `x` that may be a log. `known` are those of y."""
    return logged_decisions(oracle, points, known) if isinstance(x, Decisions) else best_decisions(oracle, points)


def check_regret(regret: float, size: float, oracle: Oracle) -> None:
    """Refuse a mean regret that is below zero by more than the rounding of objectives with terms of this size."""
    if oracle.always_optimal and regret < -ORACLE_ROUNDING * size:
        raise ValueError(
            f"oracle returned decisions that are not optimal, since the regret is {regret:.3g}; "
            f"check its sense, which is {oracle.sense!r}"
        )


def measure_of(oracle: Oracle, points: Tensor, weights: Tensor | None = None, shards: Shards = ALONE) -> Measure:
    """The measure of checked points, as a batch. `weights` may have any positive total."""
    with shards.raising_together():
        decided = best_decisions(oracle, points)
    return _batch_of(points, weights, decided, shards, oracle.decision_resolution)


def measure_of_log(
    oracle: Oracle,
    log: Tensor,
    weights: Tensor | None,
    other: Measure | None,
    shards: Shards,
    names: tuple[str, str] = ("x", "y"),
) -> Measure:
    """The same for checked logged decisions, none of which may beat the oracle's at a point of the `other` side.

    `names` are those of the log and of the other side.
    """
    known = log.new_zeros(0, log.shape[-1]) if other is None else other.decisions
    measure = replace(_batch_of(log, weights, logged_decisions(oracle, log, known), shards), logged=True)
    if other is None or other.logged:
        return measure
    for own, faced in ((measure[p], other[p]) for p in range(len(measure.choice))):
        made, _ = shards.gather(own.decisions[own.choice[own.weights > 0].unique()])
        costs = faced.points[faced.weights > 0]
        best = faced.chosen()[faced.weights > 0]
        with shards.raising_together():
            check_log(oracle, made, costs, best, names)
    return measure


def _batch_of(
    points: Tensor, weights: Tensor | None, decided: tuple[Tensor, Tensor], shards: Shards, resolution: float = 0.0
) -> Measure:
    decisions, choice = shards.pool_rows(*decided)
    if points.ndim == 2:
        points, weights, choice = points.unsqueeze(0), None if weights is None else weights[None], choice.unsqueeze(0)
    return Measure(points, normalised(weights, points, shards), decisions, choice, resolution=resolution)


def normalised(weights: Tensor | None, points: Tensor, shards: Shards = ALONE) -> Tensor:
    """Weights with total 1 over all ranks; equal ones if there are none."""
    if weights is None:
        share = 1 / shards.total(points.shape[-2])
        return torch.full(points.shape[:-1], share, dtype=torch.float64, device=points.device)
    # By the largest first, so that the total can neither overflow nor vanish.
    largest = weights.detach().amax(-1, keepdim=True) if weights.numel() else weights.new_zeros(1)
    weights = weights / shards.max(largest)
    return weights / shards.sum(weights.detach().sum(-1, keepdim=True))
