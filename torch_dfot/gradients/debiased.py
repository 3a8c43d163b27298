"""A gradient whose expectation is zero when the model's law is the target's, at any batch size.

Two samples of one law are at a positive distance, the floor, and a model can get below it by shrinking towards
compromise decisions. So the model's points are split into folds, and each fold is transported twice: to some data,
and to as many of the model's own points from another fold, its peers. A point moves towards its data partner's
decision, and away from its peer's. If the laws agree, data and peers are interchangeable and the two moves cancel.

Subtracting transport to independent draws of the model is the idea of the minibatch energy distance (Salimans,
Zhang, Radford and Metaxas, 2018). Only decisions that are already known are used, so the oracle is not called.
"""

import dataclasses
import itertools
import math
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.gradients.frame import Frame
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.arithmetic import ratio
from torch_dfot.runtime.kernels import to_numpy
from torch_dfot.solvers.dispatch import solve_table
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.table import CostTable

# A fold is about as large as the data, within these limits. Smaller ones cost more in calls than in solving. The
# upper limit keeps the time linear in the batch's size.
_SMALLEST_FOLD, _LARGEST_FOLD = 32, 256
# So many folds are solved in one call: enough to share its overhead, in a few MB of tables.
_FOLDS_PER_CALL = 4
# The next three were chosen on the study's first five tasks, with small and flexible samplers.
# The weight of the reverse regret in matching. Near 0, small samplers get stuck; at 1, flexible ones fit less well.
_REVERSE_WEIGHT = 0.3
# A pull towards zero below this share of a fold's variety is mostly noise, and the push against it fades out. At
# 0.04 the push spoils a flexible sampler's close fit; at 0.15 it comes too late for small ones.
_SLIGHT_PULL = 0.1
# The most by which the push exceeds the pull, in the same units. With no limit, an untrained model's noise grows.
_LARGEST_SURPLUS = 0.1


class _Sample(NamedTuple):
    """The points with weight, from all ranks, on the coordinates that some decision varies."""

    row: np.ndarray  # Each one's position among all ranks' points.
    points: np.ndarray
    spread: np.ndarray
    decisions: np.ndarray  # Signed.
    weights: np.ndarray

    def take(self, index: np.ndarray) -> "_Sample":
        return _Sample(*(part.take(index, 0) for part in self))

    def effective_size(self) -> int:
        """How many equally weighted draws would give as precise a mean."""
        relative = self.weights / self.weights.max()
        return round(relative.sum() ** 2 / np.square(relative).sum())

    def draw(self, count: int, phase: float) -> "_Sample":
        """Points at even steps along the weights, from `phase` in [0, 1). Each then counts the same."""
        cumulative = self.weights.cumsum()
        return self.take(np.searchsorted(cumulative, (np.arange(count) + phase) / count * cumulative[-1]))


class _Match(NamedTuple):
    """A fold, and the two sets of targets that it is transported to."""

    fold: _Sample
    data: _Sample
    peers: _Sample


def debiased(frame: Frame, settings: Settings) -> np.ndarray:
    """`w*(data partner) − w*(peer)` for each source point, times its weight. It needs no change of units."""
    model, own = _gathered(frame, frame.problem.source, frame.problem.source.points, frame.source_spreads)
    data, _ = _gathered(frame, frame.problem.target, frame.problem.target_points, frame.target_spreads)
    if len(model.row) < 2:
        raise ValueError(
            'gradient="debiased" compares the points of x with each other, so x must hold at least 2 with weight, '
            f"got {len(model.row)}; use larger batches, and drop a last batch of one"
        )
    # Seeded by the decisions, so that the gradient is a function of the batch and of nothing else.
    random = np.random.default_rng([zlib.crc32(side.decisions.tobytes()) for side in (model, data)])
    data, data_size = data.take(random.permutation(len(data.row))), data.effective_size()
    fold_count = max(2, math.ceil(len(model.row) / np.clip(data_size, _SMALLEST_FOLD, _LARGEST_FOLD)))
    folds = [model.take(index) for index in np.array_split(random.permutation(len(model.row)), fold_count)]

    eps = frame.transport.eps and frame.transport.eps / frame.mean_target_spread
    settings = dataclasses.replace(settings, eps=eps, backend="native")
    varying, phase = np.zeros((own.stop - own.start, model.points.shape[1])), random.random()
    matches = []
    for number, fold in enumerate(folds):
        peers = folds[number - 1]
        # The floor falls with the number of targets, so it cancels only if data and peers are equally many.
        count = min(data_size, peers.effective_size())
        matches.append(_Match(fold, data.draw(count, (number + phase) / fold_count), peers.draw(count, phase)))
    for together in _batches(matches):
        for (fold, _, _), (data_partners, peer_partners) in zip(together, _partners(together, settings), strict=True):
            moves = fold.weights[:, None] * _without_collapse(fold, data_partners - peer_partners)
            here = (own.start <= fold.row) & (fold.row < own.stop)
            varying[fold.row[here] - own.start] = moves[here]
    gradient = np.zeros((len(varying), len(frame.varies)))
    gradient[:, frame.varies] = varying
    return gradient


def _batches(matches: list[_Match]) -> Iterator[list[_Match]]:
    """Runs of matches whose tables have one shape, so that one call solves them."""
    for _, run in itertools.groupby(matches, lambda match: (len(match.fold.row), len(match.data.row))):
        while together := list(itertools.islice(run, _FOLDS_PER_CALL)):
            yield together


def _gathered(frame: Frame, measure: Measure, own_points: Tensor, spreads: np.ndarray) -> tuple[_Sample, slice]:
    """In order of spread, so that neither the rows' order nor their sharding matters; and this rank's rows."""
    shards = frame.transport.shards
    own_parts = to_numpy(own_points).compress(frame.varies, 1), spreads, to_numpy(measure.choice)
    weights, own = shards.gather(to_numpy(measure.weights))
    points, spread, choice = (shards.gather(part)[0] for part in own_parts)
    row = np.flatnonzero(weights)
    row = row[np.argsort(spread[row], kind="stable")]
    decisions = to_numpy(measure.decisions).compress(frame.varies, 1) + 0.0  # Adding zero removes any -0.0.
    return _Sample(row, points.take(row, 0), spread[row], decisions.take(choice[row], 0), weights[row]), own


def _partners(matches: list[_Match], settings: Settings) -> np.ndarray:
    """The mean decision that each point of a fold is sent to, among the data and among its peers: (folds, 2, n, d).

    The cost is the regret, plus a little of the reverse one: that of facing the point with the target's decision.
    This breaks ties among the points of one decision, so that those nearest to another are the ones sent there.
    Targets have spread 1, as a model need not learn the data's scale.
    """
    (n, d), count = matches[0].fold.points.shape, len(matches[0].data.row)
    sources, faced = np.empty((len(matches), 2, n, 2 * d)), np.empty((len(matches), 2, count, 2 * d))
    for number, (fold, *sides) in enumerate(matches):
        origin = fold.decisions[0]
        sources[number, ..., :d], sources[number, ..., d:] = fold.decisions - origin, _REVERSE_WEIGHT * _rescaled(fold)
        for own, side in zip(faced[number], sides, strict=True):
            own[:, :d], own[:, d:] = _divided(side.points, side.spread), side.decisions - origin
    mass = np.repeat([fold.weights / fold.weights.sum() for fold, _, _ in matches], 2, axis=0)
    table = CostTable(torch.from_numpy(faced).flatten(0, 1), torch.from_numpy(sources).flatten(0, 1))
    a, b = torch.from_numpy(mass), torch.from_numpy(np.full((len(mass), count), 1 / count))
    plans = solve_table(table, a, b, settings).plans
    sums = np.stack([plans[p].sum_by_source(table.targets[p, :, d:].contiguous()).numpy() for p in range(len(mass))])
    return ratio(sums, mass[..., None]).reshape(len(matches), 2, n, d)


def _without_collapse(fold: _Sample, moves: np.ndarray) -> np.ndarray:
    """Push the fold's decisions apart, by enough that descent enlarges its cost vectors instead of shrinking them.

    A model too small to fit is pulled towards zero for ever. That changes no decision, until the costs are lost in
    the optimiser's noise. The push has mean zero, so it leaves the pull on the mean decision alone. It changes
    sign with `moves`, so it adds no bias.
    """
    points, mass = _rescaled(fold) * fold.weights[:, None], fold.weights / fold.weights.sum()
    offsets = fold.decisions - fold.decisions[0]
    inwards = (mass[:, None] * offsets).sum(0) - offsets
    pull, variety = (moves * points).sum(), (inwards * points).sum()
    if not variety > 0:
        return moves
    share = pull / max(variety, abs(pull))  # At most 1, or a fold with hardly any variety would get a huge push.
    fade = share**2 / (share**2 + _SLIGHT_PULL**2)
    surplus = np.clip(share, -_LARGEST_SURPLUS, _LARGEST_SURPLUS)
    return moves - fade * (share + surplus) * inwards


def _rescaled(fold: _Sample) -> np.ndarray:
    """At a spread near 1. With two decisions, dividing by a point's own alone would hide how near it is to a tie."""
    return _divided(fold.points, (fold.spread + (fold.spread * fold.weights).sum() / fold.weights.sum()) / 2)


def _divided(rows: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """Zero where the divisor is."""
    return ratio(rows, divisors[:, None])
