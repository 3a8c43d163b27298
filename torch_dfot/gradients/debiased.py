"""A gradient whose expectation is zero when the model's distribution is the target's, at any batch size.

Two samples of one distribution are at a positive distance, the floor, and a model can get below it by shrinking towards
compromise decisions. So the model's points are split into folds, and each fold is transported twice: to some data,
and to as many of the model's own points from another fold, its peers. A point moves towards its data partner's
decision, and away from its peer's. If the distributions agree, data and peers are interchangeable and the moves cancel.

Subtracting transport to independent draws of the model is the idea of the minibatch energy distance (Salimans,
Zhang, Radford and Metaxas, 2018). Only decisions that are already known are used, so the oracle is not called.
"""

import dataclasses
import functools

import numpy as np
import torch

from torch_dfot.gradients.folds import Match, Sample, gathered_samples, gradient_by_folds, transport_folds
from torch_dfot.gradients.frame import Frame
from torch_dfot.runtime.arithmetic import ratio
from torch_dfot.runtime.distinct import projections
from torch_dfot.runtime.markers import with_markers_as_nan
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.table import CostTable

# These were chosen on the study's tuning tasks, with small and flexible samplers.
# The weight of the reverse regret in matching. Near 0, small samplers get stuck; at 1, flexible ones fit less well.
_REVERSE_WEIGHT = 0.3
# A pull towards zero below this share of a fold's variety is mostly noise, and the push against it fades out. At
# 0.04 the push spoils a flexible sampler's close fit; at 0.15 it comes too late for small ones.
_SLIGHT_PULL = 0.1
# The most by which the push exceeds the pull, in the same units. With no limit, an untrained model's noise grows.
_LARGEST_SURPLUS = 0.1


def debiased(frame: Frame, settings: Settings) -> np.ndarray:
    """Collective. `w*(data partner) − w*(peer)` for each of the model's points, times its weight. It has no units."""
    model, data, own = gathered_samples(frame)
    from_log = frame.problem.source.logged
    # Along this direction, a part of the costs that changes no decision has no effect on the deal either.
    deviations = frame.deviations.compress(frame.varies, 1)
    direction = np.einsum("k,kd->d", projections(deviations), deviations)
    keys = _keys(model.points, direction), _keys(data.decisions if from_log else data.points, direction)

    moves_of = functools.partial(decision_moves, settings=fold_settings(frame, settings), from_log=from_log)
    gradient = np.zeros((own.stop - own.start, len(frame.varies)))
    gradient[:, frame.varies] = gradient_by_folds(model, data, own, keys, moves_of)
    return gradient


def fold_settings(frame: Frame, settings: Settings) -> Settings:
    """Collective. The loss's settings for matching folds, whose targets are brought to a spread of 1."""
    eps = frame.transport.eps and frame.transport.eps / frame.mean_target_spread
    return dataclasses.replace(settings, eps=eps, backend="native")


def decision_moves(matches: list[Match], settings: Settings, from_log: bool = False) -> list[np.ndarray]:
    """For each fold, `w*(data partner) − w*(peer)` at each point, on the coordinates that some decision varies."""
    table = _log_table(matches) if from_log else _regret_table(matches)
    partners = _partners(matches, table, settings)
    return [
        _without_collapse(match.fold, among_data - among_peers)
        for match, (among_data, among_peers) in zip(matches, partners, strict=True)
    ]


def _keys(rows: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """What a sample is dealt by. Each has its own unit, as a model need not learn the data's scale."""
    # A forbidden choice's marker would round all other costs away, and give different rows one key.
    keys = projections(np.nan_to_num(with_markers_as_nan(rows), copy=False), direction)
    return keys / (np.abs(keys).mean() or 1.0)


def _partners(matches: list[Match], table: CostTable, settings: Settings) -> np.ndarray:
    """The mean decision that each point of a fold is sent to, among the data and among its peers: (folds, 2, n, d)."""
    plans = transport_folds(matches, table, settings)
    offsets = [side.decisions - fold.decisions[0] for fold, *sides in matches for side in sides]
    sums = np.stack([plans[p].sum_by_source(torch.from_numpy(own)).numpy() for p, own in enumerate(offsets)])
    mass = np.stack([match.fold.mass() for match in matches])
    return ratio(sums.reshape(len(matches), 2, *sums.shape[1:]), mass[:, None, :, None])


def _regret_table(matches: list[Match]) -> CostTable:
    """What it costs to send each point of a fold to each of its data, and then to each of its peers.

    The cost is the regret, plus a little of the reverse one: that of facing the point with the target's decision.
    This breaks ties among the points of one decision, so that those nearest to another are the ones sent there.
    Targets have spread 1, as a model need not learn the data's scale.
    """
    n, d = matches[0].fold.points.shape
    count = len(matches[0].data.row)
    sources = np.empty((len(matches), 2, n, 2 * d))
    targets = np.empty((len(matches), 2, count, 2 * d))
    for number, (fold, *sides) in enumerate(matches):
        origin = fold.decisions[0]
        sources[number, ..., :d] = fold.decisions - origin
        sources[number, ..., d:] = _REVERSE_WEIGHT * _rescaled(fold)
        for faced, side in zip(targets[number], sides, strict=True):
            faced[:, :d] = ratio(side.points, side.spread[:, None])
            faced[:, d:] = side.decisions - origin
    return CostTable(torch.from_numpy(targets).flatten(0, 1), torch.from_numpy(sources).flatten(0, 1))


def _log_table(matches: list[Match]) -> CostTable:
    """The same where the data are a log. Then only the decisions of data and peers may count, and not their costs.

    The cost is the reverse regret, plus the distance between the two decisions at the same standard deviation.
    """
    tables = []
    for fold, data, peers in matches:
        points = torch.from_numpy(_rescaled(fold))
        made = torch.from_numpy(fold.decisions - fold.decisions[0])
        faced = torch.from_numpy(np.concatenate([data.decisions, peers.decisions]) - fold.decisions[0])
        regrets = faced @ points.T - (made * points).sum(1)
        distances = torch.cdist(faced, made)
        weight = (regrets.std().item() or 1.0) / (distances.std().item() or 1.0)
        tables.append((regrets + weight * distances).view(2, -1, len(points)))
    return CostTable(torch.cat(tables))


def _without_collapse(fold: Sample, moves: np.ndarray) -> np.ndarray:
    """Push the fold's decisions apart, by enough that descent enlarges its cost vectors instead of shrinking them.

    A model too small to fit is pulled towards zero for ever. That changes no decision, until the costs are lost in
    the optimiser's noise. The push has mean zero, so it leaves the pull on the mean decision alone. It changes
    sign with `moves`, so it adds no bias.
    """
    points = _rescaled(fold) * fold.weights[:, None]
    offsets = fold.decisions - fold.decisions[0]
    inwards = (fold.mass()[:, None] * offsets).sum(0) - offsets
    pull = (moves * points).sum()
    variety = (inwards * points).sum()
    if not variety > 0:
        return moves
    share = pull / max(variety, abs(pull))  # At most 1, or a fold with hardly any variety would get a huge push.
    fade = share**2 / (share**2 + _SLIGHT_PULL**2)
    surplus = np.clip(share, -_LARGEST_SURPLUS, _LARGEST_SURPLUS)
    return moves - fade * (share + surplus) * inwards


def _rescaled(fold: Sample) -> np.ndarray:
    """At a spread near 1. With two decisions, dividing by a point's own alone would hide how near it is to a tie."""
    mean_spread = (fold.spread * fold.weights).sum() / fold.weights.sum()
    return ratio(fold.points, (fold.spread[:, None] + mean_spread) / 2)
