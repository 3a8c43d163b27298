import math

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import energy_scores, normal
from tests.registry import CASES
from torch_dfot import oracles
from torch_dfot.stats import scenario_scores


@pytest.mark.parametrize("name", ["grid", "knapsack", "roads", "lp"])
def test_the_scores_match_their_definitions(name):
    case = CASES[name]
    oracle = case.build()
    listed = oracles.Vertices(case.decisions, oracle.sense)
    scenarios = case.costs(35).view(7, 5, -1).requires_grad_()
    outcomes = case.costs(7, seed=1)
    regrets = (outcomes * (listed(scenarios.mean(1)) - listed(outcomes))).sum(1).abs()
    expected = energy_scores(listed(scenarios), listed(outcomes)), energy_scores(scenarios, outcomes), regrets
    scores = scenario_scores(scenarios, outcomes, oracle)
    assert_close(tuple(scores), tuple(own.mean() for own in expected))
    assert not scores.costs.requires_grad


@pytest.mark.parametrize("count", [2, 16])
def test_the_costs_score_has_a_gaussians_closed_form_at_any_number_of_scenarios(count):
    scores = scenario_scores(normal(40_000, count, 1), normal(40_000, 1, seed=1), oracles.TopK(1))
    assert scores.costs.item() == pytest.approx(1 / math.sqrt(math.pi), abs=0.01)


def test_a_sampler_that_ignores_its_inputs_passes_the_mmd_and_fails_here():
    oracle = oracles.TopK(2)
    means = 2 * normal(1000, 1, 5, seed=2)
    right = means + normal(1000, 4, 5)
    outcomes = means[:, 0] + normal(1000, 5, seed=1)
    blind = right.roll(1, 0)
    assert abs(dfot.stats.decision_mmd(blind[:, 0], outcomes, oracle)) < 0.01
    for good, bad in zip(*(scenario_scores(own, outcomes, oracle) for own in (right, blind)), strict=True):
        assert bad > 2 * good


def test_a_frame_of_outcomes_needs_the_oracles_order_beside_an_array():
    pd = pytest.importorskip("pandas")
    oracle = CASES["lp-file"].build()
    scenarios = normal(6, 3, 3)
    outcomes = normal(6, 3, seed=1)
    frame = pd.DataFrame(outcomes.numpy(), columns=oracle.variable_names)
    assert_close(scenario_scores(scenarios.numpy(), frame, oracle), scenario_scores(scenarios, outcomes, oracle))
    with pytest.raises(ValueError, match="scenarios has no names"):
        scenario_scores(scenarios.numpy(), frame.iloc[:, ::-1], oracle)


def test_a_log_and_a_single_scenario_are_refused():
    with pytest.raises(ValueError, match=r"no cost vectors.*DFEnergyLoss\(realism=0\)"):
        scenario_scores(normal(3, 2, 3), dfot.Decisions(torch.eye(3)), oracles.TopK(1))
    with pytest.raises(ValueError, match="m at least 2"):
        scenario_scores(normal(3, 1, 3), normal(3, 3), oracles.TopK(1))
