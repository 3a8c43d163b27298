"""The debiased loss with a log of decisions as its target."""

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.gradients.test_debiased import (
    MANY,
    MEANS,
    exact_and_entropic,
    gaussian,
    gradient_of,
    spread_derivatives,
    standard_errors,
)
from tests.reference import Counted, highs, normal
from tests.registry import CASES
from torch_dfot import Decisions, oracles
from torch_dfot.models import MLP
from torch_dfot.stats import decision_mmd

X = MEANS + normal(40, 20)
Y = MEANS + normal(50, 20, seed=1)
LOG = Decisions(MANY(Y))


def logged(x, y):
    return x, Decisions(MANY(y))


@pytest.mark.parametrize("name", CASES)
def test_on_every_oracle_the_value_is_the_logs_regret_under_the_models_costs(name):
    case = CASES[name]
    oracle = case.build()
    x = case.costs(6)
    log = oracle(case.costs(7, seed=1))
    objectives = oracle.as_costs(x) @ torch.tensor(case.decisions).T
    regrets = log @ oracle.as_costs(x).T - objectives.amin(1)
    expected = highs(torch.ones(7).double().numpy() / 7, torch.ones(6).double().numpy() / 6, regrets.numpy())
    assert dfot.DFLoss(oracle, gradient="debiased")(x, Decisions(log)).item() == pytest.approx(expected, abs=1e-6)
    gradient = gradient_of(x, Decisions(log), oracle=oracle)
    assert gradient.isfinite().all()
    assert gradient.any()


@exact_and_entropic
def test_the_weights_have_their_exact_gradients(eps):
    weights = [normal(count, seed=count).exp().requires_grad_() for count in (7, 9)]
    loss = dfot.DFLoss(MANY, eps=eps, gradient="debiased", tol=1e-12)
    log = Decisions(MANY(Y[:9]))
    assert_close(loss(X[:7], log, *weights), dfot.solve(log, X[:7], MANY, *weights[::-1], eps=eps).value)
    assert torch.autograd.gradcheck(lambda a, b: loss(X[:7], log, a, b), weights)


@pytest.mark.parametrize(("n", "m", "eps"), [(32, 32, 0.0), (32, 32, 0.5), (3, 5, 0.0), (15, 200, 0.0)])
def test_at_the_logs_distribution_the_expected_gradient_vanishes(n, m, eps):
    assert standard_errors(spread_derivatives(n, m, 300, change=logged, eps=eps)) < 3


def test_units_padding_and_batching_change_nothing():
    expected = gradient_of(X, LOG)
    assert_close(gradient_of(1e-9 * X, LOG), expected)
    padded = Decisions(torch.cat([MANY(Y), torch.ones(3, 20)]))
    assert_close(gradient_of(X, padded, b=1.0 * (torch.arange(53) < 50)), expected)
    batch = gradient_of(torch.stack([X, -X]), Decisions(MANY(torch.stack([Y, -Y]))), reduction="sum")
    assert_close(batch[0], expected)


def test_a_model_of_all_zeros_is_pulled_to_the_logs_mean_decision():
    zeros = torch.zeros(50, 20, dtype=torch.float64)
    assert_close(gradient_of(zeros, LOG).sum(0), MANY(zeros[0]) - MANY(Y).mean(0))


@pytest.mark.parametrize(("share", "solved"), [(1.0, 40), (0.25, 10)])
def test_the_oracle_sees_only_its_share_of_x(share, solved):
    counted = Counted(MANY)
    assert gradient_of(X, LOG, oracle=counted, solve_share=share).any()
    assert counted.count == solved


def test_a_logs_padding_stays_out_of_the_pool():
    loss = dfot.DFLoss(MANY, gradient="debiased", solve_share=0.1)
    padded = Decisions(torch.cat([MANY(Y), torch.ones(1, 20)]))
    loss(X.clone().requires_grad_(), padded, b=1.0 * (torch.arange(51) < 50))
    assert (loss.state_dict()["pool"].sum(1) == 8).all()


@pytest.mark.parametrize(
    ("hidden", "noise_dim", "share", "bound"), [([64], 24, 1, 0.01), ([64], 24, 0.1, 0.03), ([], 2, 1, 0.3)]
)
def test_a_sampler_learns_the_log_and_its_costs_do_not_collapse(hidden, noise_dim, share, bound):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = MLP(noise_dim, 20, hidden)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 250)
        loss = dfot.DFLoss(MANY, gradient="debiased", solve_share=share)
        before = model(torch.randn(2000, noise_dim)).std(1).mean()
        for _ in range(250):
            optimizer.zero_grad()
            loss(model(torch.randn(128, noise_dim)), Decisions(MANY(gaussian(128)))).backward()
            optimizer.step()
            schedule.step()
        costs = model(torch.randn(2000, noise_dim))
        assert decision_mmd(costs, Decisions(MANY(gaussian(2000))), MANY) < bound
    assert costs.std(1).mean() > before


def test_the_decision_mmd_takes_a_log_on_either_side():
    oracle = oracles.Ranking([1 / 3, 0.1, 0])
    x, y = normal(2, 30, 3)
    weights = normal(30, seed=1).exp()
    expected = decision_mmd(x, y, oracle, b=weights)
    assert_close(decision_mmd(x, Decisions(oracle(y.float())), oracle, b=weights), expected)
    assert_close(decision_mmd(Decisions(oracle(x)), Decisions(oracle(y)), oracle, b=weights), expected.float())


def test_a_log_is_checked_against_the_clipped_costs_of_an_oracle_that_clips():
    case = CASES["streets"]
    oracle = case.build()
    x = normal(30, 6)
    y = case.costs(30)
    assert_close(decision_mmd(x, Decisions(oracle(y)), oracle), decision_mmd(x, y, oracle))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dfot.DFLoss(MANY)(X, LOG), "needs gradient=\"debiased\", got 'auto'"),
        (lambda: dfot.DFLoss(MANY, gradient="spo+")(X, LOG), 'needs gradient="debiased"'),
        (lambda: dfot.DFLoss(MANY, realism=0.5)(X, LOG), "realism=0.5 needs the cost vectors of y"),
        (lambda: gradient_of(X, LOG, realism=0.1), "pass realism=0"),
        (lambda: dfot.DFLoss(MANY, gradient="debiased")(LOG, LOG), "cannot both be logs"),
        (lambda: gradient_of(X.abs(), Decisions(torch.ones(5, 20))), "y holds the decision .* cost vector of x"),
        (lambda: decision_mmd(X.abs(), Decisions(torch.ones(5, 20)), MANY), "y holds the decision"),
        (lambda: gradient_of(X[:1], LOG), "x must hold at least 2"),
        (lambda: dfot.stats.cost_mmd(X, LOG), "no cost vectors"),
        (lambda: dfot.stats.objective_error(X, LOG, MANY), "no cost vectors"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
