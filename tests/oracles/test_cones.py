"""`Cvxpy` on convex sets that are no polytopes."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles, stats
from torch_dfot.oracles.cones import solver

cp = pytest.importorskip("cvxpy")
FACTORS = 0.05 * normal(5, 5).numpy() + np.diag([0.3, 0.05, 0.1, 0.15, 0.2])
RETURNS = normal(40, 5, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::torch_dfot.stats.ReliabilityWarning")


def portfolio(budget=1.0, risk_unit=None, most=np.inf):
    w = cp.Variable(5)
    if risk_unit is None:
        limit = cp.norm(FACTORS @ w) <= 0.1 * budget
    else:
        limit = cp.quad_form(w, risk_unit * FACTORS.T @ FACTORS) <= risk_unit * (0.1 * budget) ** 2
    return oracles.Cvxpy(w, [cp.sum(w) == budget, w >= 0, w <= most, limit], "max")


@pytest.fixture(scope="module")
def standard():
    return portfolio()


def test_the_standard_portfolio_agrees_with_slsqp(standard):
    limits = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 0.1 - np.linalg.norm(FACTORS @ w)},
    ]
    for returns, decision in zip(RETURNS.numpy()[:10], standard(RETURNS[:10]).numpy(), strict=True):
        best = minimize(np.dot, np.full(5, 0.2), (-returns,), bounds=[(0, 1)] * 5, constraints=limits, tol=1e-12)
        assert returns @ decision == pytest.approx(-best.fun, abs=1e-7)
        assert decision.min() >= 0
        assert max(abs(decision.sum() - 1), np.linalg.norm(FACTORS @ decision) - 0.1) < 1e-8


@given(seed=st.integers(0, 2**32), power=st.sampled_from([1.5, 2, 3]), radius=st.sampled_from([1e-5, 1, 1e7]))
def test_a_balls_optimum_is_the_dual_norm(seed, power, radius):
    w, costs = cp.Variable(4), normal(3, 4, seed=seed)
    paid = (oracles.Cvxpy(w, [cp.norm(w, power) <= radius])(costs) * costs).sum(1)
    assert_close(paid, -radius * costs.norm(power / (power - 1), 1), rtol=1e-6, atol=0)


def test_exponential_semidefinite_and_power_cones_meet_their_closed_forms():
    w, costs = cp.Variable(4), normal(4, 4).exp()
    assert_close(
        oracles.Cvxpy(w, [cp.log_sum_exp(w) <= 0], "max")(costs), costs.log().log_softmax(1), rtol=0, atol=1e-4
    )
    for limit in (cp.geo_mean(w) >= 1, cp.PowConeND(w, cp.Constant(1.0), np.full(4, 0.25))):
        assert_close(oracles.Cvxpy(w, [limit])(costs), costs.prod(1, keepdim=True) ** 0.25 / costs, rtol=1e-4, atol=0)
    density, tables = cp.Variable((3, 3), PSD=True), normal(4, 3, 3) + normal(4, 3, 3).mT
    paid = (oracles.Cvxpy(density, [cp.trace(density) == 1])(tables.flatten(1)) * tables.flatten(1)).sum(1)
    assert_close(paid, torch.linalg.eigvalsh(tables)[:, 0], rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    "units", [{"budget": 1e9}, {"budget": 1e-6}, {"risk_unit": 1e-8}, {"budget": 1e6, "risk_unit": 1}, {"most": 1e9}]
)
def test_the_units_of_the_set_change_no_optimum(units, standard):
    shares = portfolio(**units)(RETURNS) / units.get("budget", 1)
    assert_close((shares * RETURNS).sum(1), (standard(RETURNS) * RETURNS).sum(1), rtol=0, atol=1e-6)


def test_answers_depend_on_the_cost_vector_alone_and_on_no_second_compilation(standard, monkeypatch):
    expected = standard(RETURNS)
    monkeypatch.setattr(cp.Problem, "get_problem_data", None)
    for oracle in (standard, copy.deepcopy(standard), pickle.loads(pickle.dumps(standard))):
        assert torch.equal(oracle(RETURNS.flip(0)).flip(0), expected)


def test_tolerance_shows_as_no_negative_regret(standard):
    for rescaled in (3 * RETURNS, RETURNS.float(), RETURNS + 1e-9 * RETURNS.flip(0)):
        for regret in (dfot.spo_loss(rescaled, RETURNS, standard), dfot.spo_cost(rescaled, RETURNS, standard).diag()):
            assert 0 <= regret.min() <= regret.max() < 1e-7
        assert 0 <= dfot.solve(rescaled, RETURNS, standard).value < 1e-7


def test_tolerance_shows_as_no_drift(standard):
    # The first asset is held up to the risk limit, and the second takes the rest, whatever the others return.
    old, new = torch.tensor([9.0, 5, -9, -9, -9]) + normal(2, 100, 5) * torch.tensor([0.1, 0.5])[:, None, None]
    assert len(standard(1 + 1e-4 * torch.cat([old, new])).unique(dim=0)) == 1
    repeated = RETURNS[:5].repeat(20, 1)
    for x, y in ((old, new), (repeated, (repeated * normal(100, 1).exp()).float())):
        report = stats.compare(x, y, standard, permutations=99)
        assert report.p_value == 1
        assert not report.items.more + report.items.less
    assert stats.compare(RETURNS, RETURNS + torch.tensor([0, 0, 3.0, 0, 0]), standard, permutations=99).drifted


@pytest.mark.parametrize("make_loss", [dfot.SPOPlusLoss, dfot.DFLoss, lambda oracle: dfot.DFLoss(oracle, realism=0)])
def test_losses_train_on_it(make_loss, standard):
    y = RETURNS[:16] / 3 + torch.tensor([0, 0, 1.0, 0, 0])
    mean = torch.tensor([0, 0, -1.0, 0, 1], dtype=torch.float64, requires_grad=True)
    loss, optimizer = make_loss(standard), torch.optim.Adam([mean], 0.2)
    before = dfot.spo_loss(mean, y, standard).mean()
    for _ in range(15):
        optimizer.zero_grad()
        loss(mean + RETURNS[16:32] / 3, y).backward()
        optimizer.step()
    assert dfot.spo_loss(mean, y, standard).mean() < before / 3


def test_a_set_without_an_optimum_says_why(monkeypatch):
    w = cp.Variable(2)
    with pytest.raises(ValueError, match="infeasible"):
        oracles.Cvxpy(w, [cp.norm(w) <= 1, w >= 1])([1.0, 1.0])
    covering = [cp.geo_mean(w) >= 1]
    with pytest.raises(ValueError, match=r"unbounded.*nonnegative=True"):
        oracles.Cvxpy(w, covering)([1.0, -1.0])
    assert dfot.SPOPlusLoss(oracles.Cvxpy(w, covering))([1.0, 1.0], [1.0, 4.0]) > 1
    monkeypatch.setattr(solver, "_ACCURACY", 1e-30)
    with pytest.raises(dfot.ConvergenceError, match="no decision that could be proven optimal"):
        oracles.Cvxpy(w, [cp.norm(w) <= 1])([1.0, 2.0])


def test_what_it_cannot_do_is_named(standard):
    w = cp.Variable(2, integer=True)
    with pytest.raises(ValueError, match="with integer variables, constraints must describe a polyhedron"):
        oracles.Cvxpy(w, [cp.norm(w) <= 1])
    with pytest.raises(ValueError, match='gradient="cvxpylayers" needs linear constraints'):
        dfot.DFLoss(standard, gradient="cvxpylayers")(RETURNS.clone().requires_grad_(), RETURNS)
