"""Deal a batch into folds, and give each fold some data and equally many of the model's other points, its peers.

If the model's distribution is the target's, a fold's data and its peers are interchangeable. Any move that changes sign
when the two are swapped then has mean zero. The debiased gradient and realism are both made of such moves.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.gradients.frame import Frame
from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.arithmetic import effective_number
from torch_dfot.runtime.distinct import order_by_content
from torch_dfot.runtime.kernels import to_numpy
from torch_dfot.solvers.dispatch import solve_table
from torch_dfot.solvers.plans import Plan, SparsePlan
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.table import CostTable

# A fold is about as large as the data, within these limits. Smaller ones cost more in calls than in solving. The
# upper limit keeps the time linear in the batch's size.
_SMALLEST_FOLD = 32
_LARGEST_FOLD = 256
# So many folds are solved in one call: enough to share its overhead, in a few MB of tables.
_FOLDS_PER_CALL = 4
# A seed counts keys in steps of one over this: enough for many seeds, and too few for a change of units to alter one by
# rounding. The number is irrational, so that no simple ratio lies between two steps.
_SEED_STEPS = 1e3 * 2**0.5


class Sample(NamedTuple):
    """Points with weight, from all ranks, on the coordinates that some decision varies."""

    row: np.ndarray  # Each one's position among all ranks' points.
    points: np.ndarray
    spread: np.ndarray
    decisions: np.ndarray  # Signed.
    weights: np.ndarray

    def take(self, index: np.ndarray) -> "Sample":
        """The points at these positions."""
        return Sample(*(part.take(index, 0) for part in self))

    def mass(self) -> np.ndarray:
        """The weights, with total 1."""
        return self.weights / self.weights.sum()

    def effective_size(self) -> int:
        """The effective number of points, to the nearest whole one."""
        return round(effective_number(self.weights))

    def draw(self, count: int, phase: float) -> "Sample":
        """Points at even steps along the weights, from `phase` in [0, 1). Each then counts the same."""
        cumulative = self.weights.cumsum()
        return self.take(np.searchsorted(cumulative, (np.arange(count) + phase) / count * cumulative[-1]))


class Match(NamedTuple):
    """A fold, and the two sets of targets that it is transported to."""

    fold: Sample
    data: Sample
    peers: Sample


def gathered_samples(frame: Frame) -> tuple[Sample, Sample, slice]:
    """Collective. The model's points and the data of all ranks, and which of the model's rows are this rank's."""
    problem = frame.problem
    source = _gathered(frame, problem.source, problem.source.points)
    target = _gathered(frame, problem.target, problem.target_points)
    # A log has no costs to be faced, so it is the source, and the model that learns from it is the target.
    (model, own), (data, _) = (target, source) if problem.source.logged else (source, target)
    if len(model.row) < 2:
        raise ValueError(
            'gradient="debiased" and realism compare the points of x with each other, so x must hold at least 2 with '
            f"weight, got {len(model.row)}; use larger batches, and drop a last batch of one"
        )
    return model, data, own


def gradient_by_folds(
    model: Sample,
    data: Sample,
    own: slice,
    keys: tuple[np.ndarray, np.ndarray],
    moves_of: Callable[[list[Match]], list[np.ndarray]],
) -> np.ndarray:
    """Deal the samples into folds, and return the move of each of the rows `own`, times its weight.

    `keys` holds a number without units for each point of the model, and of the data. They alone decide the deal, so
    that neither the rows' order nor their sharding matters. Points with one key must be interchangeable.
    """
    model, model_keys = _sorted_by(model, keys[0])
    data, data_keys = _sorted_by(data, keys[1])
    # Each seed favours some ranks in the sorted samples. Only a great many different seeds leave no bias.
    seed = [round(abs(key) * _SEED_STEPS) for side in (model_keys, data_keys) for key in (side[0], side[-1])]

    rows, moves = [], []
    for matches in _deal(model, data, np.random.default_rng(seed)):
        rows += [match.fold.row for match in matches]
        moves += moves_of(matches)
    by_row = np.zeros((max(model.row.max() + 1, own.stop), moves[0].shape[1]))
    by_row[np.concatenate(rows)] = np.concatenate(moves)
    by_row[model.row] = model.weights[:, None] * _shared_among_equals(by_row[model.row], model.weights, model_keys)
    return by_row[own]


def transport_folds(matches: list[Match], table: CostTable, settings: Settings) -> SparsePlan | list[Plan]:
    """Find two plans for each fold, to its data and then to its peers. `table` holds their costs in that order."""
    fold_mass = np.repeat([match.fold.mass() for match in matches], 2, axis=0)
    count = len(matches[0].data.row)
    target_mass = np.full((len(fold_mass), count), 1 / count)
    return solve_table(table, torch.from_numpy(fold_mass), torch.from_numpy(target_mass), settings).plans


def _gathered(frame: Frame, measure: Measure, own_points: Tensor) -> tuple[Sample, slice]:
    shards = frame.transport.shards
    weights, own = shards.gather(to_numpy(measure.weights))
    points, _ = shards.gather(to_numpy(own_points))
    choice, _ = shards.gather(to_numpy(measure.choice))
    decisions = to_numpy(measure.decisions).compress(frame.varies, 1) + 0.0  # Adding zero removes any -0.0.
    # A spread's rounding depends on its row's place, and would break the ties among counts. So rows are sorted first.
    rows = order_by_content(points.compress(frame.varies, 1), weights)
    rows = rows[weights[rows] > 0]
    points = points.take(rows, 0)
    spread, _ = frame.spreads(points)
    return Sample(rows, points.compress(frame.varies, 1), spread, decisions.take(choice[rows], 0), weights[rows]), own


def _sorted_by(sample: Sample, keys: np.ndarray) -> tuple[Sample, np.ndarray]:
    order = np.lexsort((sample.weights, keys))
    return sample.take(order), keys[order]


def _shared_among_equals(moves: np.ndarray, weights: np.ndarray, sorted_keys: np.ndarray) -> np.ndarray:
    """Give the points that have one key their mean move. Only their order would say which of them gets which."""
    is_first = np.append(True, sorted_keys[1:] != sorted_keys[:-1])
    if is_first.all():
        return moves
    starts = np.flatnonzero(is_first)
    means = np.add.reduceat(weights[:, None] * moves, starts) / np.add.reduceat(weights, starts)[:, None]
    return means[is_first.cumsum() - 1]


def _deal(model: Sample, data: Sample, random: np.random.Generator) -> Iterator[list[Match]]:
    """Split the model's points into folds, and yield their matches in runs whose tables have one shape."""
    data_size = data.effective_size()
    data = data.take(random.permutation(len(data.row)))
    fold_size = np.clip(data_size, _SMALLEST_FOLD, _LARGEST_FOLD)
    fold_count = max(2, math.ceil(len(model.row) / fold_size))
    shuffled = random.permutation(len(model.row))
    folds = [model.take(index) for index in np.array_split(shuffled, fold_count)]

    phase = random.random()
    matches = []
    for number, fold in enumerate(folds):
        peers = folds[number - 1]
        # The floor falls with the number of targets, so it cancels only if data and peers are equally many.
        count = min(data_size, peers.effective_size())
        matches.append(Match(fold, data.draw(count, (number + phase) / fold_count), peers.draw(count, phase)))

    for _, run in itertools.groupby(matches, lambda match: (len(match.fold.row), len(match.data.row))):
        while together := list(itertools.islice(run, _FOLDS_PER_CALL)):
            yield together
