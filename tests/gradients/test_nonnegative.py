import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.gradients.test_surrogates import GRADIENTS, build
from tests.reference import normal
from tests.registry import CASES, cheapest_of_nonnegative
from torch_dfot import oracles

NAMES = [name for name, case in CASES.items() if case.nonnegative]


def trained(loss, x, y, steps=60):
    x = x.clone().requires_grad_()
    optimizer = torch.optim.Adam([x], 0.2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(x, y).backward()
        optimizer.step()
        schedule.step()
    return x.detach()


def clipped_start(case):
    """Outputs that are all negative, and data that do not want the decision of a zero vector."""
    y = case.costs(16) + case.build()(0 * case.costs(1))
    return -0.1 - 0.3 * normal(*y.shape).abs(), y


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("gradient", GRADIENTS)
def test_every_gradient_lifts_a_model_whose_costs_are_all_clipped(name, gradient):
    case = CASES[name]
    if gradient == "cvxpylayers" and not case.has_relaxation:
        pytest.skip("a function has no relaxation")
    loss, (x, y) = build(case.build(), gradient=gradient), clipped_start(case)
    assert loss(trained(loss, x, y, 30 if gradient == "cvxpylayers" else 60), y) < 0.3 * loss(x, y)


@pytest.mark.parametrize("name", NAMES)
def test_spo_plus_lifts_it_too(name):
    oracle, (x, y) = CASES[name].build(), clipped_start(CASES[name])
    after = trained(dfot.SPOPlusLoss(oracle), x, y)
    assert dfot.spo_loss(after, y, oracle).mean() < 0.05 * dfot.spo_loss(x, y, oracle).mean()


@pytest.mark.parametrize("name", NAMES)
def test_spo_plus_lies_between_the_regret_and_its_definition(name):
    case = CASES[name]
    oracle, y, listed = case.build(), case.costs(200), torch.tensor(case.decisions)
    x = y + normal(*y.shape) * torch.linspace(0, 2, 200)[:, None]
    mirrored, values = 2 * x.clamp(min=0) - y, dfot.SPOPlusLoss(oracle, "none")(x, y)
    defined, unclipped = (mirrored * oracle(y)).sum(1) - (mirrored @ listed.T).amin(1), (mirrored >= 0).all(1)
    assert (values >= dfot.spo_loss(x, y, oracle) - 1e-12).all()
    assert (values <= defined + 1e-12).all()
    assert 10 < unclipped.sum() < 190
    assert_close(values[unclipped], defined[unclipped])


@pytest.mark.parametrize(
    "kind",
    [
        lambda oracle: dfot.DFLoss(oracle, realism=0),
        dfot.SPOPlusLoss,
        lambda oracle: dfot.DFLoss(oracle, symmetry="js"),
        lambda oracle: dfot.DFLoss(oracle, gradient="debiased"),
        lambda oracle: dfot.DFLoss(oracle, realism=0.5),
        lambda oracle: dfot.DFLoss(oracle, "robust", 0.3),
    ],
)
def test_a_clipped_cost_counts_as_zero_and_is_never_pushed_further_down(kind):
    loss, x, y = kind(oracles.TerrainPath(3, 3)).eval(), normal(40, 9).requires_grad_(), normal(40, 9, seed=1).exp()
    zeroed = x.detach().clamp(min=0).requires_grad_()
    values = loss(x, y), loss(zeroed, y)
    gradient, at_zero = torch.autograd.grad(sum(values), (x, zeroed))
    assert values[0] == values[1]
    assert torch.equal(gradient, torch.where(x < 0, at_zero.clamp(max=0), at_zero))
    assert gradient[x < 0].any()


def test_a_maximising_function_is_shown_no_negative_value_either():
    def best_item(values):
        assert values.min() >= 0
        return oracles.TopK(1)(values)

    oracle, x = oracles.Function(best_item, "max", nonnegative=True), normal(20, 3).requires_grad_()
    y = 1e9 + normal(20, 3, seed=1)
    for loss in (dfot.DFLoss(oracle), dfot.DFLoss(oracle, gradient="perturbed"), dfot.SPOPlusLoss(oracle)):
        assert torch.autograd.grad(loss(x, y), x)[0].any()
    assert_close(dfot.solve(x, y, oracle).value, dfot.solve(x.relu(), y, oracles.TopK(1)).value, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "call",
    [
        dfot.solve,
        dfot.spo_loss,
        dfot.spo_cost,
        dfot.df_divergence,
        dfot.stats.decision_mmd,
        dfot.stats.drift_test,
        dfot.stats.confidence_interval,
        lambda x, y, oracle: dfot.DFLoss(oracle)(x, y),
        lambda x, y, oracle: dfot.SPOPlusLoss(oracle)(x, y),
        lambda x, y, oracle: dfot.stats.pairwise_distances([x, y], oracle),
        lambda x, y, oracle: dfot.solve_semidiscrete(x, [y.repeat(1000, 1)], oracle, tol=0.5),
        lambda x, y, oracle: dfot.SemiDiscreteDFLoss(oracle, [y], samples=8)(x),
    ],
)
def test_a_negative_observed_cost_is_named(call):
    x, y = normal(2, 8, 4).exp()
    y[2, 1] = -0.5
    with pytest.raises(ValueError, match=r"must be non-negative .* negative cost -0.5 at index \(2, 1\)"):
        call(x, y, oracles.Function(cheapest_of_nonnegative, nonnegative=True))


def test_padding_without_weight_may_be_negative():
    oracle, (x, y) = oracles.TerrainPath(2, 3), normal(2, 8, 6).exp()
    padded = dfot.solve(x, torch.cat([y, -y[:1]]), oracle, b=[1] * 8 + [0])
    assert_close(padded.value, dfot.solve(x, y, oracle).value)


def test_a_geodesic_through_negative_costs_is_refused():
    with pytest.raises(ValueError, match=r"geodesic's points at t=0.1, .* must be non-negative"):
        dfot.mccann_geodesic(*normal(2, 8, 6).exp(), oracles.TerrainPath(2, 3), 0.1)
