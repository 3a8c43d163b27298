import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles, stats

SIMPLEX = oracles.TopK(1, "min")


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


def test_without_the_floor_small_sets_are_near_their_own_kind():
    shift, oracle = torch.linspace(0, 1.5, 30), oracles.TopK(9)
    sets = [normal(size, 30, seed=size) + kind * shift for size, kind in ((40, 0), (160, 0), (161, 1))]
    raw, matrix = (stats.pairwise_distances(sets, oracle, subtract_floor=own) for own in (False, True))
    assert raw[0, 1] > raw[1, 2]
    assert 0 <= matrix[0, 1] < matrix[1, 2] / 2
    assert torch.equal(matrix, matrix.T)
    assert not matrix.diag().any()
    assert matrix[1, 2] == pytest.approx(sum(stats.compare(sets[s], sets[3 - s], oracle).excess for s in (1, 2)))
    padded, weights = [torch.cat([sets[0], sets[2]]), *sets[1:]], [[1] * 40 + [0] * 161, None, None]
    assert_close(stats.pairwise_distances(padded, oracle, weights, subtract_floor=True), matrix)


@pytest.mark.parametrize("options", [{"mode": "robust"}, {"symmetry": "js"}, {"subtract_floor": False, "block": 2}])
def test_settings_without_a_floor_are_refused(options):
    with pytest.raises(ValueError, match="subtract_floor"):
        stats.pairwise_distances(normal(2, 9, 3), SIMPLEX, **{"subtract_floor": True} | options)
