import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp
from torch.testing import assert_close

from tests.registry import subsets
from torch_dfot import oracles
from torch_dfot.errors import TooLargeError


def test_ties_go_to_the_lowest_index():
    assert oracles.Vertices([[0, 1], [1, 0], [0, 1]])([1.0, 1.0]).tolist() == [0, 1]
    assert oracles.TopK(2)([1.0, 2.0, 1.0, 1.0]).tolist() == [1, 1, 0, 0]
    assert oracles.ShortestPath([[0, 1], [0, 1]], 0, 1)([1.0, 1.0]).tolist() == [1, 0]


def test_a_loaded_state_dict_replaces_the_problem():
    oracle = oracles.Vertices([[1, 0], [0, 1]])
    oracle([1.0, 2.0])
    oracle.load_state_dict(oracles.Vertices([[5, 0], [0, 1]]).state_dict())
    assert oracle([1.0, 2.0]).tolist() == [0, 1]


def test_grid_arcs_are_in_pyepos_order():
    model = pytest.importorskip("pyepo.model").shortestPathModel((3, 4), backend="ortools")
    assert oracles.GridShortestPath(3, 4).edges.tolist() == [list(arc) for arc in model.arcs]


@given(seed=st.integers(0, 2**32), kind=st.sampled_from(["real", "small", "huge", "correlated"]))
def test_knapsack_matches_brute_force(seed, kind):
    random = np.random.default_rng(seed)
    weights = {
        "real": random.lognormal(size=9),
        "small": random.integers(0, 5, 9),
        "huge": 10**14 + random.integers(0, 5, 9),
        "correlated": random.uniform(1, 2, 9),
    }[kind]
    capacity = weights[:4].sum() + (0 if kind in ("small", "huge") else 0.01)
    values = random.integers(-1, 4, (20, 9)) + (weights if kind == "correlated" else 0.0)
    decisions = oracles.Knapsack(weights, capacity)(values).numpy()
    assert (decisions @ weights <= capacity).all()
    best = (values @ subsets(9, lambda w: w @ weights <= capacity).T).max(1)
    np.testing.assert_allclose((values * decisions).sum(1), best, atol=1e-12)


def test_large_and_hard_knapsacks_match_highs():
    random = np.random.default_rng(0)
    weights = random.integers(1, 1000, 60) * 1.0
    values = np.stack([random.uniform(0, 1000, 60), weights + 100, weights])
    capacity = weights.sum() // 2
    decisions = oracles.Knapsack(weights, capacity)(values).numpy()
    limit = LinearConstraint(weights, ub=capacity)
    for value, decision in zip(values, decisions, strict=True):
        best = milp(-value, constraints=limit, bounds=(0, 1), integrality=1, options={"mip_rel_gap": 0})
        assert value @ decision == pytest.approx(-best.fun)
        assert weights @ decision <= capacity


@given(seed=st.integers(0, 2**32), kind=st.sampled_from(["real", "small", "huge"]), limits=st.integers(1, 4))
def test_a_knapsack_with_several_limits_matches_brute_force(seed, kind, limits):
    random = np.random.default_rng(seed)
    weights = random.lognormal(0, 2, (limits, 9)) if kind == "real" else random.integers(0, 5, (limits, 9))
    weights = weights + 10**14 * (kind == "huge")
    capacities = (weights * random.integers(0, 2, weights.shape)).sum(1) + 0.01 * (kind == "real")
    values = np.r_[random.integers(-1, 4, (10, 9)), random.normal(1, 1, (10, 9))]
    decisions = oracles.Knapsack(weights, capacities)(values).numpy()
    assert (decisions @ weights.T <= capacities).all()
    assert not decisions[values <= 0].any()
    best = (values @ subsets(9, lambda w: (weights @ w <= capacities).all()).T).max(1)
    np.testing.assert_allclose((values * decisions).sum(1), best, atol=1e-12)


@pytest.mark.parametrize(("spread", "by_highs"), [(0.5, False), (0.0, True)])
def test_large_knapsacks_with_several_limits_match_scipy(spread, by_highs):
    random = np.random.default_rng(0)
    weights, values = random.uniform(3, 8, (3, 200)).round(2), random.lognormal(0, spread, (2, 200)) - 0.4
    oracle = oracles.Knapsack(weights, capacities := weights.sum(1) * [0.3, 0.3, 0.5])
    limit = LinearConstraint(weights, ub=capacities)
    for value, decision in zip(values, oracle(values).numpy(), strict=True):
        best = milp(-value, constraints=limit, bounds=(0, 1), integrality=1, options={"mip_rel_gap": 0})
        assert value @ decision == pytest.approx(-best.fun, rel=1e-9)
        assert (weights @ decision <= capacities).all()
    assert ("_program" in vars(oracle)) == by_highs


def test_a_ranking_favours_the_earlier_of_tied_items():
    assert oracles.Ranking([1, 3, 2])([5.0, 9.0, 5.0]).tolist() == [2, 3, 1]


def test_knapsack_allows_for_the_rounding_of_real_weights():
    assert oracles.Knapsack([0.1, 0.2], 0.3)([1.0, 1.0]).tolist() == [1, 1]
    assert oracles.Knapsack([[0.1, 0.2], [0.4, 0.2]], [0.3, 0.6])([1.0, 1.0]).tolist() == [1, 1]


def test_an_exponential_knapsack_is_refused():
    weights = np.random.default_rng(0).uniform(1, 2, 80)
    with pytest.raises(TooLargeError, match="round the weights"):
        oracles.Knapsack(weights, weights.sum() / 2)(weights)


def test_newsvendor_orders_the_critical_quantile():
    shop = oracles.Newsvendor(range(21), underage=3, overage=2)
    samples = torch.tensor(np.random.default_rng(0).poisson([[5], [9], [13]], (3, 101)) * 1.0)
    orders = shop(shop.expected_costs(samples)) @ shop.quantities
    assert_close(orders, samples.quantile(0.6, dim=1))
    counts = torch.stack([row.long().bincount(minlength=40) for row in samples])
    assert_close(shop.expected_costs(torch.arange(40.0).double(), counts), shop.expected_costs(samples))
    assert shop.costs([2.0])[0, :4].tolist() == [6, 3, 0, 2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oracles.Vertices([1, 2]), "vertices must have shape"),
        (lambda: oracles.Vertices([[1, 2], [3]]), "vertices must be a rectangular array"),
        (lambda: oracles.Vertices([[1]], sense="maximise"), "sense must be one of"),
        (lambda: oracles.TopK(0), "k must be an integer"),
        (lambda: oracles.TopK(3)([1.0, 2.0]), "at least k=3 items"),
        (lambda: oracles.GridShortestPath(1, 1), "at least two nodes"),
        (lambda: oracles.ShortestPath([[0, 1], [2, 1]], 0, 2), "target 2 is unreachable from source 0"),
        (lambda: oracles.ShortestPath([[0, 1]], 0, 9), "target 9 is unreachable"),
        (lambda: oracles.ShortestPath([[0, 1.5]], 0, 1), "edges must hold whole numbers"),
        (lambda: oracles.Knapsack([1, -1], 2), "weights must be non-negative"),
        (lambda: oracles.Knapsack([1, 1], -2), "capacity must be"),
        (lambda: oracles.Knapsack([[1, 1], [1, 2]], [2, -2]), "capacity must be"),
        (lambda: oracles.Assignment(3, columns=2), "columns must be at least n=3"),
        (lambda: oracles.Ranking([]), "weights must have shape"),
        (lambda: oracles.Newsvendor([1, 2], 1, 1).expected_costs([1, 2], [0.5]), "probabilities must hold"),
        (lambda: oracles.Function(3), "fn must be callable"),
        (lambda: oracles.Function(lambda c: c[:, :1])([[1.0, 2.0]]), "one decision per cost vector"),
        (lambda: oracles.Function(lambda c: c / 0)([[1.0, 2.0]]), "the result of fn must be finite"),
    ],
)
def test_bad_problems_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
