import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import KINDS, MODES, SOLVERS, normal, pot_entropic, pot_exact, random_problem
from torch_dfot import oracles
from torch_dfot.solvers import semidual

seeds, kinds = st.integers(0, 2**32), st.sampled_from(KINDS)


@pytest.mark.parametrize("mode", MODES)
@given(seed=seeds, kind=kinds)
def test_exact_values_match_highs_on_the_full_program(mode, seed, kind):
    problem = random_problem(seed, kind)
    result = problem.solve(mode)
    assert result.converged
    assert result.value.item() == pytest.approx(problem.reference(mode), abs=1e-9)
    assert result.regret == result.value


@pytest.mark.parametrize("mode", ["optimistic", "robust"])
@given(seed=seeds, kind=kinds, eps=st.sampled_from([1.0, 4.0]))
def test_entropic_values_and_plans_match_pot(mode, seed, kind, eps):
    problem, sign = random_problem(seed, kind), -1 if mode == "robust" else 1
    value, plan = pot_entropic(*problem.masses, sign * problem.cost, eps)
    result = problem.solve(mode, eps)
    assert result.value.item() == pytest.approx(sign * value, abs=1e-7)
    assert result.regret.item() == pytest.approx((plan * problem.cost).sum(), abs=1e-7)
    assert result.marginal_error <= 1e-9
    np.testing.assert_allclose(result.coupling.to_dense(), plan, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "m", "k", "d"), [(500, 7000, 6, 4), (600, 500, 400, 30), (400, 7000, 160, 12)])
def test_every_exact_method_matches_pot(kind, n, m, k, d):
    problem, mode = random_problem(0, kind, n, m, k, d), MODES[KINDS.index(kind) % 2]
    sign, result = -1 if mode == "robust" else 1, problem.solve(mode)
    assert result.value.item() == pytest.approx(sign * pot_exact(*problem.masses, sign * problem.cost), rel=1e-9)
    assert result.duality_gap < 1e-9


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("n", "m", "k", "d", "eps"), [(30, 9000, 6, 4, 0.3), (400, 300, 2000, 30, 1.0)])
def test_every_entropic_method_matches_pot(monkeypatch, streamed, n, m, k, d, eps):
    if streamed:
        monkeypatch.setattr(semidual, "_CACHED_ENTRIES", 0)
    problem = random_problem(0, "weighted", n, m, k, d)
    assert problem.solve(eps=eps).value.item() == pytest.approx(problem.reference("optimistic", eps), rel=1e-7)


@given(seed=seeds, kind=kinds, eps=st.sampled_from([1e-2, 1e-4, 1e-8, 1e-11, 1e-300]))
def test_a_small_eps_stays_within_its_entropy_of_the_exact_value(seed, kind, eps):
    problem = random_problem(seed, kind, m=60)
    excess = problem.solve(eps=eps).value - problem.solve().value
    assert -1e-8 <= excess <= eps * np.log(len(problem.vertices)) + 1e-8


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@given(seed=seeds, kind=kinds)
def test_strong_duality(mode, eps, seed, kind):
    problem = random_problem(seed, kind)
    result, (a, b) = problem.solve(mode, eps), problem.masses
    f, g = result.source_potentials.numpy(), result.target_potentials.numpy()
    assert a @ f + b @ g == pytest.approx(result.value.item(), abs=1e-8)
    if mode != "independent" and eps == 0:
        slack = (problem.cost - f[:, None] - g)[:, b > 0] * (-1 if mode == "robust" else 1)
        np.testing.assert_allclose(slack.min(1), 0, atol=1e-9)


@given(seed=seeds)
def test_potentials_do_not_depend_on_the_order_of_the_points(seed):
    problem = random_problem(seed, "plain", n=12, m=12)
    result, turned = problem.solve(), dfot.solve(problem.x[::-1], problem.y[::-1], problem.oracle)
    assert_close(turned.source_potentials.flip(0), result.source_potentials)


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@pytest.mark.parametrize("oracle", [oracles.TopK(1), oracles.TopK(4, "min")])
def test_a_batch_is_its_problems_one_by_one(mode, eps, oracle):
    x, y, a = normal(5, 6, 9), normal(5, 8, 9, seed=1), normal(5, 6, seed=2).relu() + torch.eye(6)[0]
    x[0] = x[0, 0]
    batch = dfot.solve(x, y, oracle, a, None, mode, eps)
    singles = [
        dfot.solve(*problem, oracle, weights, None, mode, eps) for *problem, weights in zip(x, y, a, strict=True)
    ]
    for name in ("value", "regret", "source_potentials", "target_potentials"):
        assert_close(getattr(batch, name), torch.stack([getattr(single, name) for single in singles]))
    assert_close(batch.coupling.barycenter(), torch.stack([single.coupling.barycenter() for single in singles]))


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_gradcheck(mode, eps, batch, sense):
    x, y, oracle = normal(*batch, 6, 3), normal(*batch, 5, 3, seed=1), oracles.Vertices(normal(5, 3, seed=2), sense)
    inputs = y, normal(*batch, 6, seed=3).exp(), normal(5, seed=4).exp()

    def value(y, a, b):
        return dfot.solve(x, y, oracle, a, b, mode, eps, tol=1e-12).value

    assert torch.autograd.gradcheck(value, [tensor.requires_grad_() for tensor in inputs])


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
def test_the_gradient_in_a_zero_weight_is_its_one_sided_derivative(mode, eps):
    x, y, oracle = -torch.eye(3).double(), normal(7, 3), oracles.TopK(1, "min")
    a = torch.tensor([0.37, 0.63, 0.0], dtype=torch.float64, requires_grad=True)
    value = dfot.solve(x, y, oracle, a, None, mode, eps, tol=1e-13).value
    value.backward()
    nudged = dfot.solve(x, y, oracle, [0.37, 0.63, 1e-8], None, mode, eps, tol=1e-13).value
    assert a.grad[2].item() == pytest.approx((nudged - value).item() / 1e-8, abs=1e-4)


@pytest.mark.parametrize("mode", ["optimistic", "robust"])
def test_the_geomloss_backend_agrees_and_reports_honestly(mode):
    problem = random_problem(3, "zero-weights", 30, 40, 6, 3)
    with torch.no_grad():
        result = problem.solve(mode, 0.2, backend="geomloss")
        assert not torch.is_grad_enabled()
    assert result.value.item() == pytest.approx(problem.reference(mode, 0.2), abs=1e-7)
    alone, cold = (problem.solve(mode, 0.2, backend=name, max_iter=1, strict=False) for name in ("geomloss", "native"))
    assert not alone.converged
    assert alone.marginal_error < cold.marginal_error / 5
    with pytest.raises(dfot.ConvergenceError):
        problem.solve(mode, 0.2, backend="geomloss", max_iter=1)


@given(seed=seeds, kind=kinds)
def test_spo_cost_and_spo_loss(seed, kind):
    problem = random_problem(seed, kind, n=6, m=6)
    cost = dfot.spo_cost(problem.x, problem.y, problem.oracle)
    np.testing.assert_allclose(cost, problem.cost, atol=1e-12)
    assert_close(dfot.spo_loss(problem.x, problem.y, problem.oracle), cost.diagonal())
    assert_close(dfot.spo_loss(problem.x[:, None], problem.y, problem.oracle), cost)
    assert_close(dfot.spo_cost(problem.x[None], problem.y[None], problem.oracle), cost[None])


def test_an_oracle_with_the_wrong_sense_is_caught():
    with pytest.raises(ValueError, match=r"not optimal.*check its sense"):
        dfot.solve(normal(9, 3), normal(9, 3, seed=1), oracles.Function(lambda costs: costs > 0, "min"))
