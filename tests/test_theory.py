"""The paper's statements, as properties."""

import itertools

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import torch_dfot as dfot
from tests.reference import KINDS, highs, random_problem
from torch_dfot import bounds

problems = st.builds(random_problem, st.integers(0, 2**32), st.sampled_from(KINDS))
times = st.floats(0, 1)


def ascending(*values):
    return all(low <= high + 1e-8 for low, high in itertools.pairwise(map(float, values)))


def squared_w2(x, y, a, b):
    return ot.emd2(np.asarray(a), np.asarray(b), ot.dist(np.asarray(x), np.asarray(y)))


def signed_decisions(problem, points):
    return problem.oracle(points).numpy() * (1 if problem.sense == "min" else -1)


@given(problems)
def test_the_sandwich_and_monotonicity_in_eps(problem):
    strengths = [0, 0.01, 0.1, 1, 10]
    optimistic, robust = ([problem.solve(mode, eps).value for eps in strengths] for mode in ("optimistic", "robust"))
    assert ascending(0, *optimistic, problem.solve("independent").value, *reversed(robust))


@given(problems, st.integers(0, 99))
def test_rescaling_gives_zero(problem, seed):
    scales = 2.0 ** np.random.default_rng(seed).integers(-9, 9, (len(problem.x), 1))
    assert dfot.solve(problem.x, scales * problem.x, problem.oracle, problem.a, problem.a).value < 1e-12


@given(problems)
def test_the_quadratic_reformulation(problem):
    (a, b), y = problem.masses, problem.y
    made, best = signed_decisions(problem, problem.x), signed_decisions(problem, y)
    twice = squared_w2(-made, y, a, b) - a @ (made**2).sum(1) - b @ (y**2).sum(1) - 2 * b @ (y * best).sum(1)
    assert problem.solve().value.item() == pytest.approx(twice / 2, abs=1e-9)


@given(problems, st.sampled_from(["optimistic", "robust"]))
def test_the_lift_is_optimal_and_shares_rows_by_weight(problem, mode):
    dense, a = problem.solve(mode).coupling.to_dense().numpy(), problem.masses[0]
    assert (dense * problem.cost).sum() == pytest.approx(problem.reference(mode), abs=1e-9)
    made = problem.oracle(problem.x).numpy()
    for i, other in zip(*(made[:, None] == made).all(2).nonzero(), strict=True):
        np.testing.assert_allclose(dense[i] * a[other], dense[other] * a[i], atol=1e-14)


@given(problems)
def test_the_bounds_on_points(problem):
    x, y, oracle, a, b = problem.arguments
    both_ways = dfot.DFLoss(oracle, symmetry="sum")(x, y, a, b)
    assert ascending(
        problem.solve().value, both_ways, *(f(x, y, oracle, a, b) for f in (bounds.w1_bound, bounds.tv_bound))
    )
    assert ascending(problem.solve("robust").value, bounds.robust_bound(x, y, oracle, a, b))
    reweighted = x, x, oracle, a, np.arange(1, len(x) + 1)
    chain = (f(*reweighted) for f in (bounds.w1_bound, bounds.tv_bound, bounds.kl_bound))
    assert ascending(dfot.solve(*reweighted).value, *chain, 1e300)


@given(problems)
def test_the_bounds_on_decisions(problem):
    on_decisions = (f(*problem.arguments, decisions=True) for f in (bounds.tv_bound, bounds.kl_bound))
    # A square root magnifies the rounding of masses that are equal.
    assert ascending(problem.solve().value - 1e-6, bounds.pushforward_bound(*problem.arguments) - 1e-6, *on_decisions)


def test_the_bounds_are_their_formulas():
    problem = random_problem(0, "weighted", 9, 8, 5, 3)
    (a, b), x, y = problem.masses, problem.x, problem.y
    made, best = signed_decisions(problem, x), signed_decisions(problem, y)
    width, norms = pdist(np.r_[made, best]).max(), np.linalg.norm(y, axis=1)
    assert bounds.w1_bound(*problem.arguments) == pytest.approx(width * ot.emd2(a, b, ot.dist(x, y, "euclidean")))
    assert bounds.tv_bound(*problem.arguments, diameter=2) == pytest.approx(2 * pdist(np.r_[x, y]).max())
    assert bounds.kl_bound(*problem.arguments) == np.inf
    assert bounds.pushforward_bound(*problem.arguments) == pytest.approx(
        np.sqrt(b @ norms**2 * squared_w2(made, best, a, b))
    )
    assert bounds.robust_bound(*problem.arguments) == pytest.approx(width * b @ norms)


def test_the_sample_size_bound_holds_for_subsamples():
    problem = random_problem(0, "plain", 2000, 2000, 4, 3)
    bound = bounds.sample_size_bound(200, 200, vertex_count=4, max_regret=problem.cost.max(), constant=1)
    parts = dfot.solve(problem.x.reshape(10, 200, 3), problem.y.reshape(10, 200, 3), problem.oracle)
    assert (parts.value - problem.solve().value).abs().max() < bound < problem.cost.max()


@given(problems, times)
def test_the_interpolant_moves_away_at_most_linearly(problem, t):
    result = problem.solve()
    points, weights = result.coupling.interpolate(t)
    assert ascending(dfot.solve(problem.x, points, problem.oracle, problem.a, weights).value, t * result.value)


@given(problems)
def test_the_average_is_halfway(problem):
    (points, weights), (a, b) = dfot.df_average(*problem.arguments), problem.masses
    np.testing.assert_allclose(weights @ points, (a @ problem.x + b @ problem.y) / 2, atol=1e-12)


@given(problems, times, times)
def test_the_reduced_geodesic_has_constant_speed_and_an_optimal_lift(problem, s, t):
    x, y, oracle, a, b = problem.arguments
    early, late = (dfot.mccann_geodesic(x, y, oracle, time, a, b) for time in (s, t))
    whole = squared_w2(-signed_decisions(problem, x), y, *problem.masses)
    assert squared_w2(early.y, late.y, early.b, late.b) == pytest.approx((t - s) ** 2 * whole, abs=1e-9)
    np.testing.assert_allclose(late.to_dense().sum(1), problem.masses[0], atol=1e-12)
    cost = dfot.spo_cost(x, late.y, oracle).numpy()
    assert late.regret_shares()[0].sum().item() == pytest.approx(
        highs(problem.masses[0], late.b.numpy(), cost), abs=1e-9
    )
