import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from tests.registry import tours
from torch_dfot import TooLargeError, oracles
from torch_dfot.oracles import travelling_salesman

KINDS = {
    "signed": lambda random, n: random.normal(size=n * (n - 1) // 2),
    "plane": lambda random, n: pdist(random.random((n, 2))),
    "line": lambda random, n: pdist(random.random((n, 1))),
    "blocks": lambda random, n: pdist(random.integers(0, 5, (n, 2)), "cityblock"),
    "clusters": lambda random, n: pdist(1e-3 * random.random((n, 2)) + random.random((3, 2))[np.arange(n) % 3]),
    "tenths": lambda random, n: 0.1 * random.integers(0, 4, n * (n - 1) // 2),
    "decades": lambda random, n: random.lognormal(0, 8, n * (n - 1) // 2),
    "forbidden": lambda random, n: np.where(random.random(n * (n - 1) // 2) < 0.5, 1e30, pdist(random.random((n, 2)))),
}
all_tours = functools.cache(tours)


def parts(decision):
    return connected_components(squareform(decision.round()), directed=False)


def shortest_by_cutting_planes(cost, n):
    ends = np.array(np.triu_indices(n, 1))
    rows = [LinearConstraint(1.0 * (ends == np.arange(n)[:, None, None]).any(1), 2, 2)]
    while True:
        best = milp(cost, constraints=rows, bounds=(0, 1), integrality=1, options={"mip_rel_gap": 0})
        count, part = parts(best.x)
        if count == 1:
            return best.fun
        rows += [LinearConstraint(1.0 * ((part[ends] == p).sum(0) == 1), lb=2) for p in range(count)]


@given(seed=st.integers(0, 2**32), kind=st.sampled_from(list(KINDS)), n=st.integers(3, 8))
def test_matches_brute_force(seed, kind, n):
    random = np.random.default_rng(seed)
    costs = np.array([KINDS[kind](random, n) for _ in range(20)])
    decisions = oracles.TravellingSalesman(n)(costs).numpy()
    assert (decisions[:, None] == all_tours(n)).all(2).any(1).all()
    np.testing.assert_allclose((costs * decisions).sum(1), (costs @ all_tours(n).T).min(1), rtol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_the_search_and_the_table_agree(kind, monkeypatch):
    random, oracle = np.random.default_rng(0), oracles.TravellingSalesman(13)
    costs = np.array([KINDS[kind](random, 13) for _ in range(40)])
    searched = oracle(costs).numpy()
    monkeypatch.setattr(travelling_salesman, "_FEW_STEPS", -1)
    np.testing.assert_allclose((costs * searched).sum(1), (costs * oracle(costs).numpy()).sum(1), rtol=1e-11)


@pytest.mark.parametrize(("kind", "n"), [("plane", 20), ("signed", 20), ("blocks", 20), ("signed", 30)])
def test_matches_cutting_planes(kind, n):
    cost = KINDS[kind](np.random.default_rng(0), n)
    decision = oracles.TravellingSalesman(n)(cost).numpy()
    assert parts(decision)[0] == 1
    assert (squareform(decision).sum(0) == 2).all()
    assert cost @ decision == pytest.approx(shortest_by_cutting_planes(cost, n), rel=1e-9)


def test_a_tour_that_cannot_be_proven_is_refused(monkeypatch):
    for steps in ("_FEW_STEPS", "_MOST_STEPS"):
        monkeypatch.setattr(travelling_salesman, steps, 1000)
    with pytest.raises(TooLargeError, match="no tour of cost vector 0 was proven"):
        oracles.TravellingSalesman(40)(KINDS["signed"](np.random.default_rng(1), 40))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="n must be an integer of at least 3"):
        oracles.TravellingSalesman(2)
    with pytest.raises(ValueError, match="entries above the diagonal"):
        oracles.TravellingSalesman(5)(np.ones((2, 5, 5)))
