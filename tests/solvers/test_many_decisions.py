"""The exact solver where decisions are too many for their table to be stored."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import torch_dfot as dfot
from tests.reference import KINDS, MODES, normal, pot_exact, random_problem
from torch_dfot.runtime import memory
from torch_dfot.solvers.exact import arcs, central, pricing, rough, solve, whole
from torch_dfot.solvers.exact.network_simplex import network_simplex
from torch_dfot.solvers.table import CostTable

seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def knapsack():
    return dfot.oracles.Knapsack([3, 5, 7] * 16, 120)


def by_pricing(patch):
    """Small problems take the way of large ones, with so few arcs that they need several rounds."""
    for module, values in {
        solve: {"FEW_SOURCES": 0},
        whole: {"FEW_SOURCES": 0, "_AUCTION_TARGETS": 0, "_STORED_ENTRIES": 0},
        pricing: {"_FIRST_ARCS": 1, "_ARCS_PER_ROUND": 1},
        rough: {"_SPARSE_ARCS": 2, "_FEWEST_ARCS": 2},
        arcs: {"_STRIPE": 5},
        central: {"_STORED_SOURCES": 0, "_ARCS_PER_PASS": 1},
    }.items():
        for name, value in values.items():
            patch.setattr(module, name, value)
    # A failed certificate must show, and not be mended by the dense solver.
    patch.delattr(whole, "solve_dense")


@settings(max_examples=60)
@given(seed=seeds, kind=st.sampled_from(KINDS), mode=st.sampled_from(MODES[:2]), size=st.sampled_from([None, 40]))
def test_pricing_matches_highs_and_gives_the_dense_solvers_potentials(seed, kind, mode, size):
    problem = random_problem(seed, kind, size, size, size and 5 * size)
    dense = problem.solve(mode)
    expected = dense.source_potentials, dense.target_potentials
    with pytest.MonkeyPatch.context() as patch:
        by_pricing(patch)
        result = problem.solve(mode)
        torch.testing.assert_close((result.source_potentials, result.target_potentials), expected, rtol=0, atol=1e-8)
    assert result.value.item() == pytest.approx(problem.reference(mode), abs=1e-9)


@given(seed=seeds, m=st.integers(1, 70), k=st.integers(1, 70), count=st.integers(1, 5))
def test_the_cheapest_arcs_are_those_that_sorting_finds(seed, m, k, count):
    table = CostTable(normal(m, 3, seed=seed), normal(k, 3, seed=seed + 1))
    f, g = (normal(size, seed=seed + 2).numpy() for size in (k, m))
    reduced = table.dense().numpy() - f - g[:, None]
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


def test_forbidden_choices_need_no_stored_table(knapsack, monkeypatch):
    monkeypatch.delattr(whole, "solve_dense")
    (x, y), b = (0.5 * normal(2, 300, 48)).exp(), normal(300).exp()
    x[::4, 0], y[::9, 0] = -1e30, -1e30
    cost = dfot.spo_cost(x, y, knapsack).numpy().clip(max=1e3)
    expected = pot_exact(np.full(300, 1 / 300), (b / b.sum()).numpy(), cost)
    assert dfot.solve(x, y, knapsack, b=b).value.item() == pytest.approx(expected, rel=1e-9)


def test_a_gap_that_rounding_leaves_is_polished_away(knapsack, monkeypatch):
    def as_coarse_as_at_a_million_points(problem, candidates, cost):
        flow, shift = network_simplex(problem, candidates, cost)
        return flow, shift + 1e-9 * cost.max() * normal(len(shift)).numpy()

    monkeypatch.setattr(pricing, "network_simplex", as_coarse_as_at_a_million_points)
    monkeypatch.delattr(whole, "solve_dense")
    (x, y), b = (0.5 * normal(2, 300, 48)).exp(), normal(300).exp()
    result = dfot.solve(x, y, knapsack, b=b)
    expected = pot_exact(np.full(300, 1 / 300), (b / b.sum()).numpy(), dfot.spo_cost(x, y, knapsack).numpy())
    assert result.value.item() == pytest.approx(expected, rel=1e-11)
    assert result.duality_gap < 1e-11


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
    # Decisions this far apart make a poor first guess. Refined on too few arcs, it would need a path for each target.
    vertices, (x, y) = torch.nn.functional.normalize(normal(600, 16)), normal(2, 12_000, 16, seed=1)
    assert dfot.solve(x, y, dfot.oracles.Vertices(vertices), max_iter=2000, strict=False).converged
