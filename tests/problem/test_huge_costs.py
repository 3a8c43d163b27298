"""A few huge costs must not hide the regret of the rest, from the solver or from its certificate."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import SOLVERS, normal, pot_exact
from torch_dfot import oracles
from torch_dfot.solvers.exact.certificate import certify_batch
from torch_dfot.solvers.exact.problems import DenseProblem
from torch_dfot.solvers.plans import Entries

SIMPLEX = oracles.TopK(1, "min")


def with_rows(y, rows, value, columns=slice(None)):
    changed = y.clone()
    changed[rows, columns] = value
    return changed


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@pytest.mark.parametrize("count", [200, 5000])
def test_targets_that_cost_1e30_whatever_is_decided_count_as_zeros(mode, eps, count):
    x, y = normal(count, 8) + 0.3 * normal(8), normal(count, 8, seed=1)
    found, expected = (dfot.solve(x, with_rows(y, slice(50), v), SIMPLEX, mode=mode, eps=eps) for v in (1e30, 0))
    assert found.converged
    for name in ("value", "regret", "source_potentials", "target_potentials"):
        assert_close(getattr(found, name), getattr(expected, name))
    assert_close(found.coupling.regret_shares(), expected.coupling.regret_shares())


@pytest.mark.parametrize("oracle", [oracles.TopK(5), oracles.GridShortestPath(3, 3), oracles.TopK(1)])
@pytest.mark.parametrize("gradient", ["auto", "debiased"])
def test_so_do_they_in_regrets_and_gradients(oracle, gradient):
    x, y = normal(60, 12).requires_grad_(), normal(60, 12, seed=1)

    def answers(targets):
        value = dfot.DFLoss(oracle, gradient=gradient, realism=0)(x, targets)
        return (
            value,
            torch.autograd.grad(value, x),
            dfot.spo_loss(x, targets, oracle),
            dfot.spo_cost(x, targets, oracle),
        )

    assert_close(answers(with_rows(y, slice(9), 1.1e30)), answers(with_rows(y, slice(9), 0)))


def test_a_charge_on_one_group_of_coordinates():
    one_of_each = oracles.Function(lambda c: torch.eye(6)[c[:, :3].argmin(1)] + torch.eye(6)[3 + c[:, 3:].argmin(1)])
    x, y = normal(80, 6) + normal(6), normal(80, 6, seed=1)
    found, expected = (dfot.solve(x, with_rows(y, slice(20), v, slice(3)), one_of_each).value for v in (1e30, 0))
    assert_close(found, expected)


def test_a_price_level_costs_no_digits():
    x, y = normal(4000, 8) + 0.3 * normal(8), (normal(4000, 8, seed=1) * 64).round() / 64
    assert_close(
        dfot.solve(x, y + 2.0**45, oracles.TopK(3)).value, dfot.solve(x, y, oracles.TopK(3)).value, rtol=1e-12, atol=0
    )


def test_a_level_that_only_some_decisions_pay_stays_in():
    assert dfot.spo_loss([[1.0, -1, -1]], np.full((1, 3), 1e9), oracles.Knapsack([1, 1, 1], 2)) == 1e9


@pytest.mark.parametrize("count", [300, 5000])
@pytest.mark.parametrize("factor", [1e9, 1e30])
def test_targets_of_a_huge_scale_get_their_best_and_the_rest_an_optimal_plan(count, factor):
    x, y = normal(count, 8) + 0.3 * normal(8), normal(count, 8, seed=1)
    left = SIMPLEX(x).sum(0) - SIMPLEX(y[:8]).sum(0)
    regrets = (y[8:] - y[8:].amin(1, keepdim=True)).T.numpy()
    expected = pot_exact(left.numpy() / (count - 8), np.full(count - 8, 1 / (count - 8)), regrets) * (count - 8) / count
    assert dfot.solve(x, with_rows(y, slice(8), factor * y[:8]), SIMPLEX).value.item() == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize("third_row", [[1e30, 1e30], [-1e30, 1e30]])
def test_the_certificate_refuses_a_bad_plan_beside_a_huge_cost(third_row):
    problem = DenseProblem(
        np.array([[[0.0, 1], [1, 0], third_row]]), np.array([[2, 1]]) / 3, np.ones((1, 3)) / 3, np.zeros((1, 2))
    )
    for sources, holds in (([0, 1, 0], True), ([1, 0, 0], False)):
        assert certify_batch(problem, Entries(np.arange(3)[None], np.array([sources]), problem.b)).converged == holds


def test_a_geodesic_ends_at_the_targets_as_they_were_given():
    x, y = normal(6, 4), normal(6, 4, seed=1) + 1e9
    ends = dfot.mccann_geodesic(x, y, SIMPLEX, 1.0).y
    assert torch.equal(ends.unique(dim=0), y.unique(dim=0))
