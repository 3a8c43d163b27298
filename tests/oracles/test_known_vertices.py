from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from torch_dfot import oracles
from torch_dfot.oracles.programs import known_vertices
from torch_dfot.oracles.programs.highs import Highs

GRID = oracles.GridShortestPath(4, 4)


def flows():
    return oracles.LinearProgram(A_eq=GRID.relaxation(24).matrix, b_eq=GRID.relaxation(24).row_upper)


def without_memory(oracle):
    oracle.recall = lambda costs: np.full(costs.shape, np.nan)
    return oracle


@pytest.fixture
def solves(monkeypatch):
    calls, solve = [], Highs._solve
    monkeypatch.setattr(Highs, "_solve", lambda *arguments: calls.append(1) or solve(*arguments))
    return calls


def test_new_costs_with_known_decisions_need_no_solver(solves):
    oracle, (warm, fresh) = flows(), np.random.default_rng(0).normal(size=(2, 500, 24))
    oracle(warm)
    assert len(solves) >= 500
    solves.clear()
    assert torch.equal(oracle(fresh), GRID(fresh))
    assert not solves


def test_a_long_batch_gains_from_its_own_first_rows(solves):
    costs = np.random.default_rng(0).normal(size=(10_000, 24))
    assert torch.equal(flows()(costs), GRID(costs))
    assert len(solves) < 1100


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-12, 1e-9, 1e-7, 1e-5])
def test_ties_and_near_ties_ignore_what_was_solved_before(gap):
    random, oracle = np.random.default_rng(0), flows()
    oracle(random.normal(size=(300, 24)))
    costs = random.integers(0, 4, (200, 24)) + gap * random.normal(size=(200, 24))
    assert torch.equal(oracle(costs), without_memory(flows())(costs))


@given(seed=st.integers(0, 2**32), whole=st.booleans(), decades=st.sampled_from([0, 4]))
def test_memory_changes_no_digit_on_random_programs(seed, whole, decades):
    random = np.random.default_rng(seed)
    rows = random.integers(-2, 3, (7, 5)) * 1.0 if whole else random.normal(size=(7, 5))
    units, inside = 10.0 ** random.integers(-decades, decades + 1, 5), random.integers(0, 2, 5)
    limits, equal = rows @ inside + random.integers(0, 2, 7), random.integers(0, 3)
    arguments = {
        "A_ub": rows[equal:] / units,
        "b_ub": limits[equal:],
        "A_eq": rows[:equal] / units,
        "b_eq": rows[:equal] @ inside,
        "bounds": np.c_[-units * random.integers(0, 2, 5), units * np.maximum(inside, random.integers(0, 3, 5))],
    }
    oracle, costs = oracles.LinearProgram(**arguments), random.normal(size=(100, 5))
    oracle(costs[:60] / units)
    costs = np.r_[costs[60:80], costs[80:].round()] / units
    decisions = oracle(costs)
    assert torch.equal(decisions, without_memory(oracles.LinearProgram(**arguments))(costs))
    assert costs[0] @ decisions[0].numpy() == pytest.approx(linprog(costs[0], **arguments).fun, abs=1e-6)


def test_a_known_vertex_does_not_hide_that_a_program_is_unbounded():
    oracle = oracles.LinearProgram([[-1, -1]], [-1])
    oracle(np.random.default_rng(0).random((20, 2)))
    with pytest.raises(ValueError, match="unbounded"):
        oracle([1.0, -1e-3])


def test_vertices_that_stop_being_useful_are_forgotten(monkeypatch):
    monkeypatch.setattr(known_vertices, "_COSTS_PER_ROUND", 100)
    random, oracle = np.random.default_rng(0), flows()
    oracle(random.normal(size=(90, 24)))
    memory = oracle._program(24)[0].known_vertices
    assert len(memory._last_round) > 10
    for _ in range(6):
        oracle(np.arange(24) ** 1.5 + 1e-3 * random.random((60, 24)))
    assert len(memory._last_round) == 1


def test_threads_may_share_a_program(monkeypatch):
    monkeypatch.setattr(known_vertices, "_COSTS_PER_ROUND", 200)
    batches = np.random.default_rng(0).normal(size=(60, 30, 24))
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(flows(), batches))), GRID(batches))
