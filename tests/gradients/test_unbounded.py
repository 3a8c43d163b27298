"""Programs that are bounded at x and y, but not at the vectors that a surrogate asks about."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_dfot as dfot
from tests.reference import SOLVERS, normal
from torch_dfot import oracles

COVER = {"A_ub": [[-1, -1]], "b_ub": [-1]}


def two_way_roads():
    arcs = np.array([arc for arc in itertools.permutations(range(5), 2) if abs(arc[0] - arc[1]) < 3])
    return oracles.LinearProgram(A_eq=(np.eye(5)[arcs[:, 0]] - np.eye(5)[arcs[:, 1]]).T, b_eq=[1, 0, 0, 0, -1])


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@pytest.mark.parametrize("gradient", ["auto", "spo+"])
@pytest.mark.parametrize("integrality", [0, 1])
def test_a_covering_program_has_a_value_and_a_gradient(mode, eps, gradient, integrality):
    x = torch.tensor([[0.1, 0.2]], requires_grad=True)
    value = dfot.DFLoss(
        oracles.LinearProgram(**COVER, integrality=integrality), mode, eps, gradient=gradient, realism=0
    )(x, [[9.0, 8]])
    value.backward()
    assert value == 1
    assert x.grad[0, 0] < 0 < x.grad[0, 1]


@pytest.mark.parametrize("gradient", ["auto", "debiased", "paired"])
def test_flows_on_a_graph_with_cycles_train(gradient):
    oracle, y = two_way_roads(), (normal(14, seed=1) + 0.2 * normal(24, 14)).exp()
    loss = dfot.SPOPlusLoss(oracle) if gradient == "paired" else dfot.DFLoss(oracle, gradient=gradient, realism=0)
    logarithms = (0.2 * normal(24, 14, seed=2) - normal(14, seed=1)).requires_grad_()
    before, optimizer = dfot.solve(logarithms.exp(), y, oracle).value, torch.optim.Adam([logarithms], 0.1)
    for _ in range(40):
        optimizer.zero_grad()
        loss(logarithms.exp(), y).backward()
        optimizer.step()
    assert dfot.solve(logarithms.exp(), y, oracle).value < 0.2 * before


def test_a_gradient_keeps_free_costs_away_from_negative_cycles():
    oracle, y = two_way_roads(), (normal(14, seed=2) + 0.2 * normal(24, 14)).exp()
    x, loss = (0.2 * normal(24, 14, seed=7) - normal(14, seed=2)).exp(), dfot.DFLoss(oracle, gradient="perturbed")
    before, optimizer = loss(x, y), torch.optim.Adam([x.requires_grad_()], 0.05)
    for _ in range(40):
        optimizer.zero_grad()
        loss(x, y).backward()
        optimizer.step()
    assert loss(x, y) < before


def test_spo_plus_still_bounds_the_regret_and_lifts_the_cost_of_a_cycle():
    oracle, x, y = two_way_roads(), (0.05 * normal(30, 14).exp()).requires_grad_(), normal(30, 14, seed=1).exp()
    values = dfot.SPOPlusLoss(oracle, "none")(x, y)
    assert (values >= dfot.spo_loss(x, y, oracle)).all()
    values.sum().backward()
    assert (x.grad.sum(1) < 0).all()


def test_a_program_that_is_unbounded_at_the_users_own_vectors_is_refused():
    for loss in (lambda own: dfot.DFLoss(own, realism=0), dfot.SPOPlusLoss):
        with pytest.raises(ValueError, match="is unbounded"):
            loss(oracles.LinearProgram(**COVER))([[-1.0, 1.0]], [[1.0, 2.0]])


def test_a_users_solver_that_fails_there_gets_a_warning():
    oracle = oracles.Function(lambda costs: np.array([list(linprog(cost, **COVER).x) for cost in costs.numpy()]))
    x = torch.tensor([[0.1, 0.2]], requires_grad=True)
    with pytest.warns(RuntimeWarning, match="raised TypeError .* the best known decision stands in"):
        dfot.DFLoss(oracle, realism=0)(x, [[9.0, 8]]).backward()
    assert x.grad[0, 0] < 0 < x.grad[0, 1]
