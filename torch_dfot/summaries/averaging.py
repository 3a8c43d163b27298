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
from torch_dfot.summaries.best_weights import MOST_PAIRS, best_weights
from torch_dfot.summaries.descent import Centres, descend, distinct_centres, one_row_per_decision, placement_at_means
from torch_dfot.summaries.sample import Sample
from torch_dfot.summaries.search import best_centres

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
        """The objective at the end of the descent."""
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
        self._dtype = dtype
        self._size = size
        self._random = random
        self._known_decisions, _ = distinct_rows(np.concatenate([measure.decisions for measure in measures]))
        self.like = torch.zeros(0, dtype=dtype, device=measures[0].device)

    def summary_of(self, s: int) -> Support:
        """Return the support that stands for sample `s` alone, reduced to `size` points if it has more decisions."""
        sample = self._sample_of(self._measures[s])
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
            trial = self._reduce(glued, support)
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
        samples = [self._sample_of(self._measures[s]) for s in members]
        of_fits = [fit.support.centres for fit in fits]
        of_samples = [one_row_per_decision(sample) for sample in samples]
        all_centres = distinct_centres(of_fits + of_samples)

        for centres in (all_centres, best.support.centres):
            start = self._with_best_weights(centres, samples, shares[members])
            if start is None:
                continue
            polished = self.fit(start, shares)
            if polished.value < best.value:
                improvements = [value for value in polished.history if value < best.value]
                return Fit(polished.support, best.history + improvements)
        return best

    def _with_best_weights(self, centres: Centres, samples: list[Sample], shares: np.ndarray) -> Support | None:
        """Weight the centres optimally. Return None if the program is too large, fails, or uses too many of them."""
        rows = sum(len(sample) for sample in samples)
        if len(centres.decisions) * rows > MOST_PAIRS:
            return None
        weights = best_weights(centres.decisions, samples, shares)
        if weights is None or np.count_nonzero(weights) > self._size:
            return None
        return _positive_support(centres, weights)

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
        lines = [_line_up(transport, directions) for transport in transports]

        all_ends = np.concatenate([line.ends for line in lines])
        cuts = np.unique(np.append(0.0, all_ends))
        widths = np.diff(cuts)
        midpoints = (cuts[1:] + cuts[:-1]) / 2
        is_wide = widths > ROUNDING_MASS
        widths = widths[is_wide]
        midpoints = midpoints[is_wide]

        means = np.zeros((len(widths), decisions.shape[1]))
        for share, line in zip(shares, lines, strict=True):
            means += share * line.targets[np.searchsorted(line.ends, midpoints)]

        points = torch.from_numpy(means).to(self.like)
        weights = torch.from_numpy(widths).to(self.like.device)
        return self._sample_of(measure_of(self._oracle, points, weights))

    def _reduce(self, glued: Sample, support: Support) -> Support:
        """Reduce the glued sample to at most `size` weighted points, by Lloyd's algorithm from the present support."""
        present_count = len(support.weights)
        count = min(self._size, max(len(glued.decisions), present_count))
        # Spare places start as copies. A copy serves no row, so the descent moves it to where it is needed.
        start = support.centres.take(np.arange(count) % present_count)
        centres = descend(glued, start, placement_at_means(glued))
        return _weighted_support(glued, centres)

    def _sample_of(self, measure: Measure) -> Sample:
        """Return a batch of one measure as a `Sample`."""
        return Sample.of(measure, self._oracle, self._dtype)


class _Line(NamedTuple):
    """The entries of a plan, laid end to end on [0, 1]."""

    targets: np.ndarray  # Each entry's target, (entries, d).
    ends: np.ndarray  # The running total of the entries' mass, (entries,).


def _line_up(transport: Transport, directions: np.ndarray) -> _Line:
    """Sort a plan's entries by their source, and then by their target's position along that source's direction."""
    target_index, source_index, mass = transport.entries
    targets = to_numpy(transport.problem.target.points)[target_index]
    positions = np.einsum("ij,ij->i", targets, directions[source_index])
    order = np.lexsort((positions, source_index))
    totals = mass[order].cumsum()
    return _Line(targets[order], totals / totals[-1])


def _weighted_support(sample: Sample, centres: Centres) -> Support:
    """Weight each centre by the share of the sample that it serves best, and drop those that serve none."""
    labels = sample.assign(centres.decisions)
    mass = np.bincount(labels, weights=sample.weights, minlength=len(centres.decisions))
    return _positive_support(centres, mass)


def _positive_support(centres: Centres, weights: np.ndarray) -> Support:
    """Keep the centres that have weight, and scale their weights to total 1."""
    has_weight = weights > 0
    return Support(centres.take(has_weight), weights[has_weight] / weights.sum())
