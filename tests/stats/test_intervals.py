import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from tests.reference import normal
from torch_dfot import datasets, oracles, stats

SIMPLEX = oracles.TopK(1, "min")
SHIFT = torch.tensor([0.8, 0.0])[:, None, None]


@pytest.mark.parametrize(("mode", "side"), [("optimistic", -1), ("independent", 0), ("robust", 1)])
def test_intervals_cover_a_closed_form(mode, side):
    share, shift = norm.cdf(2 / math.sqrt(2)), torch.tensor([0.0, 2.0])
    truth = math.sqrt(2) * (norm.pdf(0) + side * norm.pdf(norm.ppf(share)))
    intervals = [
        stats.confidence_interval(
            normal(400, 2, seed=2 * s) + shift, normal(400, 2, seed=2 * s + 1), SIMPLEX, mode=mode, level=0.8
        )
        for s in range(150)
    ]
    assert 0.7 < np.mean([interval.low < truth < interval.high for interval in intervals]) < 0.9


def test_paired_intervals_allow_for_the_dependence():
    def interval(seed, paired):
        y = normal(500, 2, seed=seed)
        return stats.confidence_interval(y + torch.tensor([0.0, 1.0]), y, SIMPLEX, paired=paired)

    spread = np.std([interval(seed, True).value for seed in range(80)])
    assert interval(0, True).stderr == pytest.approx(spread, rel=0.25)
    assert interval(0, False).stderr > 1.3 * spread


def test_warnings_where_the_methods_do_not_hold():
    x, y = normal(2, 200, 30)
    with pytest.warns(stats.ReliabilityWarning, match="near zero"):
        stats.confidence_interval(x[:, :4], y[:, :4], SIMPLEX)
    with pytest.warns(stats.ReliabilityWarning, match="distinct decisions"):
        stats.confidence_interval(x + torch.arange(30) / 9, y, oracles.TopK(9))
    with pytest.warns(stats.ReliabilityWarning, match="gains and losses are noise"):
        stats.drift_test(x, y, oracles.TopK(9))


@pytest.mark.parametrize("side", ["a", "b"])
@pytest.mark.parametrize("mode", ["optimistic", "independent", "robust"])
def test_weights_count_by_their_effective_number(side, mode):
    x, y = normal(2, 500, 2) + torch.tensor([[[0, 2]], [[0, 0]]])
    for seed in range(5):
        weights = (2 * normal(500, seed=seed)).exp()
        with pytest.raises(ValueError, match=f"weights {side} are so uneven that 500 rows have .* cap the weights"):
            stats.confidence_interval(x, y, SIMPLEX, mode=mode, **{side: weights})
    assert stats.confidence_interval(x, y, SIMPLEX, mode=mode, **{side: weights.clamp(max=5)}).low > 0


@pytest.mark.parametrize(("mode", "side"), [("optimistic", -1), ("robust", 1)])
def test_intervals_cover_when_all_decisions_differ(mode, side):
    box, truth = oracles.Function(lambda costs: costs < 0), 30 * (norm.pdf(0) + side * norm.pdf(0.8))
    for seed in range(5):
        with pytest.warns(stats.ReliabilityWarning, match="has only one end"):
            interval = stats.confidence_interval(*(normal(2, 100, 30, seed=seed) + SHIFT), box, mode=mode)
        assert interval.low < truth < interval.high
        assert (interval.high < interval.value) if mode == "optimistic" else (interval.low > interval.value)


def test_intervals_with_moderate_weights_cover_without_a_warning():
    truth = math.sqrt(2) * norm.pdf(0)
    covered = []
    for seed in range(100):
        x, y = normal(2, 500, 2, seed=seed) + torch.tensor([[[0, 2]], [[0, 0]]])
        a, b = (0.8 * normal(2, 500, seed=1000 + seed)).exp()
        interval = stats.confidence_interval(x, y, SIMPLEX, a, b, "independent", level=0.8)
        covered.append(interval.low < truth < interval.high)
    assert 0.7 < np.mean(covered) < 0.9


@pytest.mark.parametrize(("rates", "k"), [([0.3, 0.5, 0.2, 0.4, 0.1], 2), ([0.3, 0.3], 1)])
def test_the_interval_of_a_comparison_holds_its_level_on_counts(rates, k):
    generator = torch.Generator().manual_seed(0)
    samples = torch.poisson(torch.tensor(rates).expand(120, 2, 100, -1), generator)
    reports = [stats.compare(x, y, oracles.TopK(k), 1, permutations=19) for x, y in samples]
    low, high = np.transpose([report.interval for report in reports])
    assert np.mean((low <= 0) & (high >= 0)) > 0.93
    # It does not get there by being far wider than the excess varies.
    assert np.mean(high - low) < 1.5 * 2 * norm.ppf(0.975) * np.std([report.excess for report in reports])


def test_intervals_cover_where_the_bias_falls_slowly():
    box, truth = oracles.Function(lambda costs: costs < 0), 8 * (norm.pdf(0) - norm.pdf(0.8))
    intervals = [stats.confidence_interval(*(normal(2, 300, 8, seed=s) + SHIFT), box, level=0.9) for s in range(50)]
    assert np.mean([interval.low < truth < interval.high for interval in intervals]) > 0.8
    assert np.mean([interval.value - truth for interval in intervals]) == pytest.approx(
        np.mean([interval.bias for interval in intervals]), rel=0.35
    )


@pytest.mark.parametrize("paired", [False, True])
def test_rows_repeated_in_blocks_count_once(paired):
    x, y = normal(2, 300, 2) + torch.tensor([[[0, 2]], [[0, 0]]])
    once = stats.confidence_interval(x, y, SIMPLEX, paired=paired)
    repeated = stats.confidence_interval(
        *(own.repeat_interleave(7, 0) for own in (x, y)), SIMPLEX, paired=paired, block=7
    )
    assert repeated == pytest.approx(once)


def test_random_halves_of_the_energy_prices_are_sent_to_compare(energy_file):
    data = datasets.load_energy_knapsack(energy_file)
    with pytest.warns(stats.ReliabilityWarning, match=r"only one end.* stats\.compare"):
        stats.confidence_interval(*data.values[np.random.default_rng(0).permutation(788)].chunk(2), data.oracle)
