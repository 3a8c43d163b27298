"""Barycentres, against the linear program over all decisions; and clusters of samples."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import KINDS, normal, random_problem
from torch_dfot import oracles

TOP = oracles.TopK(2)
CLOUDS = [normal(size, 5, seed=size) + normal(5, seed=size + 1) for size in (20, 30, 45)]


def mean_distance(points, a, clouds, oracle, shares, b):
    values = [dfot.solve(points, cloud, oracle, a, own).value.item() for cloud, own in zip(clouds, b, strict=True)]
    return np.average(values, weights=shares)


def exact_value(clouds, vertices, shares):
    """One plan for each cloud from all the vertices, whose masses the plans share."""
    costs = [vertices @ cloud.T - (vertices @ cloud.T).min(0) for cloud in map(np.asarray, clouds)]
    count, sizes = len(vertices), [len(cloud) for cloud in clouds]
    columns = sparse.block_diag([sparse.kron(np.ones((1, count)), sparse.eye(m)) for m in sizes])
    rows = sparse.block_diag([sparse.kron(sparse.eye(count), np.ones((1, m))) for m in sizes])
    matrix = sparse.bmat([[columns, None], [rows, -sparse.vstack([sparse.eye(count)] * len(sizes))]])
    objective = np.concatenate([*(s * cost.ravel() for s, cost in zip(shares, costs, strict=True)), np.zeros(count)])
    limits = np.concatenate([*(np.full(m, 1 / m) for m in sizes), np.zeros(rows.shape[0])])
    return linprog(objective, A_eq=matrix, b_eq=limits).fun / sum(shares)


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.sampled_from([None, 1, 3, 30]))
def test_the_value_is_solves_and_never_rises(seed, kind, size):
    problem = random_problem(seed, kind)
    clouds, b, shares = [problem.x, problem.y, -problem.x], [problem.a, problem.b, None], [3, 1, seed % 2]
    mean = dfot.barycenter(clouds, problem.oracle, shares, size, b=b)
    assert mean.value.item() == pytest.approx(
        mean_distance(mean.points, mean.weights, clouds, problem.oracle, shares, b)
    )
    assert (mean.history.diff() <= 0).all()
    assert (mean.weights > 0).all()
    assert mean.weights.sum().item() == pytest.approx(1)
    if size is None:
        for cloud, own in zip(clouds[:2], b, strict=False):
            assert mean.value <= mean_distance(cloud, own, clouds, problem.oracle, shares, b) + 1e-12
    else:
        assert len(mean.points) == size


@pytest.mark.parametrize("seed", range(6))
def test_with_few_decisions_it_is_the_exact_barycentre(seed):
    vertices, shares = normal(12, 5, seed=seed).numpy(), [1, 2, 1.5]
    exact, mean = exact_value(CLOUDS, vertices, shares), dfot.barycenter(CLOUDS, oracles.Vertices(vertices), shares)
    assert mean.value.item() == pytest.approx(exact)


def test_closed_forms():
    one = dfot.barycenter(CLOUDS, TOP, [1, 2, 5], size=1)
    assert_close(one.points[0], sum(s * cloud.mean(0) for s, cloud in zip((1, 2, 5), CLOUDS, strict=True)) / 8)
    assert dfot.barycenter([CLOUDS[0], 7 * CLOUDS[0].flip(0)], TOP).value < 1e-12
    assert dfot.barycenter(CLOUDS, TOP, [0, 1, 0]).value < 1e-12


def test_a_batch_serves_as_a_list_and_results_repeat():
    batch = normal(3, 25, 5).float()
    first, again = (dfot.barycenter(own, TOP, None, 4, torch.Generator().manual_seed(3)) for own in (batch, [*batch]))
    assert first.points.dtype == torch.float32
    assert torch.equal(first.points, again.points)


def test_clusters_follow_decisions_and_not_scale():
    clouds = [10.0 ** (s % 4) * (normal(30 + s, 5, seed=s) + 2 * torch.eye(5)[s % 3]) for s in range(9)]
    found = dfot.cluster_samples([cloud / cloud.std() ** 0.9 for cloud in clouds], TOP, 3, size=4)
    assert found.labels.tolist() == 3 * found.labels[:3].tolist()
    assert len(found.labels.unique()) == 3


def test_clusters_report_their_true_distances():
    found = dfot.cluster_samples(CLOUDS, TOP, 2, size=5)
    expected = [[dfot.solve(mean.points, cloud, TOP, mean.weights).value for mean in found.centers] for cloud in CLOUDS]
    assert_close(found.distances, torch.tensor(expected))
    assert_close((found.value, found.labels), (found.distances.amin(1).mean(), found.distances.argmin(1)))
    for cluster, mean in enumerate(found.centers):
        assert_close(mean.value, found.distances[found.labels == cluster, cluster].mean())
    assert dfot.cluster_samples([CLOUDS[0]] * 3, TOP, 3).value < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dfot.barycenter([], TOP), "clouds must not be empty"),
        (lambda: dfot.barycenter(iter(CLOUDS), TOP), "clouds must be a list of samples"),
        (lambda: dfot.barycenter(CLOUDS[0], TOP), r"clouds\[0\] must have shape \(points, d\)"),
        (lambda: dfot.barycenter([CLOUDS[0], CLOUDS[1][:, :3]], TOP), r"same d, got \[3, 5\]"),
        (lambda: dfot.barycenter(CLOUDS, TOP, [1, 2]), "one number for each of the 3 clouds"),
        (lambda: dfot.barycenter(CLOUDS, TOP, [c[:, 0].abs() for c in CLOUDS]), "the rows' weights go in b"),
        (lambda: dfot.barycenter(CLOUDS, TOP, [1, -1, 1]), "weights must be non-negative"),
        (lambda: dfot.barycenter(CLOUDS, TOP, size=0), "size must be an integer"),
        (lambda: dfot.barycenter(CLOUDS, TOP, b=[None]), "b must match it"),
        (lambda: dfot.cluster_samples(CLOUDS, TOP, 4), "k must be at most the number of clouds, 3, got 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
