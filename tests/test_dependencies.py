"""The behaviour of other libraries that our code relies on, or works around."""

import pickle

import numpy as np
import ot
import pytest
import torch
from geomloss import SamplesLoss
from scipy.sparse import coo_array

from tests.reference import highs, normal

UNIFORM, COST = ot.unif(20), 1 + np.random.default_rng(0).random((20, 20))


def test_pot_tells_of_its_iteration_cap_only_by_a_warning_and_a_code():
    with pytest.warns(UserWarning, match="numItermax"):
        _, log = ot.emd(UNIFORM, UNIFORM, coo_array(COST), 1, log=True)
    assert log["result_code"] != 1


def test_pots_sparse_solver_returns_a_sparse_plan_and_its_potentials():
    plan, log = ot.emd(UNIFORM, UNIFORM, coo_array(COST), log=True, center_dual=False)
    assert log["result_code"] == 1
    assert plan.data @ COST[plan.row, plan.col] == pytest.approx(highs(UNIFORM, UNIFORM, COST))
    assert (log["u"] + log["v"]) @ UNIFORM == pytest.approx(highs(UNIFORM, UNIFORM, COST))
    assert (COST - log["u"][:, None] - log["v"]).min() > -1e-12


def test_geomloss_takes_the_swapped_cost_for_the_transpose():
    shapes = []

    def cost(left, right):
        shapes.append((left.shape[-2], right.shape[-2]))
        return left @ right.mT

    SamplesLoss(p=1, cost=cost, debias=False, diameter=5.0, backend="tensorized")(normal(3, 2), normal(4, 2))
    assert set(shapes) == {(3, 4), (4, 3)}


def test_no_grad_restores_the_mode_that_geomloss_changes():
    with torch.no_grad():
        with torch.no_grad():
            SamplesLoss()(normal(3, 2), normal(4, 2))
        assert not torch.is_grad_enabled()


def test_cvxpylayers_gives_a_gradient_only_with_a_quadratic_term():
    cp, layers = pytest.importorskip("cvxpy"), pytest.importorskip("cvxpylayers.torch")
    w, c, costs = cp.Variable(2), cp.Parameter(2), torch.tensor([[0.1, 0.3]], dtype=torch.float64, requires_grad=True)
    for objective, expected in ((c @ w, [0.0, 0.0]), (c @ w + cp.sum_squares(w) / 2, [-0.5, 0.5])):
        problem = cp.Problem(cp.Minimize(objective), [w >= 0, cp.sum(w) == 1])
        layer = layers.CvxpyLayer(problem, [c], [w], solver="DIFFCP")
        (solution,) = layer(costs, solver_args={"solve_method": "Clarabel"})
        assert torch.autograd.grad(solution[0, 0], costs)[0][0].tolist() == pytest.approx(expected, abs=1e-3)


def test_pyepo_states_its_sense_and_travels_as_a_recipe():
    models = pytest.importorskip("pyepo.model")
    path = models.shortestPathModel((2, 2), backend="ortools")
    knapsack = models.knapsackModel([[1, 2]], [2], backend="ortools")
    assert (int(path.modelSense), int(knapsack.modelSense)) == (1, -1)
    rebuilt = pickle.loads(pickle.dumps(knapsack.to_spec())).build()
    rebuilt.setObj(np.array([1.0, 3.0]))
    assert list(rebuilt.solve()[0]) == [0, 1]
