"""`reduce_scenarios`, against brute force and `solve`."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import KINDS, Counted, normal, random_problem
from tests.registry import CASES
from torch_dfot import oracles
from torch_dfot.summaries import search

TOP, Y = oracles.TopK(3), normal(200, 8)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def brute_force(problem, k, observed):
    scores = (1 if problem.sense == "min" else -1) * problem.vertices @ problem.y.T
    regrets, weights = scores - scores.min(0), problem.masses[1]
    allowed = np.unique(scores.argmin(0)[weights > 0]) if observed else range(len(scores))
    return min(regrets[list(menu)].min(0) @ weights for menu in itertools.combinations(allowed, min(k, len(allowed))))


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(1, 4), st.booleans())
def test_tiny_cases_match_brute_force_and_solve(seed, kind, k, observed):
    problem = random_problem(seed, kind, m=12, k=12, d=4)
    k = min(k, np.count_nonzero(problem.masses[1]))
    menu = dfot.reduce_scenarios(problem.y, problem.oracle, k, problem.b, observed=observed)
    assert menu.regret.item() == pytest.approx(brute_force(problem, k, observed), abs=1e-12)
    assert_close(menu.regret, dfot.solve(menu.scenarios, problem.y, problem.oracle, menu.weights, problem.b).value)
    assert_close(menu.labels, menu.assign(problem.y))
    assert_close(menu.weights.numpy(), np.bincount(menu.labels, problem.masses[1], k))
    if observed:
        assert_close(menu.scenarios.numpy(), problem.y[menu.rows.numpy()])
        assert len(menu.rows.unique()) == k
        assert problem.masses[1][menu.rows.numpy()].all()


@pytest.mark.parametrize("name", CASES)
def test_every_oracle_gives_a_menu_of_its_own_decisions(name):
    oracle, y = CASES[name].build(), CASES[name].costs(20).float()
    menu = dfot.reduce_scenarios(y, oracle, 2, restarts=2)
    assert_close(menu.decisions, oracle(menu.scenarios))
    assert_close(menu.regret, dfot.solve(menu.scenarios, y, oracle, menu.weights).value)
    assert_close(menu.regret, menu.regrets(y).mean())


def test_scenarios_are_their_groups_means_from_the_heaviest_on():
    b = normal(200, seed=1).exp()
    menu = dfot.reduce_scenarios(Y, TOP, 5, b)
    assert_close(
        menu.scenarios, torch.stack([b[own] @ Y[own] / b[own].sum() for own in torch.eye(5)[:, menu.labels] > 0])
    )
    assert (menu.weights.diff() <= 0).all()
    assert_close(dfot.reduce_scenarios(Y, TOP, 1).scenarios, Y.mean(0, keepdim=True))


def test_new_rows_take_the_best_decision_without_a_solve():
    oracle, new = Counted(TOP), normal(2, 50, 8, seed=1)
    menu = pickle.loads(pickle.dumps(dfot.reduce_scenarios(Y, TOP, 4)))
    assert_close(menu.assign(new), (new @ menu.decisions.T).argmax(-1))
    assert_close(menu.regrets(new), new.topk(3).values.sum(-1) - (new @ menu.decisions.T).amax(-1))
    assert (menu.assign(new[0, 0]).shape, menu.assign(new[0, :0]).shape, menu.regrets(new[0, :0]).shape) == (
        (),
        (0,),
        (0,),
    )
    menu, before = dfot.reduce_scenarios(Y, oracle, 4), oracle.count
    menu.assign(new)
    assert oracle.count == before


def test_the_oracle_sees_each_row_once_and_then_k_at_a_time():
    batches = []
    oracle = oracles.Function(lambda costs: batches.append(len(costs)) or TOP(costs), "max")
    dfot.reduce_scenarios(Y, oracle, 4)
    assert (batches[0], max(batches[1:])) == (200, 4)
    batches.clear()
    dfot.reduce_scenarios(Y, oracle, 4, observed=True)
    assert batches == [200]


def test_a_thinned_search_sees_rare_spikes(monkeypatch):
    y = 0.1 * normal(20_000, 6) + torch.tensor([1.0, 0.9, 0, 0, 0, 0])
    y[:2, 5] = 1e5
    y[2:4, 4] = 1e5
    monkeypatch.setattr(search, "_SEARCHED_ROWS", 200)
    menu = dfot.reduce_scenarios(y, oracles.TopK(1), 3)
    assert menu.decisions.argmax(1).sort().values.tolist() == [0, 4, 5]
    assert_close(menu.regret, dfot.solve(menu.scenarios, y, oracles.TopK(1), menu.weights).value)


@pytest.mark.parametrize("observed", [False, True])
def test_spare_scenarios_have_no_weight(observed):
    menu = dfot.reduce_scenarios([[1, 0], [2, 0], [3, 1], [0, 1]], oracles.TopK(1), 4, observed=observed)
    assert (menu.weights.tolist(), menu.regret.item()) == ([0.75, 0.25, 0, 0], 0)
    assert str(menu).splitlines()[1:4] == ["  0  75.0%  {0}", "  1  25.0%  {1}", "  2   0.0%  not needed"]


@pytest.mark.parametrize(("scale", "level"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_neither_units_nor_a_common_charge_matter(scale, level):
    plain, moved = (dfot.reduce_scenarios(y, TOP, 4) for y in (Y, scale * Y + level))
    assert_close(moved.decisions, plain.decisions)
    assert moved.regret.item() / scale == pytest.approx(plain.regret.item(), rel=1e-6)


def test_results_repeat_and_leave_the_global_generator_alone():
    state, y = torch.get_rng_state(), Y.clone().requires_grad_()
    first, again, other = (dfot.reduce_scenarios(y, TOP, 9, None, seeded(seed), restarts=1) for seed in (1, 1, 2))
    assert torch.equal(first.scenarios, again.scenarios)
    assert not torch.equal(first.scenarios, other.scenarios)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(y, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y, TOP, 201), "k must be at most the number of rows, 200, got 201"),
        ((Y[:3], TOP, 3, [1, 0, 1]), "number of rows with weight, 2, got 3"),
        ((Y, TOP, 0), "k must be an integer of at least 1"),
        ((Y, TOP, 2.5), "k must be an integer"),
        ((Y[None], TOP, 2), r"y must have shape \(points, d\)"),
        ((Y / 0, TOP, 2), "y must be finite"),
        ((Y, TOP, 2, [1, 2]), "b must hold one weight per point"),
        ((Y, TOP, 2, None, 7), "generator must be a torch.Generator"),
        ((Y, "TopK(3)", 2), "oracle must be"),
        ((dfot.Decisions(Y), TOP, 2), "logged Decisions have no cost vectors"),
        ((Y, oracles.TerrainPath(2, 4), 2), "y must be non-negative"),
        ((Y, oracles.Function(TOP, "min"), 2), "not optimal"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        dfot.reduce_scenarios(*arguments)


def test_a_menu_refuses_other_items():
    with pytest.raises(ValueError, match=r"new must have shape \(..., 8\)"):
        dfot.reduce_scenarios(Y, TOP, 2).assign(Y[:, :5])
