"""`DFEnergyLoss`: its value, its two gradients, and what it trains."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_dfot as dfot
from tests.gradients.test_debiased import standard_errors
from tests.reference import Counted, energy_scores, normal
from tests.registry import CASES
from torch_dfot import DFEnergyLoss, oracles
from torch_dfot.models import MLP

TOP = oracles.TopK(2)
SCENARIOS = normal(6, 4, 5)
OUTCOMES = normal(6, 5, seed=1)


def gradient_of(scenarios, outcomes=OUTCOMES, oracle=TOP, realism=0.5, **options):
    scenarios = scenarios.clone().requires_grad_()
    return torch.autograd.grad(DFEnergyLoss(oracle, realism, **options)(scenarios, outcomes), scenarios)[0]


@pytest.mark.parametrize("name", CASES)
def test_on_every_oracle_the_value_mixes_the_two_energy_scores(name):
    case = CASES[name]
    oracle = case.build()
    listed = oracles.Vertices(case.decisions, oracle.sense)
    scenarios = case.costs(12).view(4, 3, -1)
    outcomes = case.costs(4, seed=1)
    decisions = energy_scores(listed(scenarios), listed(outcomes))
    expected = 0.3 * energy_scores(scenarios, outcomes) + 0.7 * decisions
    assert_close(DFEnergyLoss(oracle, 0.3, "none")(scenarios, outcomes), expected, rtol=1e-6, atol=1e-7)
    log = dfot.Decisions(oracle(outcomes))
    assert_close(DFEnergyLoss(oracle, 0)(scenarios, log), decisions.mean(), rtol=1e-6, atol=1e-7)
    gradient = gradient_of(scenarios, outcomes, oracle, 0)
    assert gradient.any()
    assert_close(gradient, gradient_of(scenarios, log, listed, 0), rtol=1e-4, atol=1e-6)


def test_the_costs_part_has_its_true_gradient_and_needs_no_oracle():
    counted = Counted(TOP)
    arguments = [SCENARIOS.clone().requires_grad_(), OUTCOMES.clone().requires_grad_()]
    assert torch.autograd.gradcheck(DFEnergyLoss(counted, 1, "none"), arguments)
    assert counted.count == 0
    assert torch.autograd.gradcheck(lambda outcomes: DFEnergyLoss(TOP)(SCENARIOS, outcomes), arguments[1:])
    ends = [gradient_of(SCENARIOS, realism=realism) for realism in (0, 1)]
    assert_close(gradient_of(SCENARIOS, realism=0.25), 0.75 * ends[0] + 0.25 * ends[1])


def test_the_oracle_sees_each_scenario_and_outcome_once():
    counted = Counted(TOP)
    gradient_of(SCENARIOS, oracle=counted)
    assert counted.count == 6 * 4 + 6


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("oracle", [oracles.TopK(1, "min"), TOP], ids=str)
def test_at_the_true_distribution_the_surrogate_has_mean_zero(count, oracle):
    means = normal(30_000, 1, 4, seed=5)
    noise = normal(30_000, count, 4)
    outcomes = means[:, 0] + normal(30_000, 4, seed=1)

    def derivatives(spread, shift=0.0):
        gradient = gradient_of(means + shift * torch.eye(4)[0] + spread * noise, outcomes, oracle, 0)
        return torch.column_stack([(gradient * noise).sum((1, 2)), gradient.sum(1)])

    assert standard_errors(derivatives(1.0)) < 3.5
    for spread, shift, column, sign in ((0.5, 0, 0, -1), (2.0, 0, 0, 1), (1.0, 0.3, 1, 1)):
        wrong = derivatives(spread, shift)[:, column]
        assert standard_errors(wrong) > 5
        assert sign * wrong.mean() > 0


@pytest.mark.parametrize("realism", [0, 0.5, 1])
def test_the_value_is_least_for_the_true_conditional_distribution(realism):
    means = normal(4000, 1, 5, seed=5)
    noise = normal(4000, 3, 5)
    outcomes = means[:, 0] + normal(4000, 5, seed=1)
    samplers = [means + noise, means + noise / 2, means + 2 * noise, means.roll(1, 0) + noise]
    right, *wrong = (DFEnergyLoss(TOP, realism)(scenarios, outcomes) for scenarios in samplers)
    assert right < min(wrong)


@pytest.mark.parametrize("unit", [1e-200, 1e-12, 1e12, 1e200])
def test_the_gradient_has_no_units(unit):
    assert_close(gradient_of(unit * SCENARIOS, unit * OUTCOMES), gradient_of(SCENARIOS))
    scaled, listed = (oracles.Vertices(size * normal(9, 5, seed=2)) for size in (unit**0.25, 1))
    assert_close(gradient_of(SCENARIOS, oracle=scaled), gradient_of(SCENARIOS, oracle=listed))


def test_a_forbidden_choice_changes_nothing():
    scenarios, outcomes = (torch.nn.functional.pad(costs, (0, 1), value=-1e30) for costs in (SCENARIOS, OUTCOMES))
    assert_close(DFEnergyLoss(TOP)(scenarios, outcomes), DFEnergyLoss(TOP)(SCENARIOS, OUTCOMES))
    assert_close(gradient_of(scenarios, outcomes), torch.nn.functional.pad(gradient_of(SCENARIOS), (0, 1)))


@pytest.mark.parametrize("level", [[0.0, 0.0], [0.0, 1.0], [2.0, 2.0]])
def test_identical_scenarios_in_a_batch_of_one_are_pulled_to_the_outcomes_decision(level):
    scenarios = torch.tensor(level).expand(1, 3, 2)
    gradient = gradient_of(scenarios, [[3.0, 0.0]], oracles.TopK(1, "min"), 0)
    assert_close(gradient / gradient.abs().max(), torch.tensor([-1.0, 1.0]).expand(1, 3, 2))


def test_a_perfect_forecast_scores_zero_and_stays():
    scenarios = OUTCOMES[:, None].expand(-1, 3, -1)
    assert DFEnergyLoss(TOP)(scenarios, OUTCOMES) == 0
    assert not gradient_of(scenarios).any()


def test_a_solvers_rounding_is_no_difference_between_decisions():
    noisy = oracles.Function(lambda costs: TOP(costs) + 1e-12 * costs.sin(), "max")
    assert_close(gradient_of(SCENARIOS, oracle=noisy), gradient_of(SCENARIOS), rtol=0, atol=1e-6)


@given(st.integers(0, 10_000), st.integers(1, 4), st.integers(2, 5))
def test_tied_costs_give_a_bounded_gradient_in_any_order(seed, cases, count):
    random = np.random.default_rng(seed)
    scenarios = torch.tensor(random.integers(-1, 2, (cases, count, 4)) * 1.0)
    outcomes = torch.tensor(random.integers(-1, 2, (cases, 4)) * 1.0)
    gradient = gradient_of(scenarios, outcomes, reduction="sum")
    assert gradient.norm(dim=2).max() < 20
    assert_close(gradient_of(scenarios.flip(0, 1), outcomes.flip(0), reduction="sum"), gradient.flip(0, 1))


def test_negative_scenarios_are_lifted_for_an_oracle_that_clips_them():
    oracle = CASES["roads"].build()
    gradient = gradient_of(-normal(5, 3, 8).abs(), CASES["roads"].costs(5), oracle, 0)
    assert gradient.max() == 0 > gradient.min()
    with pytest.raises(ValueError, match="outcomes must be non-negative"):
        DFEnergyLoss(oracle)(normal(5, 3, 8), normal(5, 8))


def test_many_scenarios_are_scored_in_blocks():
    scenarios = normal(2, 1500, 3)
    outcomes = normal(2, 3, seed=1)
    assert_close(DFEnergyLoss(TOP, 1, "none")(scenarios, outcomes), energy_scores(scenarios, outcomes))


def test_a_share_of_the_scenarios_is_solved_in_training_and_all_in_evaluation():
    counted = Counted(oracles.TopK(4))
    loss = DFEnergyLoss(counted, solve_share=0.1)
    outcomes = normal(50, 12, seed=99)
    for seed in range(10):
        scenarios = normal(50, 4, 12, seed=seed).requires_grad_()
        loss(scenarios, outcomes).backward()
    assert counted.count == 50 + 10 * 20
    restored = DFEnergyLoss(oracles.TopK(4), solve_share=0.1)
    restored.load_state_dict({"pool": loss.state_dict()["pool"]})
    for twin in (restored, copy.deepcopy(restored), pickle.loads(pickle.dumps(restored))):
        assert twin(scenarios, outcomes) == copy.deepcopy(loss)(scenarios, outcomes)
    assert loss.eval()(scenarios, outcomes) == DFEnergyLoss(oracles.TopK(4))(scenarios, outcomes)


def test_it_works_under_autocast_and_inference_mode():
    expected = DFEnergyLoss(TOP)(SCENARIOS.bfloat16().float(), OUTCOMES.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(DFEnergyLoss(TOP)(SCENARIOS.bfloat16(), OUTCOMES.float()), expected)
        gradient = gradient_of(SCENARIOS.float(), OUTCOMES.float())
    assert_close(gradient, gradient_of(SCENARIOS.float(), OUTCOMES.float()))
    with torch.inference_mode():
        assert_close(DFEnergyLoss(TOP)(SCENARIOS.bfloat16(), OUTCOMES.float()), expected)


INPUTS = normal(2000, 3, seed=3).float()
MEANS = (INPUTS @ normal(3, 5, seed=4).float()).sin()
COSTS = MEANS + normal(2000, 5, seed=5).float() / 2


def trained(loss, hidden, noise_dim, steps, target=lambda costs: costs):
    """Eight scenarios for each case, before and after training."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = MLP(3 + noise_dim, 5, hidden)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)

        def draw(inputs, count):
            repeated = inputs.repeat_interleave(count, 0)
            return model(torch.cat([repeated, torch.randn(len(repeated), noise_dim)], 1)).view(-1, count, 5)

        before = draw(INPUTS, 8).detach()
        for _ in range(steps):
            rows = torch.randint(len(INPUTS), (64,))
            optimizer.zero_grad()
            loss(draw(INPUTS[rows], 4), target(COSTS[rows])).backward()
            optimizer.step()
        return before, draw(INPUTS, 8).detach()


@pytest.mark.parametrize("solve_share", [1.0, 0.05])
def test_a_sampler_comes_near_the_true_distributions_scores(solve_share):
    _, scenarios = trained(DFEnergyLoss(TOP, solve_share=solve_share), [64], 8, 400)
    truth = MEANS[:, None] + normal(2000, 8, 5, seed=6).float() / 2
    ours, best, blind = (dfot.stats.scenario_scores(own, COSTS, TOP) for own in (scenarios, truth, truth.roll(1, 0)))
    assert ours.decisions - best.decisions < 0.25 * (blind.decisions - best.decisions)
    assert ours.costs - best.costs < 0.25 * (blind.costs - best.costs)


def test_a_model_too_small_for_its_log_does_not_collapse():
    loss = DFEnergyLoss(TOP, realism=0)
    before, after = trained(loss, [], 1, 600, lambda costs: dfot.Decisions(TOP(costs)))
    assert after.std(2).mean() > before.std(2).mean()
    assert loss(after, COSTS) < 0.8 * loss(before, COSTS)


@pytest.mark.parametrize(
    ("scenarios", "outcomes", "advice"),
    [
        ((6, 1, 5), (6, 5), "Draw several.*SPOPlusLoss"),
        ((6, 5), (6, 5), "Draw several.*SPOPlusLoss"),
        ((4, 5), (5,), r"scenarios\[None\]"),
        ((4, 6, 5), (6, 5), r"transpose\(0, 1\)"),
        ((6, 5, 4), (6, 5), r"transpose\(1, 2\)"),
        ((6, 4, 5), (7, 5), "numbers of cases differ"),
        ((6, 4, 5), (6, 3), "numbers of costs differ"),
        ((6, 4, 5), (6, 4, 5), "its one outcome"),
        ((6, 4, 2, 3), (6, 2, 3), "flatten"),
        ((0, 4, 5), (0, 5), "must not be empty"),
        ((6, 0, 5), (6, 5), "must not be empty"),
    ],
)
def test_shapes_that_do_not_fit_are_told_what_to_pass(scenarios, outcomes, advice):
    with pytest.raises(ValueError, match=rf"shape \(B, m, d\) with m at least 2, and outcomes \(B, d\).*{advice}"):
        DFEnergyLoss(TOP)(torch.zeros(scenarios), torch.zeros(outcomes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DFEnergyLoss(TOP, realism=1.5), "realism must be"),
        (lambda: DFEnergyLoss(TOP)(SCENARIOS, dfot.Decisions(TOP(OUTCOMES))), "pass realism=0"),
        (
            lambda: DFEnergyLoss(TOP, 0)(SCENARIOS.abs(), dfot.Decisions(torch.ones(6, 5))),
            "outcomes holds the decision",
        ),
        (lambda: DFEnergyLoss(TOP, 0)(dfot.Decisions(TOP(SCENARIOS)), OUTCOMES), "no cost vectors"),
        (lambda: DFEnergyLoss(TOP)(SCENARIOS / 0, OUTCOMES), "scenarios must be finite"),
        (lambda: DFEnergyLoss(oracles.Assignment(2))(SCENARIOS, OUTCOMES), r"scenarios must have shape \(\.\.\., 4\)"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
