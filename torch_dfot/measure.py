"""Checked, weighted cost vectors with their best decisions: all that the oracle is asked for."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_dfot.checks import ArrayLike, as_points, as_weights, check_same_space
from torch_dfot.distinct import distinct_rows
from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.shards import ALONE, Shards

Cloud = tuple[Tensor, Tensor | None]  # Checked points, and their weights if they have any.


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
    seams: tuple[int, ...] = ()  # Where parts that were normalised on their own meet.

    def __getitem__(self, problem: int | None) -> "Measure":
        return Measure(self.points[problem], self.weights[problem], self.decisions, self.choice[problem], self.seams)

    def detach(self) -> "Measure":
        """Out of the graph, and safe from an optimiser's in-place steps."""
        points = self.points.detach().clone() if self.points.requires_grad else self.points
        return Measure(points, self.weights.detach(), self.decisions, self.choice, self.seams)

    def chosen(self) -> Tensor:
        """Each point's signed decision, (n, d)."""
        return self.decisions[self.choice]

    def centred(self, potential: Tensor, shards: Shards) -> Tensor:
        """Turn a derivative in the normalised weights into one that allows for their normalisation."""
        parts = []
        for start, stop in itertools.pairwise((0, *self.seams, len(potential))):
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
    used, label = label[choice].unique(return_inverse=True)
    return decisions[used], label


def best_decisions(oracle: Oracle, points: Tensor) -> tuple[Tensor, Tensor]:
    """Distinct signed decisions (V, d), maybe not all in use, and the index into them of each of `points`."""
    rows = points.detach().flatten(0, -2)
    if len(rows) == 0:
        return rows.double(), rows.new_zeros(points.shape[:-1], dtype=torch.int64)
    decisions, choice = oracle.distinct_minimizers(oracle.as_costs(rows))
    return oracle.as_costs(decisions), choice.view(points.shape[:-1])


def measure_of(oracle: Oracle, points: Tensor, weights: Tensor | None = None, shards: Shards = ALONE) -> Measure:
    """The measure of checked points, as a batch. `weights` may have any positive total."""
    with shards.raising_together():
        decisions, choice = best_decisions(oracle, points)
    if shards is not ALONE:
        everyone, own = shards.gather(decisions)
        decisions, label = distinct_rows(everyone)
        choice = label[own][choice]
    measure = Measure(points, normalised(weights, points, shards), decisions, choice)
    return measure if points.ndim == 3 else measure[None]


def normalised(weights: Tensor | None, points: Tensor, shards: Shards = ALONE) -> Tensor:
    """Weights with total 1 over all ranks; equal ones if there are none."""
    if weights is None:
        share = 1 / shards.total(points.shape[-2])
        return torch.full(points.shape[:-1], share, dtype=torch.float64, device=points.device)
    # By the largest first, so that the total can neither overflow nor vanish.
    largest = weights.detach().amax(-1, keepdim=True) if weights.numel() else weights.new_zeros(1)
    weights = weights / shards.max(largest)
    return weights / shards.sum(weights.detach().sum(-1, keepdim=True))


def checked_cloud(
    oracle: Oracle,
    points: ArrayLike,
    weights: ArrayLike | None,
    names: tuple[str, str] = ("x", "a"),
    *,
    batched: bool = False,
    empty: bool = False,
) -> Cloud:
    """Check cost vectors against `oracle`, and their weights against them."""
    check_oracle(oracle)
    checked = as_points(points, names[0], batched=batched, empty=empty)
    oracle.check_dim(checked, names[0])
    return checked, None if weights is None else as_weights(weights, names[1], checked, empty=empty)


def checked_clouds(
    oracle: Oracle,
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None,
    b: ArrayLike | None,
    *,
    batched: bool,
    empty: bool = False,
) -> tuple[Cloud, Cloud]:
    """Check the source and the target of a distance."""
    source = checked_cloud(oracle, x, a, batched=batched, empty=empty)
    target = checked_cloud(oracle, y, b, ("y", "b"), batched=batched, empty=empty)
    check_same_space(source[0], target[0])
    if source[0].shape[:-2] != target[0].shape[:-2]:
        shapes = f"{tuple(source[0].shape)} and {tuple(target[0].shape)}"
        raise ValueError(f"x and y must have the same batch size, or none, got shapes {shapes}")
    return source, target


def checked_measures(
    oracle: Oracle,
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None,
    b: ArrayLike | None,
    shards: Shards = ALONE,
    *,
    batched: bool = True,
) -> tuple[Measure, Measure, bool]:
    """Check the arguments of a distance and call the oracle: source, target, and whether they came batched."""
    sharded = shards is not ALONE
    with shards.raising_together():
        source, target = checked_clouds(oracle, x, y, a, b, batched=batched and not sharded, empty=sharded)
    if sharded:
        shards.require_same(d=source[0].shape[-1], sense=oracle.sense)
        source, target = _checked_shard(source, ("x", "a"), shards), _checked_shard(target, ("y", "b"), shards)
    return measure_of(oracle, *source, shards), measure_of(oracle, *target, shards), source[0].ndim == 3


def _checked_shard(cloud: Cloud, names: tuple[str, str], shards: Shards) -> Cloud:
    points, weights = cloud
    if not shards.total(len(points)):
        raise ValueError(f"{names[0]} must hold at least one point on some rank, got none")
    if not shards.total(weights is not None):
        return cloud
    if shards.total(weights is None and len(points) > 0):
        raise ValueError(f"{names[1]} must be given on every rank that holds points of {names[0]}, or on none")
    weights = points.new_zeros(0, dtype=torch.float64) if weights is None else weights
    if not shards.total(bool(weights.any())):
        raise ValueError(f"{names[1]} must have a positive total, got all zeros on every rank")
    return points, weights
