"""The descent to a barycentre: transport it to each sample, glue the plans together, and reduce the result.

Gluing joins the targets that one decision serves in the different samples into tuples, with one target from each
sample. The objective is linear in the targets, so a tuple counts only by its weighted mean. Finding the best few
decisions for those means is a scenario reduction, which moves the barycentre's points and their weights at once.
Neither step can raise the objective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.measure import Measure, measure_of
from torch_dfot.problem.transport import Transport, TransportBatch
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.solvers.plans import ROUNDING_MASS
from torch_dfot.solvers.settings import Settings
from torch_dfot.summaries.best_weights import best_weights
from torch_dfot.summaries.sample import Centres, Sample, distinct_centres
from torch_dfot.summaries.search import best_centres, descend

# A step counts as a failure unless it takes more than this share off the objective.
_LEAST_GAIN = 1e-4
# The descent ends after this many failures in a row. Each step glues in another order, so one failure proves little.
_PATIENCE = 3


class Support(NamedTuple):
    """The points of a barycentre, with their positive weights."""

    centres: Centres
    weights: np.ndarray


class Fit(NamedTuple):
    """The support that a descent ended with, and its objective at the start and after each step."""

    support: Support
    history: list[float]

    @property
    def value(self) -> float:
        return self.history[-1]


class Averager:
    """The search for barycentres of at most `size` points, among samples that are each a batch of one measure.

    Its methods take `shares`, (S,), which say how much each sample counts and have total 1. The objective is the mean
    of the optimistic distances to the samples, weighted by these shares.

    Attributes:
        like: an empty tensor with the dtype and the device of the results.
    """

    def __init__(
        self, measures: Sequence[Measure], oracle: Oracle, dtype: torch.dtype, size: int, random: np.random.Generator
    ) -> None:
        self._measures = [measure.without_weightless() for measure in measures]
        self._oracle = oracle
        self._size = size
        self._random = random
        self._known_decisions, _ = distinct_rows(np.concatenate([measure.decisions for measure in measures]))
        self.like = torch.zeros(0, dtype=dtype, device=measures[0].device)

    def summary_of(self, s: int) -> Support:
        """Return the support that stands for sample `s` alone, reduced to `size` points if it has more decisions."""
        sample = Sample.of(self._measures[s], self._oracle, self.like.dtype)
        k = min(self._size, len(sample))
        centres = best_centres(sample, k, restarts=1, observed=False, random=self._random)
        return _weighted_support(sample, centres)

    def distances(self, support: Support) -> np.ndarray:
        """Return the optimistic distance from `support` to each sample, (S,)."""
        distances, _ = self._solve(support, np.arange(len(self._measures)))
        return distances

    def fit(self, start: Support, shares: np.ndarray) -> Fit:
        """Descend from `start` until the objective stops falling."""
        members = np.flatnonzero(shares)
        member_shares = shares[members]
        support = start
        distances, transports = self._solve(support, members)
        history = [float(member_shares @ distances)]

        failures = 0
        while failures < _PATIENCE and history[-1] > 0:
            glued = self._glue(transports, member_shares)
            count = min(self._size, max(len(glued.decisions), len(support.weights)))
            # Spare places start as copies. A copy serves no row, so the descent moves it to where it is needed.
            centres = support.centres.take(np.arange(count) % len(support.weights))
            trial = _weighted_support(glued, descend(glued, centres))
            distances, trial_transports = self._solve(trial, members)
            value = float(member_shares @ distances)

            if value < (1 - _LEAST_GAIN) * history[-1]:
                failures = 0
            else:
                failures += 1
            if value <= history[-1]:
                support = trial
                transports = trial_transports
                history.append(value)
        return Fit(support, history)

    def polish_best(self, fits: list[Fit], shares: np.ndarray) -> Fit:
        """Return the best of `fits`, or a better one that starts from exactly optimal weights if the problem is small.

        The weights are chosen among all the decisions of the fits and of the samples. If that is too large or does not
        help, they are chosen among the best fit's own decisions.
        """
        best = min(fits, key=lambda fit: fit.value)
        if best.value == 0:
            return best

        members = np.flatnonzero(shares)
        samples = [Sample.of(self._measures[s], self._oracle, self.like.dtype) for s in members]
        of_fits = [fit.support.centres for fit in fits]
        of_samples = [sample.one_row_per_decision() for sample in samples]
        all_centres = distinct_centres(of_fits + of_samples)

        for centres in (all_centres, best.support.centres):
            weights = best_weights(centres.decisions, samples, shares[members])
            if weights is None or np.count_nonzero(weights) > self._size:
                continue
            polished = self.fit(_positive_support(centres, weights), shares)
            if polished.value < best.value:
                improvements = [value for value in polished.history if value < best.value]
                return Fit(polished.support, best.history + improvements)
        return best

    def _solve(self, support: Support, members: np.ndarray) -> tuple[np.ndarray, list[Transport]]:
        """Transport `support` to each sample whose index is in `members`, and return the values and the transports."""
        decisions, choice = distinct_rows(support.centres.decisions)
        source = Measure(support.centres.scenarios, support.weights, decisions, choice, self.like.device)
        batches = [TransportBatch.between(source[None], self._measures[s], self._oracle, Settings()) for s in members]
        values = np.array([batch.values()[0] for batch in batches])
        transports = [batch[0] for batch in batches]
        return values, transports

    def _glue(self, transports: list[Transport], shares: np.ndarray) -> Sample:
        """Glue the plans into tuples with a target from each sample, and return the tuples' means as a weighted sample.

        Each plan's entries are laid end to end on [0, 1], in the order of their decisions. Cutting that line wherever
        an entry of any plan ends gives segments, each of which is one tuple. Within a decision any order would do. So
        each decision draws a rival decision at random, and the targets that favour the rival most are glued together.
        """
        decisions = transports[0].problem.grouping.decisions
        rivals = self._known_decisions[self._random.integers(len(self._known_decisions), size=len(decisions))]
        directions = rivals - decisions

        targets = []
        ends = []
        for transport in transports:
            target_index, source_index, mass = transport.entries
            costs = to_numpy(transport.problem.target.points)[target_index]
            positions = np.einsum("ij,ij->i", costs, directions[source_index])
            order = np.lexsort((positions, source_index))
            totals = mass[order].cumsum()
            targets.append(costs[order])
            ends.append(totals / totals[-1])

        cuts = np.unique(np.concatenate([[0.0], *ends]))
        widths = np.diff(cuts)
        midpoints = (cuts[1:] + cuts[:-1]) / 2
        is_wide = widths > ROUNDING_MASS
        widths = widths[is_wide]
        midpoints = midpoints[is_wide]

        means = np.zeros((len(widths), decisions.shape[1]))
        for share, own_targets, own_ends in zip(shares, targets, ends, strict=True):
            means += share * own_targets[np.searchsorted(own_ends, midpoints)]

        points = torch.from_numpy(means).to(self.like)
        weights = torch.from_numpy(widths).to(self.like.device)
        return Sample.of(measure_of(self._oracle, points, weights), self._oracle, self.like.dtype)


def _weighted_support(sample: Sample, centres: Centres) -> Support:
    """Weight each centre by the share of the sample that it serves best, and drop those that serve none."""
    labels = sample.assign(centres.decisions)
    mass = np.bincount(labels, weights=sample.weights, minlength=len(centres.decisions))
    return _positive_support(centres, mass)


def _positive_support(centres: Centres, weights: np.ndarray) -> Support:
    has_weight = weights > 0
    return Support(centres.take(has_weight), weights[has_weight] / weights.sum())
