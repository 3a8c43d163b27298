import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from tests.reference import KINDS, normal, random_problem
from torch_dfot import Decisions, oracles, solve
from torch_dfot.stats import cost_mmd, decision_mmd

SIMPLEX = oracles.TopK(1)


def over_all_pairs(x, y, oracle, a=None, b=None):
    w, v = (oracle(points).numpy() for points in (x, y))
    return energy_distance_and_width(w, v, a, b)[0]


def energy_distance_and_width(w, v, a=None, b=None):
    a, b = (np.ones(len(points)) if weights is None else weights for points, weights in ((w, a), (v, b)))

    def within(points, weights):
        return np.average(cdist(points, points), weights=np.outer(weights, weights) * (1 - np.eye(len(points))))

    return 2 * np.average(cdist(w, v), weights=np.outer(a, b)) - within(w, a) - within(v, b), within(v, b)


@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_it_is_the_u_statistic(seed, kind):
    x, y, oracle, a, b = random_problem(seed, kind, 2 + seed % 11, 2 + seed % 7).arguments
    if kind == "zero-weights":
        a[1] = b[1] = 2.0
    assert decision_mmd(x, y, oracle, a, b).item() == pytest.approx(over_all_pairs(x, y, oracle, a, b), abs=1e-12)


def test_many_distinct_decisions_span_several_tiles():
    x, y, oracle = normal(900, 30) + torch.linspace(0, 0.5, 30), normal(700, 30, seed=1), oracles.TopK(12)
    assert decision_mmd(x, y, oracle).item() == pytest.approx(over_all_pairs(x, y, oracle), rel=1e-10)


def test_close_decisions_among_huge_ones_keep_their_distance():
    oracle = oracles.Vertices([[0.0, 0.0], [1e9, 1.0], [1e9, -1.0]], "max")
    x, y, a = [[-1.0, 0], [1, 1], [1, 1]], [[1.0, -1], [1, -1]], np.array([0.0, 1, 1])
    assert decision_mmd(np.array(x), np.array(y), oracle, a).item() == pytest.approx(4, rel=1e-12)


@pytest.mark.parametrize("shares", [(0.5, 0.3, 0.2), (0.7, 0.2, 0.1), (1.0, 0.0, 0.0)])
def test_its_exact_expectation_is_the_energy_distance_of_the_laws(shares):
    p, q, points = np.array(shares), np.array([0.5, 0.3, 0.2]), np.eye(3)
    samples = itertools.product(itertools.product(range(3), repeat=2), itertools.product(range(3), repeat=3))
    expectation = sum(
        p[[*i]].prod() * q[[*j]].prod() * decision_mmd(points[[*i]], points[[*j]], SIMPLEX).item() for i, j in samples
    )
    assert expectation == pytest.approx(2**0.5 * np.square(p - q).sum(), abs=1e-12)


def test_shrinking_games_the_distance_but_not_the_mmd():
    oracle, means = oracles.TopK(15), torch.linspace(-1, 1, 40)
    noise, y = normal(300, 40), means + normal(300, 40, seed=1)
    honest, shrunk = means + noise, means + 0.5 * noise
    assert solve(shrunk, y, oracle).value < solve(honest, y, oracle).value
    assert decision_mmd(shrunk, y, oracle) > 10 * decision_mmd(honest, y, oracle).abs()


def test_it_is_a_plain_scalar_of_the_inputs_dtype_and_ignores_the_costs_scale():
    x, y = normal(2, 50, 4).float()
    score = decision_mmd(x.requires_grad_(), y, SIMPLEX, torch.ones(50, requires_grad=True))
    assert (score.shape, score.dtype, score.requires_grad) == ((), torch.float32, False)
    assert_close(decision_mmd(1e6 * y, x * torch.arange(1, 51)[:, None], SIMPLEX), score)


def test_a_million_points_with_few_decisions_need_no_table():
    x, y = normal(2, 1_000_000, 3)
    assert decision_mmd(x, y, SIMPLEX).abs() < 1e-5


@pytest.mark.parametrize(
    ("x", "y", "b", "message"),
    [
        (normal(1, 3), normal(5, 3), None, "x must hold at least 2 points with weight, got 1"),
        (normal(5, 3), normal(3, 3), [0, 0, 1], "y must hold at least 2 points with weight, got 1"),
        (normal(2, 5, 3), normal(2, 5, 3), None, r"x must have shape \(points, d\)"),
        (normal(5, 3), normal(5, 3) / 0, None, "y must be finite"),
    ],
)
def test_bad_input_is_named(x, y, b, message):
    with pytest.raises(ValueError, match=message):
        decision_mmd(x, y, SIMPLEX, b=b)


@given(st.integers(0, 10**6), st.booleans())
def test_the_cost_mmd_is_the_u_statistic_over_the_datas_width(seed, weighted):
    x, y = normal(2 + seed % 11, 3, seed=seed).round().numpy(), normal(3 + seed % 7, 3, seed=seed + 1).numpy()
    a, b = (np.arange(1.0, len(x) + 1), np.arange(len(y)) % 3.0) if weighted else (None, None)
    distance, width = energy_distance_and_width(x, y, a, b)
    assert cost_mmd(x, y, a, b).item() == pytest.approx(distance / width, abs=1e-12)


def test_the_cost_mmd_spans_tiles_and_ignores_units_levels_markers_and_padding():
    x, y = 1.2 * normal(900, 5), normal(700, 5, seed=1)
    distance, width = energy_distance_and_width(x.numpy(), y.numpy())
    padded = torch.cat([x, torch.full((1, 5), 1e200, dtype=torch.float64)]), y, torch.arange(901) < 900
    marked = [torch.nn.functional.pad(points, (1, 0), value=1e30) for points in (x, y)]
    for arguments in ((x, y), (1e-200 * x, 1e-200 * y), (1e200 * x, 1e200 * y), (x + 1e6, y + 1e6), padded, marked):
        assert cost_mmd(*arguments).item() == pytest.approx(distance / width, rel=1e-8)


def test_the_cost_mmd_sees_the_scale_that_decisions_do_not():
    x, y = normal(2, 500, 4).float()
    score = cost_mmd(x.requires_grad_(), y)
    assert (score.shape, score.dtype, score.requires_grad) == ((), torch.float32, False)
    assert score.abs() < 0.005 < 0.2 < cost_mmd(3 * x, y)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (normal(1, 3), normal(5, 3), "x must hold at least 2 points with weight, got 1"),
        (normal(5, 3), torch.ones(4, 3), "rows of y, but they are all the same"),
        (normal(5, 3), normal(5, 4), "same last dimension"),
        (normal(5, 3) / 0, normal(5, 3), "x must be finite"),
        (Decisions(torch.eye(3)), normal(5, 3), "Decisions have no cost vectors"),
    ],
)
def test_bad_input_to_the_cost_mmd_is_named(x, y, message):
    with pytest.raises(ValueError, match=message):
        cost_mmd(x, y)
