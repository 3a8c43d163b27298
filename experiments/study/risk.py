"""What scenarios are for: a risk-averse schedule, and how it fares on the worst days."""

import math

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import Tensor

from torch_dfot.oracles import Oracle

# The conditional value at risk (CVaR) is the mean over this share of the scenarios, or of the days: the worst ones.
TAIL = 0.1


def risk_averse_schedule(scenarios: np.ndarray, oracle: Oracle) -> np.ndarray:
    """The decision with the least CVaR of cost over one case's scenarios (m, d). It may take fractions of items.

    It solves the linear program of Rockafellar and Uryasev (2000), in the decision, a threshold, and each scenario's
    cost in excess of that.
    """
    count, dim = scenarios.shape
    feasible = oracle.relaxation(dim)
    costs = oracle.as_costs(torch.from_numpy(scenarios)).numpy()
    columns = len(feasible.lower)  # Those past `dim` are auxiliary, and have no cost.
    costs = np.pad(costs, ((0, 0), (0, columns - dim)))
    rows = feasible.matrix.toarray()
    limits = LinearConstraint(np.pad(rows, ((0, 0), (0, 1 + count))), feasible.row_lower, feasible.row_upper)
    excesses = LinearConstraint(np.hstack([costs, -np.ones((count, 1)), -np.eye(count)]), ub=0)
    lower = np.concatenate([feasible.lower, [-np.inf], np.zeros(count)])
    upper = np.concatenate([feasible.upper, np.full(1 + count, np.inf)])
    objective = np.concatenate([np.zeros(columns), [1.0], np.full(count, 1 / (TAIL * count))])
    result = milp(objective, constraints=[limits, excesses], bounds=Bounds(lower, upper))
    if not result.success:
        raise RuntimeError(f"the risk-averse schedule was not found: {result.message}")
    return result.x[:dim]


def held_out_cvar(scenarios: Tensor, outcomes: Tensor, oracle: Oracle) -> float:
    """The mean gain of those schedules on their worst days. A gain is a profit or a count served, so more is better."""
    schedules = np.stack([risk_averse_schedule(case, oracle) for case in scenarios.double().numpy()])
    gains = -(oracle.as_costs(outcomes).numpy() * schedules).sum(1)
    return float(np.sort(gains)[: math.ceil(TAIL * len(gains))].mean())
