"""Search for the best k centres: by Lloyd's algorithm from several starts, and by swaps where that is stuck.

Regret is linear in the costs, so the best single decision for a group of cost vectors is that of their mean, as for any
Bregman divergence (Banerjee, Merugu, Dhillon and Ghosh, 2005). Assigning, averaging and deciding in turn therefore
never raises it.

Each start is seeded as in k-means++, and descends to a local optimum. The decisions that these descents find, some
variations on them and the rows' own decisions then form a pool of candidates. As in k-medoids, a centre is swapped for
a candidate for as long as that helps. If the pool is small, every subset of it is tried first. A large sample is
thinned for all of this, and only a last descent sees every row.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from torch_dfot.summaries.sample import Centres, Sample, distinct_centres

# This is the default number of starts. On the real data sets, four times as many lower the regret by less than 1%.
RESTARTS = 10
# A sample is thinned to this many rows for the search.
_SEARCHED_ROWS = 8192
# It keeps this many rows for each centre instead, if that is more.
_SEARCHED_ROWS_PER_CENTRE = 64
# Swaps are tried for this many of the best starts.
_STARTS_WITH_SWAPS = 3
# The table of the candidates' regrets has at most this many entries, which take 16 MB.
_SWAP_ENTRIES = 1 << 21
# Each descent's result is perturbed this many times, to give further candidates.
_PERTURBATIONS = 4
# In a perturbation, this share of the rows joins a random group.
_REGROUPED_SHARE = 0.4
# A swap must take this share off the regret. Less is not worth another descent.
_LEAST_GAIN = 1e-6
# A gain within this share of the terms that make it up counts as rounding error.
_ROUNDING = 1e-12


def best_centres(sample: Sample, k: int, restarts: int, observed: bool, random: np.random.Generator) -> Centres:
    """Return the best k centres that a search from `restarts` starts finds.

    With `observed`, every centre is a row of the sample. Every row must have weight.
    """
    if observed:
        sample = replace(sample, allowed=sample.one_row_per_decision())
    decision_count = np.count_nonzero(np.bincount(sample.choice))
    if decision_count <= k:
        # Every decision gets a centre, and the spare centres are copies.
        start = sample.one_row_per_decision().take(np.arange(k) % decision_count)
        return descend(sample, start)

    thinned = _thin(sample, max(_SEARCHED_ROWS, _SEARCHED_ROWS_PER_CENTRE * k), random)
    if k == 1:
        restarts = 1  # All rows are in one group, whatever the start.
    optima = [descend(thinned, _seed_centres(thinned, k, random)) for _ in range(restarts)]

    has_room_for_swaps = k * len(thinned) < _SWAP_ENTRIES
    if k > 1 and has_room_for_swaps:
        starts = sorted(optima, key=thinned.mean_regret)
        candidates = _swap_candidates(thinned, starts, k, random)
        subset_count = math.comb(len(candidates.decisions), k)
        if 0 < subset_count * len(thinned) <= _SWAP_ENTRIES:
            starts = [descend(thinned, _best_subset(thinned, candidates, k))]
        optima = [_swap_while_improving(thinned, start, candidates) for start in starts[:_STARTS_WITH_SWAPS]]
    return descend(sample, min(optima, key=thinned.mean_regret))


def descend(sample: Sample, start: Centres) -> Centres:
    """Improve the centres until no group has a better decision. The regret falls at each step, so this ends soon."""
    centres = start.copy()
    while True:
        labels = _assign_after_moving_idle_centres(sample, centres)
        active, mean_costs, proposed = sample.place_centres(labels, len(centres.decisions))

        terms = mean_costs * (centres.decisions[active] - proposed.decisions)
        gain = terms.sum(1)
        rounding = _ROUNDING * np.abs(terms).sum(1)
        is_accepted = gain >= -rounding  # An oracle with a time limit may propose a worse decision.
        centres.put(active[is_accepted], proposed.take(is_accepted))
        if not (gain > rounding).any():
            return centres


def _assign_after_moving_idle_centres(sample: Sample, centres: Centres) -> np.ndarray:
    """Move the centres that serve no weight to the rows that are served worst, in place, and return all labels."""
    labels = sample.assign(centres.decisions)
    mass = np.bincount(labels, weights=sample.weights, minlength=len(centres.decisions))
    idle = np.flatnonzero(mass == 0)
    if len(idle) == 0:
        return labels

    losses = sample.weights * sample.regrets(centres.decisions, labels)
    worst_rows = np.argsort(-losses, kind="stable")[: np.count_nonzero(losses > 0)]
    # Two centres with one decision would be no use, so keep only the worst row of each decision.
    _, first_of_each = np.unique(sample.choice[worst_rows], return_index=True)
    new_rows = worst_rows[np.sort(first_of_each)][: len(idle)]
    centres.put(idle[: len(new_rows)], sample.as_centres(new_rows))
    return sample.assign(centres.decisions)


def _thin(sample: Sample, size: int, random: np.random.Generator) -> Sample:
    """Return up to `size` reweighted rows on which a menu scores about as it does on all, by importance sampling.

    Rows at which the mean decision has a high regret are drawn more often, so that rare spikes are seen.
    """
    if len(sample) <= size:
        return sample
    decision_shares = np.bincount(sample.choice, weights=sample.weights, minlength=len(sample.decisions))
    mean_decision = decision_shares @ sample.decisions
    regrets = sample.regrets_of_one(mean_decision).clip(min=0)

    # Adding the mean regret makes half of the draws go by weight alone.
    typical_regret = (sample.weights @ regrets) or 1.0
    chances = sample.weights * (regrets + typical_regret)
    chances /= chances.sum()
    drawn = random.choice(len(sample), size, p=chances)
    rows, counts = np.unique(drawn, return_counts=True)
    return sample.reweighted(rows, counts * sample.weights[rows] / chances[rows])


def _seed_centres(sample: Sample, k: int, random: np.random.Generator) -> Centres:
    """Choose k rows as the first centres, by greedy k-means++ (Arthur and Vassilvitskii, 2007).

    For each centre, a few rows are drawn in proportion to their regret under the centres so far. The one whose decision
    lowers the mean regret most is kept.
    """
    rows = []
    least_regrets = np.full(len(sample), np.inf)
    chances = sample.weights
    for centre in range(k):
        draws = 1 if centre == 0 else 2 + int(np.log(k))
        drawn = random.choice(len(sample), draws, p=chances / chances.sum())
        drawn_decisions = sample.decisions[sample.choice[drawn]]
        regrets_if_added = sample.regret_table(drawn_decisions).clip(0, least_regrets)
        best = (regrets_if_added @ sample.weights).argmin()
        rows.append(drawn[best])
        least_regrets = regrets_if_added[best]

        chances = sample.weights * least_regrets
        if not chances.any():  # No regret is left, so any row will do.
            chances = sample.weights
    return sample.as_centres(np.array(rows))


def _swap_candidates(sample: Sample, optima: list[Centres], k: int, random: np.random.Generator) -> Centres:
    """Return as many distinct centres as the table of regrets has room for.

    The local optima come first, then their perturbations, and then the rows' own decisions in a random order.
    """
    pool = list(optima)
    for centres in optima * _PERTURBATIONS:
        # Moving some rows to random groups gives compromises that no descent would try.
        is_regrouped = random.random(len(sample)) < _REGROUPED_SHARE
        random_labels = random.integers(k, size=len(sample))
        labels = np.where(is_regrouped, random_labels, sample.assign(centres.decisions))
        _, _, perturbed = sample.place_centres(labels, k)
        pool.append(perturbed)
    rows = sample.one_row_per_decision()
    pool.append(rows.take(random.permutation(len(rows.decisions))))

    candidates = distinct_centres(pool)
    count = min(len(candidates.decisions), _SWAP_ENTRIES // len(sample))
    return candidates.take(np.arange(count))


def _best_subset(sample: Sample, candidates: Centres, k: int) -> Centres:
    """Return the k candidates that leave the least mean regret, by trying every subset."""
    regrets = sample.regret_table(candidates.decisions)
    subsets = np.array(list(itertools.combinations(range(len(regrets)), k)))
    least_regrets = regrets[subsets[:, 0]]
    for member in range(1, k):
        least_regrets = np.minimum(least_regrets, regrets[subsets[:, member]])
    best = (least_regrets @ sample.weights).argmin()
    return candidates.take(subsets[best])


def _swap_while_improving(sample: Sample, centres: Centres, candidates: Centres) -> Centres:
    """Make the best exchange of a centre for a candidate and descend from there, for as long as that helps."""
    candidate_regrets = sample.regret_table(candidates.decisions)
    regret = sample.mean_regret(centres)
    while True:
        centre_regrets = sample.regret_table(centres.decisions)
        after_swap = _mean_regret_after_each_swap(centre_regrets, candidate_regrets, sample.weights)
        # Insist on a real change, since a swap that is worse at first may still descend to something better.
        is_already_centre = (candidates.decisions[:, None] == centres.decisions).all(2).any(1)
        after_swap[is_already_centre] = np.inf
        entering, leaving = np.unravel_index(after_swap.argmin(), after_swap.shape)

        swapped = centres.copy()
        swapped.put(leaving, candidates.take(entering))
        trial = descend(sample, swapped)
        trial_regret = sample.mean_regret(trial)
        has_improved = trial_regret < regret - _LEAST_GAIN * abs(regret)
        if not has_improved:
            return centres
        centres = trial
        regret = trial_regret


def _mean_regret_after_each_swap(
    centre_regrets: np.ndarray, candidate_regrets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the mean regret with each candidate in place of each centre, (candidates, k).

    It takes one pass (Schubert and Rousseeuw, 2019). Each row takes the better of the candidate and its best centre,
    unless that is the centre which leaves. Then it takes the better of the candidate and its second best.
    The regrets at the n rows are (k, n) for the centres, and (candidates, n) for the candidates.
    """
    best, second_best = np.partition(centre_regrets, 1, axis=0)[:2]
    if_best_stays = np.minimum(candidate_regrets, best)
    if_best_leaves = np.minimum(candidate_regrets, second_best)

    labels = centre_regrets.argmin(0)
    is_member = labels == np.arange(len(centre_regrets))[:, None]
    member_weights = weights * is_member
    after_adding = if_best_stays @ weights
    loss_from_removing = (if_best_leaves - if_best_stays) @ member_weights.T
    return after_adding[:, None] + loss_from_removing
