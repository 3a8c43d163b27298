import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.registry import pyepo_model
from torch_dfot import oracles

pyepo = pytest.importorskip("pyepo")
WEIGHTS, VALUES = np.array([[3, 4, 2, 5]]), [5.0, 1.0, 4.0, 1.1]


def with_copies(oracle):
    return oracle, copy.deepcopy(oracle), pickle.loads(pickle.dumps(copy.deepcopy(oracle)))


def cp_sat_knapsack():
    return pytest.importorskip("pyepo.model.ort.knapsack").knapsackCpModel(WEIGHTS, [8])


def test_pyepo_keeps_added_constraints_and_float64():
    model = pyepo_model("knapsackModel", [[1, 1, 1]], [2]).addConstr([1, 1, 0], 1)
    oracle = pickle.loads(pickle.dumps(oracles.PyEPO(model)))
    values = torch.tensor([[1, 1 + 2e-8, 0.5], [1 + 2e-8, 1, 0.5]], dtype=torch.float64)
    assert_close(oracle(values), torch.tensor([[0, 1, 1], [1, 0, 1]]).double())


def test_pyepo_names_an_infeasible_model():
    model = pyepo_model("knapsackModel", [[1, 1]], [2]).addConstr([1, 1], -1)
    with pytest.raises(ValueError, match="infeasible"):
        oracles.PyEPO(model)([1.0, 1.0])


@pytest.mark.parametrize("build", [lambda: pyepo_model("knapsackModel", WEIGHTS, [8]), cp_sat_knapsack])
def test_a_constraint_given_straight_to_the_solver_is_kept(build):
    model = build()
    model._model.Add(model.x[0] + model.x[2] <= 1)
    for oracle in with_copies(oracles.PyEPO(model)):
        assert oracle(VALUES).tolist() == [1, 0, 0, 1]


def test_bounds_limits_and_variables_given_straight_to_the_solver_are_kept():
    model = pyepo_model("knapsackModel", WEIGHTS, [8])
    model.x[0].SetUb(0)
    model._model.constraints()[0].SetUb(11)
    model._model.Add(model.x[1] + model.x[2] + model.x[3] == 2 * model._model.IntVar(0, 5, "pairs"))
    for oracle in with_copies(oracles.PyEPO(model)):
        assert oracle(VALUES).tolist() == [0, 0, 1, 1]


def test_copies_of_a_cp_sat_model_keep_an_added_constraint_as_it_was():
    for oracle in with_copies(oracles.PyEPO(cp_sat_knapsack().addConstr([2149, 0, 2150, 0], 4299))):
        assert oracle(VALUES).tolist() == [1, 0, 1, 0]
    for oracle in with_copies(oracles.PyEPO(cp_sat_knapsack().addConstr([2149, 0, 2150, 0], 4298))):
        assert oracle(VALUES).tolist() == [1, 0, 0, 1]


def test_the_search_leaves_no_gap():
    random = np.random.default_rng(0)
    weights = random.integers(10**5, 10**6, 25)
    values = weights * (1 + 1e-4 * random.random((4, 25)))
    found = oracles.PyEPO(pyepo_model("knapsackModel", [weights], [weights.sum() // 8]))(values)
    assert torch.equal(found, oracles.Knapsack(weights, weights.sum() // 8)(values))


def dsl_knapsack(known=None, spare=False):
    from pyepo import dsl

    chosen, values = dsl.Variable(4, vtype=pyepo.EPO.BINARY), dsl.Parameter(4)
    objective, room = values @ chosen, 8
    if spare:
        bought = dsl.Variable(1, vtype=pyepo.EPO.BINARY)
        objective = objective if known is None else objective + np.array([known]) @ bought
        constraint = WEIGHTS @ chosen - np.array([[3.0]]) @ bought <= room
    else:
        objective = objective if known is None else objective + np.array(known) @ chosen
        constraint = WEIGHTS @ chosen <= room
    return oracles.PyEPO(dsl.Problem(dsl.Maximize(objective), [constraint]).compile("ortools"))


@pytest.mark.parametrize(("spare", "capacity"), [(False, 8), (True, 11)])
def test_a_model_from_the_dsl_decides_on_its_predicted_variables(spare, capacity):
    values = np.random.default_rng(0).normal(1, 1, (6, 4))
    for oracle in with_copies(dsl_knapsack(spare=spare)):
        assert torch.equal(oracle(values), oracles.Knapsack(WEIGHTS[0], capacity)(values))


def test_known_costs_count_in_decisions_and_in_regret():
    oracle, (x, y) = dsl_knapsack(-0.7, spare=True), np.random.default_rng(0).normal(1, 1, (2, 8, 4))
    plans = np.array([w for w in itertools.product((0, 1), repeat=5) if w[:4] @ WEIGHTS[0] <= 8 + 3 * w[4]])
    predicted, true = (np.c_[values, np.full(8, -0.7)] @ plans.T for values in (x, y))
    expected = true.max(1) - true[range(8), predicted.argmax(1)]
    np.testing.assert_allclose(dfot.spo_loss(np.c_[x, np.ones(8)], np.c_[y, np.ones(8)], oracle), expected, atol=1e-12)
    with pytest.raises(ValueError, match="known costs too, so append their weight"):
        oracle(x)
    assert dsl_knapsack([-9.0, 0, 0, 0.5])([*VALUES, 1]).tolist() == [0, 0, 1, 1, 0.5]
