"""Scores of a probabilistic forecast, which gives several scenarios for each case."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import decide
from torch_dfot.problem.measure import DeviceMeasure, measure_of
from torch_dfot.problem.scenarios import checked_scenarios, energy_scores
from torch_dfot.regret import regret_of
from torch_dfot.runtime.checks import ArrayLike, finite_result, result_dtype
from torch_dfot.runtime.entry import entry_point


class ScenarioScores(NamedTuple):
    """What `scenario_scores` returns: means over the cases, as 0-d tensors. Lower is better.

    Attributes:
        decisions: the energy score of the scenarios' decisions against the outcome's, in the decisions' units.
        costs: the energy score of the scenarios themselves, in the costs' units.
        regret: the regret of deciding for the scenarios' mean, as a risk-neutral planner would.
    """

    decisions: Tensor
    costs: Tensor
    regret: Tensor


@entry_point
def scenario_scores(scenarios: ArrayLike, outcomes: ArrayLike, oracle: Oracle) -> ScenarioScores:
    """Score m scenarios for each case against the one outcome that followed.

    The energy score of draws a against an outcome b is `E‖a − b‖ − ½E‖a − a′‖` (Gneiting and Raftery, 2007). It is
    proper: its mean is least when the draws have the outcome's distribution, given the case's inputs. So unlike
    `decision_mmd` and `cost_mmd`, it marks down a sampler that ignores its inputs. No draw is paired with itself, so
    the two energy scores are unbiased for any m. The regret falls as m grows, so compare models at one m, such as 64.

    Time grows with `B·m²`. `DFEnergyLoss` trains on the two energy scores.

    Args:
        scenarios: (B, m, d), with m ≥ 2 independent draws for each of B cases.
        outcomes: the cost vector that each case turned out to have, (B, d).
        oracle: the decision problem.

    Returns:
        The three scores, without a gradient.

    Raises:
        ValueError: if the shapes do not fit, or if `outcomes` is a log, which has no costs to score. Its
            decisions' score is the value of `DFEnergyLoss(oracle, realism=0)`.

    Examples:
        >>> from torch_dfot import oracles
        >>> scenario_scores([[[0.0, 4.0], [0.0, 4.0]]], [[3.0, 0.0]], oracles.TopK(1))
        ScenarioScores(decisions=tensor(1.4142), costs=tensor(5.), regret=tensor(3.))
    """
    drawn, observed = checked_scenarios(oracle, scenarios, outcomes)
    source = measure_of(oracle, drawn.flatten(0, 1))
    target = measure_of(oracle, observed)
    counts = torch.full((len(observed),), drawn.shape[1], device=observed.device)
    scores = mean_scenario_scores(source[0].on_device(), target[0].on_device(), counts, oracle)
    dtype = result_dtype(scenarios, outcomes)
    return ScenarioScores(**{name: finite_result(score, dtype) for name, score in scores.items()})


@torch.no_grad()
def mean_scenario_scores(
    source: DeviceMeasure, target: DeviceMeasure, counts: Tensor, oracle: Oracle
) -> dict[str, Tensor]:
    """Score two measures, of which the source has `counts[i]` rows for the target's row i, in order.

    A target that is a log gets the decisions' score alone.
    """
    starts = counts.cumsum(0) - counts
    by_count = []
    for count in counts.unique().tolist():
        cases = (counts == count).nonzero()[:, 0]
        rows = starts[cases, None] + torch.arange(count, device=counts.device)
        best = target.decisions[target.choice[cases]]
        scores = {"decisions": energy_scores(source.decisions[source.choice[rows]], best)}
        if not target.logged:
            scenarios = source.points[rows]
            outcomes = target.points[cases]
            scores["costs"] = energy_scores(scenarios, outcomes)
            scores["regret"] = regret_of(decide(oracle, scenarios.mean(1)), best, outcomes, oracle)
        by_count.append(scores)
    return {name: torch.cat([scores[name] for scores in by_count]).mean() for name in by_count[0]}
