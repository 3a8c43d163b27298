import math

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles, stats

SIMPLEX = oracles.TopK(1, "min")


@pytest.mark.filterwarnings("error")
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


@pytest.mark.parametrize("scale", [1, 50])
def test_the_drift_test_keeps_its_level(scale):
    p = [
        stats.drift_test(
            normal(90, 4, seed=2 * s), scale * normal(60, 4, seed=2 * s + 1), SIMPLEX, permutations=199
        ).p_value
        for s in range(300)
    ]
    assert 0.12 < np.mean(np.array(p) <= 0.2) < 0.27


def test_the_drift_test_names_what_moved():
    x, y = normal(2, 2000, 3)
    y = y + torch.tensor([0.5, 0.0, -0.5])
    test = stats.drift_test(x, y, oracles.TopK(1))
    assert test.p_value <= 0.002
    assert (test.gained.tolist(), test.lost[-1].tolist()) == ([[1, 0, 0]], [0, 0, 1])
    assert_close(test.change, test.decisions @ (y.argmax(1).bincount() - x.argmax(1).bincount()).double() / 2000)
    assert test.distance == dfot.solve(x, y, oracles.TopK(1)).value
    assert stats.drift_test(x, x, oracles.TopK(1)).p_value == 1


@pytest.mark.parametrize("symmetry", [None, "sum", "js"])
@pytest.mark.parametrize("mode", ["optimistic", "robust"])
def test_pairwise_distances_call_the_oracle_once_a_set(symmetry, mode):
    sets, calls = [normal(5 + s, 3, seed=s) for s in range(4)], []
    weights, oracle = [None, range(6), None, None], oracles.Function(lambda c: calls.append(1) or c < 0)
    matrix = stats.pairwise_distances(sets, oracle, weights, mode, symmetry=symmetry)
    assert len(calls) == 4
    loss, clouds = dfot.DFLoss(oracle, mode, symmetry=symmetry), list(zip(sets, weights, strict=True))
    assert_close(matrix, torch.tensor([[loss(x, y, a, b) for y, b in clouds] for x, a in clouds]))


def test_pairwise_distances_feed_scikit_learn():
    cluster, metrics = pytest.importorskip("sklearn.cluster"), pytest.importorskip("sklearn.metrics")
    sets = [(1 + s) * (normal(200, 3, seed=s) + torch.eye(3)[s % 2]) for s in range(6)]
    matrix = stats.pairwise_distances(sets, SIMPLEX)
    labels = cluster.AgglomerativeClustering(2, metric="precomputed", linkage="average").fit_predict(matrix)
    assert (labels != labels[0]).tolist() == [False, True] * 3
    assert metrics.silhouette_score(matrix, labels, metric="precomputed") > 0.5
