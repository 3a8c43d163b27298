import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import torch_dfot as dfot
from tests.reference import KINDS, MODES, pot_exact, random_problem
from torch_dfot.solvers.dispatch import solve_table
from torch_dfot.solvers.exact import shortest_paths
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.table import CostTable

seeds, kinds = st.integers(0, 2**32), st.sampled_from(KINDS)


@pytest.mark.parametrize("mode", MODES)
@given(seed=seeds, kind=kinds)
def test_exact_values_match_highs_on_the_full_program(mode, seed, kind):
    problem = random_problem(seed, kind)
    result = problem.solve(mode)
    expected = problem.reference(mode)
    assert result.value.item() == pytest.approx(expected, abs=1e-9)

    # The plan must be a coupling of the two samples, and have that regret under the reference's own table.
    plan = result.coupling.to_dense().numpy()
    assert plan.min() >= 0
    for axis, masses in zip((1, 0), problem.masses, strict=True):
        np.testing.assert_allclose(plan.sum(axis), masses, rtol=0, atol=1e-10)
    assert (plan * problem.cost).sum() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "m", "k", "d"), [(500, 7000, 6, 4), (600, 500, 400, 30), (400, 7000, 160, 12)])
def test_every_exact_method_matches_pot(kind, n, m, k, d):
    problem, mode = random_problem(0, kind, n, m, k, d), MODES[KINDS.index(kind) % 2]
    sign, result = -1 if mode == "robust" else 1, problem.solve(mode)
    assert result.value.item() == pytest.approx(sign * pot_exact(*problem.masses, sign * problem.cost), rel=1e-9)
    assert result.duality_gap < 1e-9


@given(seed=st.integers(0, 2**32), n=st.integers(32, 128), kind=st.sampled_from(["plain", "tied", "same", "forbidden"]))
def test_one_to_one_matchings_agree_with_scipy(seed, n, kind):
    random = np.random.default_rng(seed)
    cost = random.normal(size=(n, 3)) @ random.normal(size=(3, n))
    allowed = (random.random((n, n)) < 0.8) | np.eye(n, dtype=bool)
    cost = {"plain": cost, "tied": cost.round(), "same": 0 * cost, "forbidden": np.where(allowed, cost, 1e30)}[kind]
    mass = np.full((1, n), 1 / n)
    target, source, moved = solve_table(CostTable(cost[None]), mass, mass, Settings()).plans[0]
    assert moved @ cost[target, source] == pytest.approx(cost[linear_sum_assignment(cost)].mean(), abs=1e-9)


def test_decisions_that_are_much_alike_take_few_paths():
    # Directions in a plane make a band narrow. A start that ignored its caps would need some 87,000 paths.
    generator = torch.Generator().manual_seed(3)
    vertices = torch.nn.functional.normalize(torch.randn(16, 2, dtype=torch.float64, generator=generator))
    x, y = torch.randn(2, 100_000, 2, dtype=torch.float64, generator=generator)
    result = dfot.solve(x + 0.3, y, dfot.oracles.Vertices(vertices), max_iter=25_000)

    objectives, choice = vertices @ y.T, ((x + 0.3) @ vertices.T).argmin(1)
    f = torch.full((16,), -torch.inf).double().scatter(0, choice, result.source_potentials)
    dual_bound = f[choice].mean() + (objectives - objectives.amin(0) - f[:, None]).amin(0).mean()
    assert result.value.item() == pytest.approx(dual_bound.item(), rel=1e-9)


def test_a_plan_that_outgrows_its_room_is_found_again(monkeypatch):
    problem = random_problem(0, "plain", 60, 4000, 8, 4)
    expected = problem.solve().value
    blank = shortest_paths.blank_plans
    sizes = iter([(1, 1, 1)])
    monkeypatch.setattr(shortest_paths, "blank_plans", lambda *size: blank(*next(sizes, size)))
    assert problem.solve().value == expected
