"""Scores of a probabilistic forecast, which gives several scenarios for each case."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import decide
from torch_dfot.problem.scenarios import checked_scenarios, cost_scores, energy_scores
from torch_dfot.problem.sides import Side
from torch_dfot.regret import regret_of
from torch_dfot.runtime.checks import ArrayLike, finite_result, result_dtype
from torch_dfot.runtime.entry import entry_point


class ScenarioScores(NamedTuple):
    """The result of `scenario_scores`. Each score is a mean over the cases, as a 0-d tensor, and lower is better.

    Attributes:
        decisions: the energy score of the scenarios' decisions against the outcome's, in the decisions' units.
        costs: the energy score of the scenarios themselves, in the costs' units.
        regret: the regret of deciding for the scenarios' mean, as a risk-neutral planner would.

    See Also:
        - `stats.scenario_scores`: returns it, and gives the formulas.
    """

    decisions: Tensor
    costs: Tensor
    regret: Tensor


@entry_point
def scenario_scores(scenarios: ArrayLike, outcomes: ArrayLike, oracle: Oracle) -> ScenarioScores:
    """Score m scenarios for each case against the one outcome that followed.

    The energy score of independent draws a and a′ against an outcome b is `ES(a, b) = E‖a − b‖ − ½·E‖a − a′‖`. For a
    case with the scenarios x and the outcome y, where w*(c) is the best decision for the costs c, the scores are

        decisions = ES(w*(x), w*(y))
        costs     = ES(x, y)
        regret    = the regret of the decision w*(mean of x) under y

    and each is averaged over the cases.

    Lower is better, and even a perfect forecast scores above zero, so compare models on the same cases. The energy
    score is proper: its mean is least when the draws have the outcome's distribution, given the case's inputs. So
    unlike `decision_mmd` and `cost_mmd`, it marks down a sampler that ignores its inputs. No draw is paired with
    itself, so the two energy scores are unbiased for any m. The regret falls as m grows, so compare models at one m,
    such as 64. Where an outcome has a marker of a forbidden choice, a cost of 1e20 or more in size, that item is left
    out of the case's `costs` score.

    Time grows with `B·m²`.

    Args:
        scenarios: m ≥ 2 independent draws for each of B cases, (B, m, d).
        outcomes: the cost vector that each case turned out to have, (B, d).
        oracle: the decision problem.

    Returns:
        The `ScenarioScores`, a named tuple of the three scores as 0-d tensors, without a gradient.

    Raises:
        ValueError: if an input is not finite, if the shapes do not fit, or if `outcomes` is a log of `Decisions`, which
            has no costs to score. A log's `decisions` score is the value of `DFEnergyLoss(oracle, realism=0)`.

    Examples:
        >>> from torch_dfot import oracles
        >>> scenario_scores([[[0.0, 4.0], [0.0, 4.0]]], [[3.0, 0.0]], oracles.TopK(1))
        ScenarioScores(decisions=tensor(1.4142), costs=tensor(5.), regret=tensor(3.))

    References:
        - Gneiting and Raftery (2007). Strictly Proper Scoring Rules, Prediction, and Estimation. Journal of the
          American Statistical Association 102(477).

    See Also:
        - `DFEnergyLoss`: trains on the two energy scores.
        - `stats.decision_mmd`: scores a sampler that takes no inputs.
    """
    scenario_costs, outcome_costs = checked_scenarios(oracle, scenarios, outcomes)
    cases, m, _ = scenario_costs.shape
    model = Side.of(oracle, (scenario_costs.flatten(0, 1), None))
    data = Side.of(oracle, (outcome_costs, None))
    counts = torch.full((cases,), m, device=outcome_costs.device)

    scores = mean_scenario_scores(model, data, counts, oracle)
    dtype = result_dtype(scenarios, outcomes)
    rounded = {name: finite_result(score, dtype) for name, score in scores.items()}
    return ScenarioScores(**rounded)


@torch.no_grad()
def mean_scenario_scores(model: Side, data: Side, counts: Tensor, oracle: Oracle) -> dict[str, Tensor]:
    """Return the mean of each score over the cases, by name. Data that are a log get the decisions' score alone.

    `data` has a row for each case. `model` holds the cases' scenarios in the same order, `counts[i]` for case i.
    """
    first_rows = counts.cumsum(0) - counts
    # Cases with equally many scenarios are scored together, as one batch.
    scores = defaultdict(list)
    for count in counts.unique().tolist():
        cases = (counts == count).nonzero()[:, 0]
        scenarios = model[first_rows[cases, None] + torch.arange(count, device=counts.device)]
        outcomes = data[cases]
        best = outcomes.decisions
        scores["decisions"].append(energy_scores(scenarios.decisions, best))
        if not outcomes.logged:
            scores["costs"].append(cost_scores(scenarios.points, outcomes.points))
            decisions_for_means = decide(oracle, scenarios.points.mean(1))
            scores["regret"].append(regret_of(decisions_for_means, best, outcomes.points, oracle))
    return {name: torch.cat(batches).mean() for name, batches in scores.items()}
