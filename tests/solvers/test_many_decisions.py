"""The exact solver where decisions are many. Each method is reached by the problem's sizes and weights."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import torch_dfot as dfot
from tests.reference import KINDS, MODES, normal, pot_exact, random_problem
from torch_dfot.runtime import memory
from torch_dfot.runtime.shards import ALONE
from torch_dfot.solvers.exact import arcs, central, pricing, solve
from torch_dfot.solvers.exact.auction import typical_regret
from torch_dfot.solvers.exact.pricing import network_simplex
from torch_dfot.solvers.exact.problems import ExactProblem
from torch_dfot.solvers.table import CostTable

seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def knapsack():
    return dfot.oracles.Knapsack([3, 5, 7] * 16, 120)


@pytest.fixture
def methods(monkeypatch):
    """The methods that a solve calls, in order. A failed certificate shows as one more."""
    called = []
    for name in ("shortest_paths", "solve_by_pricing"):
        method = getattr(solve, name)
        monkeypatch.setattr(solve, name, lambda *given, own=method: called.append(own.__name__) or own(*given))
    return called


def table_of(problem, mode):
    """A problem without its massless points, as the solver's parts take it."""
    a, b = problem.masses
    cost = (-1 if mode == "robust" else 1) * problem.cost[a > 0][:, b > 0]
    return ExactProblem(CostTable(cost.T.copy()), a[a > 0], b[b > 0], np.array([10**7]), ALONE)


@settings(max_examples=60)
@given(seed=seeds, kind=st.sampled_from(KINDS), mode=st.sampled_from(MODES[:2]), size=st.sampled_from([None, 40]))
def test_pricing_matches_highs_and_both_ways_to_the_central_potentials_agree(seed, kind, mode, size):
    problem = random_problem(seed, kind, size, size, size and 5 * size)
    exact = table_of(problem, mode)
    f, plan = pricing.solve_by_pricing(exact)
    value = plan.mass @ exact.table.targets[plan.target, plan.source]
    assert abs(value) == pytest.approx(problem.reference(mode), abs=1e-9)
    used = plan.mass > 1e-13
    given = exact.table, plan.target[used], plan.source[used], f, ALONE
    np.testing.assert_allclose(central._from_cheapest_arcs(*given), central._from_all_pairs(*given), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("n", "m", "weighted", "expected"),
    [
        (500, 500, False, "shortest_paths"),
        (200, 1000, True, "shortest_paths"),
        (500, 500, True, "solve_by_pricing"),
        (500, 450, False, "solve_by_pricing"),
    ],
)
@pytest.mark.parametrize("kind", ["plain", "whole numbers", "forbidden", "spikes"])
def test_each_method_is_certified_at_its_first_try(knapsack, methods, n, m, weighted, expected, kind):
    x, y = (0.5 * normal(n, 48)).exp(), (0.5 * normal(m, 48, seed=1)).exp()
    b = normal(m).exp() if weighted else torch.ones(m).double()
    if kind == "whole numbers":
        x, y = (3 * x).round(), (3 * y).round()
    if kind == "forbidden":
        x[::4, 0], y[::9, 0] = -1e30, -1e30
    if kind == "spikes":
        y *= (2 * normal(m, 1, seed=2)).exp()
    cost = dfot.spo_cost(x, y, knapsack).numpy().clip(max=1e6)
    expected_value = pot_exact(np.full(n, 1 / n), (b / b.sum()).numpy(), cost)
    assert dfot.solve(x, y, knapsack, b=b).value.item() == pytest.approx(expected_value, rel=1e-9)
    assert methods == [expected]


@given(seed=seeds, m=st.integers(1, 70), k=st.integers(1, 70) | st.just(2100), count=st.integers(1, 5))
def test_the_cheapest_arcs_are_those_that_sorting_finds(seed, m, k, count):
    table = CostTable(normal(m, 3, seed=seed).numpy(), normal(k, 3, seed=seed + 1).numpy())
    f, g = (normal(size, seed=seed + 2).numpy() for size in (k, m))
    reduced = table.dense() - f - g[:, None]
    target, source = np.nonzero((reduced.argsort(0).argsort(0) < count) | (reduced.argsort(1).argsort(1) < count))
    found = arcs.cheapest_arcs(table, f, g, count)
    assert (found.target.tolist(), found.source.tolist()) == (target.tolist(), source.tolist())
    np.testing.assert_allclose(found.cost, table.dense()[target, source], atol=1e-14)


@pytest.mark.parametrize("n", [200, 2100])
@pytest.mark.parametrize("kind", ["plain", "whole numbers", "forbidden", "some repeat"])
def test_distinct_decisions_match_scipys_assignment(knapsack, n, kind):
    x, y = (0.5 * normal(2, n, 48)).exp()
    if kind == "whole numbers":
        x, y = (3 * x).round(), y.round()
    if kind == "forbidden":
        x[::4, 0], y[::9, 0] = -1e30, -1e30
    if kind == "some repeat":
        x[::7] = x[1]
    cost, result = dfot.spo_cost(x, y, knapsack).numpy(), dfot.solve(x, y, knapsack)
    assert result.value.item() == pytest.approx(cost[linear_sum_assignment(cost)].mean(), rel=1e-10)
    if kind != "forbidden":
        f, g = result.source_potentials.numpy(), result.target_potentials.numpy()
        assert (cost - f[:, None] - g).min() > -1e-9
        assert f.mean() + g.mean() == pytest.approx(result.value.item(), rel=1e-10)


def test_a_gap_that_rounding_leaves_is_polished_away(knapsack, methods, monkeypatch):
    def as_coarse_as_at_a_million_points(problem, candidates, cost):
        flow, shift = network_simplex(problem, candidates, cost)
        return flow, shift + 1e-9 * cost.max() * normal(len(shift)).numpy()

    monkeypatch.setattr(pricing, "network_simplex", as_coarse_as_at_a_million_points)
    (x, y), b = (0.5 * normal(2, 300, 48)).exp(), normal(300).exp()
    result = dfot.solve(x, y, knapsack, b=b)
    expected = pot_exact(np.full(300, 1 / 300), (b / b.sum()).numpy(), dfot.spo_cost(x, y, knapsack).numpy())
    assert result.value.item() == pytest.approx(expected, rel=1e-11)
    assert result.duality_gap < 1e-11
    assert methods == ["solve_by_pricing"]


def test_pricing_that_is_cut_short_says_so(knapsack):
    (x, y), b = (0.5 * normal(2, 300, 48)).exp(), normal(300).exp()
    with pytest.raises(dfot.ConvergenceError, match="raise max_iter"):
        dfot.solve(x, y, knapsack, b=b, max_iter=5)
    assert not dfot.solve(x, y, knapsack, b=b, max_iter=5, strict=False).converged


def test_arcs_that_cannot_fit_are_refused_before_any_is_sought(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device: 1e8)
    monkeypatch.delattr(pricing, "rough_potentials")
    with pytest.raises(dfot.TooLargeError, match=r"40,000 distinct decisions and 40,000 targets needs 0.2 GB"):
        dfot.solve(*normal(2, 40_000, 60), dfot.oracles.TopK(30))


def test_a_start_leaves_few_paths_to_find():
    # Decisions this far apart make a poor first guess, from which each target would need a path.
    vertices, (x, y) = torch.nn.functional.normalize(normal(600, 16)), normal(2, 12_000, 16, seed=1)
    assert dfot.solve(x, y, dfot.oracles.Vertices(vertices), max_iter=2000, strict=False).converged


@given(seed=seeds, unit=st.sampled_from([1e-200, 1.0, 1e200]), forbidden=st.sampled_from([0.0, 0.6]))
def test_the_typical_regret_is_about_the_median_of_those_that_count(seed, unit, forbidden):
    random = np.random.default_rng(seed)
    cost = random.exponential(size=(20, 50)) * (random.random((20, 50)) < 0.7)
    median = np.median(cost[(cost > 0) & (allowed := random.random(cost.shape) >= forbidden)])
    allowed[:, 0], cost[:, 0] = True, 0.0
    assert 0.55 < typical_regret(unit * np.where(allowed, cost, 1e30), 1) / (unit * median) < 1.1
    assert typical_regret(np.full((3, 3), unit), 1) == 0
