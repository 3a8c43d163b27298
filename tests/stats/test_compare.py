import dataclasses
import json
import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.stats import norm
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import Counted, normal
from torch_dfot import oracles, stats
from torch_dfot.tables import Table

TOP = oracles.TopK(2)
X, Y = normal(2, 200, 5) + torch.tensor([[[0.0, 0, 0, 0, 0]], [[1.5, 0, 0, 0, -1.5]]])


def weeks(count, d, seed):
    """Runs of 7 rows that share most of their costs."""
    return normal(count, d, seed=seed).repeat_interleave(7, 0) + 0.5 * normal(7 * count, d, seed=seed + 10**6)


def test_the_figures_are_those_of_the_other_functions():
    counted = Counted(TOP)
    report, test = stats.compare(X, Y, counted), stats.drift_test(X, Y, TOP)
    distances = [dfot.solve(X, Y, TOP, mode=mode).value.item() for mode in ("optimistic", "independent", "robust")]
    assert [report.distance, report.independent, report.robust] == distances
    assert (report.mmd, report.p_value, report.floor) == (stats.decision_mmd(X, Y, TOP), test.p_value, test.floor)
    assert report.excess == pytest.approx(report.distance - report.floor)
    assert report.objective == pytest.approx(Y.topk(2).values.sum(1).mean())
    assert counted.count == 400


def test_the_excess_is_the_mean_over_splits_that_scipy_solves():
    x, y = normal(2, 120, 30) + torch.tensor([1.0, 0.0])[:, None, None] * torch.linspace(0, 2, 30)
    oracle, random, gaps = oracles.TopK(9), np.random.default_rng(0), []
    for _ in range(200):
        old, (peers, targets) = x[random.permutation(120)[:60]], y[random.permutation(120)].chunk(2)
        tables = [(oracle(own) @ targets.T).numpy() for own in (peers, old)]
        gaps.append(np.subtract(*(table[linear_sum_assignment(table, maximize=True)].mean() for table in tables)))
    assert stats.compare(x, y, oracle).excess == pytest.approx(np.mean(gaps), abs=3 * np.std(gaps) / 4)


def test_with_few_decisions_the_excess_is_the_true_distance():
    x, y = normal(2, 20_000, 2)
    low, high = stats.compare(x + torch.tensor([0.0, 2.0]), y, oracles.TopK(1)).interval
    assert low < 2**0.5 * (norm.pdf(0) - norm.pdf(2**0.5)) < high < low + 0.04


@pytest.mark.parametrize(("k", "d", "n", "m"), [(1, 4, 90, 60), (9, 30, 30, 70)])
def test_without_a_change_intervals_cover_zero_whatever_the_scale(k, d, n, m):
    reports = [
        stats.compare(
            normal(n, d, seed=2 * s), 40 * normal(m, d, seed=2 * s + 1), oracles.TopK(k), alpha=0.2, permutations=99
        )
        for s in range(80)
    ]
    excess = np.array([report.excess for report in reports])
    assert abs(excess.mean()) < 3 * excess.std() / len(excess) ** 0.5
    assert 0.7 < np.mean([report.interval[0] <= 0 <= report.interval[1] for report in reports]) < 0.97
    assert 0.05 < np.mean([bool(report.items.more or report.items.less) for report in reports]) < 0.32


def test_blocks_restore_the_level_of_tests_and_intervals():
    def misses(block):
        reports = [
            stats.compare(weeks(20, 4, s), weeks(20, 4, s + 500), TOP, block, permutations=99) for s in range(40)
        ]
        return np.mean([(r.drifted, r.interval[0] > 0, bool(r.items.more or r.items.less)) for r in reports], 0)

    assert misses(7).max() <= 0.125
    assert misses(1)[[0, 2]].min() > 0.3


def test_the_items_that_moved_are_named_with_their_use():
    names = tuple("abcde")
    report = stats.compare(Table(X.numpy(), names), Table(Y.numpy(), names), TOP)
    assert (report.items.more, report.items.less[0]) == (["a"], "e")  # The others lose a little too.
    assert_close((report.items.before, report.items.after), (TOP(X).mean(0), TOP(Y).mean(0)))
    assert set(report.items.regret.topk(2).indices.tolist()) == {0, 4}
    assert f"a ({TOP(X)[:, 0].mean():.0%} → {TOP(Y)[:, 0].mean():.0%})" in str(report)
    assert len(str(report).splitlines()) < 15


def test_the_excess_points_to_the_item_that_the_floor_hides():
    x, y = normal(2, 300, 48)
    y[:, 5] += 3
    report = stats.compare(x, y, oracles.TopK(12))
    assert report.items.regret[5] / report.distance < 0.1 < 0.25 < report.items.excess[5] / report.excess
    assert "most regret  item 5 (" in str(report)


def test_regret_is_split_among_the_items_that_differ_whatever_the_price_level():
    old, new = [[0.0, 9.0, 9.0, 1.0]] * 10, [[6.0, 2.0, 9.0, 1.0]] * 10
    report = stats.compare(old, new, TOP)
    assert (report.distance, report.floor, report.interval) == pytest.approx((4, 0, pytest.approx((4, 4))), abs=1e-12)
    assert report.items.regret.tolist() == pytest.approx([2, 2, 0, 0])
    assert_close(*(stats.compare(X, Y + level, TOP).items.regret for level in (0, 1e7)))


@given(st.integers(0, 99), st.integers(2, 25), st.integers(2, 25), st.sampled_from([1e-200, 1.0, 1e200]))
def test_any_comparison_is_consistent_and_scales_with_the_costs(seed, n, m, scale):
    x, y = normal(n, 4, seed=seed), normal(m, 4, seed=seed + 100)
    with warnings.catch_warnings(action="ignore", category=stats.ReliabilityWarning):
        plain, report = (stats.compare(x, own * y, TOP, permutations=39) for own in (1.0, scale))
    assert np.divide(report.interval, scale) == pytest.approx(plain.interval, abs=1e-9)
    assert report.p_value == plain.p_value
    assert report.floor >= 0
    assert report.interval[0] <= report.excess <= report.interval[1]
    assert report.items.excess.sum().item() / scale == pytest.approx(plain.excess, abs=1e-9)
    assert report.items.regret.sum().item() / scale == pytest.approx(plain.distance)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["sizes"] == [n, m]


def test_one_decision_everywhere_is_no_change():
    report = stats.compare([[1.0, 0.0]] * 20, [[5.0, 2.0]] * 30, oracles.TopK(1))
    assert (report.p_value, report.distance, report.interval, report.items.more) == (1, 0, (0, 0), [])


def test_results_repeat_and_pickle():
    first, again, other = (stats.compare(X, Y, TOP, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2))
    assert pickle.loads(pickle.dumps(first)).to_dict() == again.to_dict() != other.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 0}, "^block must be"),
        ({"block": 101}, "^x must hold at least 202 points with weight, which is 2 blocks of 101"),
        ({"alpha": 1}, "^alpha must be"),
        ({"alpha": 1e-4}, "^permutations must be at least 1/alpha"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        stats.compare(X, Y, TOP, **options)


def test_few_blocks_get_a_warning():
    with pytest.warns(stats.ReliabilityWarning, match="only 4 blocks of 50"):
        stats.compare(X, Y, TOP, 50)
    with pytest.warns(stats.ReliabilityWarning, match="too few here for a p-value of 0.05"):
        stats.drift_test(X, Y, TOP, block=100)


@pytest.mark.parametrize(
    "function",
    [
        stats.compare,
        stats.drift_test,
        stats.confidence_interval,
        lambda x, y, oracle, **block: stats.pairwise_distances([x, y], oracle, subtract_floor=True, **block),
    ],
)
def test_dependent_rows_get_a_warning_unless_a_block_is_given(function):
    x, y = weeks(60, 4, 0)[:-3] + torch.tensor([3.0, 0, 0, -3.0]), weeks(60, 4, 1)[:-1]
    with pytest.warns(stats.ReliabilityWarning, match="serially dependent.* Set block"):
        function(x, y, TOP)
    for block in (1, 7):
        function(x, y, TOP, block=block)


def test_the_years_of_energy_prices_differ_and_random_weeks_do_not(energy_file):
    data = dfot.datasets.load_energy_knapsack(energy_file)
    report = stats.compare(data.values[:364], data.values[364:728], data.oracle, 7)
    assert report.p_value < 0.01 < report.interval[0] < report.distance / 4
    assert report.items.more == ["item 17", "item 16"]
    runs, random = data.values[:392].view(56, 7, 48), np.random.default_rng(0)
    halves = (runs[random.permutation(56)].view(2, -1, 48) for _ in range(8))
    reports = [stats.compare(*pair, data.oracle, 7, permutations=99) for pair in halves]
    assert sum(report.drifted for report in reports) <= 2
    assert sum(report.interval[0] < 0 < report.interval[1] for report in reports) >= 6


@pytest.mark.parametrize(
    ("p_value", "interval", "finding"),
    [
        (0.001, (1, 3), "The change costs 2 a row"),
        (0.001, (-1, 3), "The cost of this change is uncertain: between nothing and 3 a row"),
        (0.001, (-3, -1), "The change is harmless so far"),
        (0.5, (1, 3), "The test may have missed one, as the regret is 2 a row"),
        (0.5, (-1, 3), "If there is one, it costs at most 3 a row"),
        (0.5, (-3, -1), "No cost shows"),
    ],
)
def test_the_cost_is_worded_to_follow_from_the_verdict(p_value, interval, finding):
    found = stats.compare(normal(50, 3), normal(50, 3, seed=1), oracles.TopK(1))
    lines = repr(dataclasses.replace(found, p_value=p_value, interval=interval, excess=2.0)).splitlines()
    assert lines[0].startswith("Decisions have changed" if p_value < 0.05 else "No change")
    assert lines[1].startswith(finding)
