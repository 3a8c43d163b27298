"""The risk that scenarios promise for the decision made from them, beside the risk on held-out days."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

import torch_dfot as dfot
from experiments.report import Row
from experiments.study.baselines import gaussian_copula
from experiments.study.risk import TAIL
from experiments.tasks.task import Task
from torch_dfot.oracles import Oracle

_SCENARIOS = 4000
_DRAWS = 500
_MENU = 10


def risk(task: Task, seed: int, count: int = _SCENARIOS) -> Iterator[Row]:
    """For each source of scenarios, the mean gain of its CVaR decision on the worst tenth of the days."""
    train, test = (rows.double() for rows in task.split(seed))
    torch.manual_seed(seed)
    copula = gaussian_copula(train, train.shape[1], 0.0, True)(count).double()
    with warnings.catch_warnings(action="ignore", category=dfot.stats.ReliabilityWarning):
        weights = dfot.reweight(copula, train, task.oracle)
    menu = dfot.reduce_scenarios(train, task.oracle, _MENU)
    sources = {
        "history": (train, None),
        "copula": (copula, None),
        "weighted copula": (copula, weights),
        f"{_DRAWS} draws": (copula[weights.multinomial(_DRAWS, replacement=True)], None),
        f"menu of {_MENU}": (menu.scenarios, menu.weights),
    }
    for source, (scenarios, own_weights) in sources.items():
        decision, promised = least_cvar(scenarios, own_weights, task.oracle)
        gains = -task.oracle.as_costs(test).numpy() @ decision
        yield {"source": source, "promised": promised, "held out": mean_of_worst(gains)}


def least_cvar(scenarios: Tensor, weights: Tensor | None, oracle: Oracle) -> tuple[np.ndarray, float]:
    """The decision with the best mean gain on the worst scenarios, and that gain (Rockafellar and Uryasev, 2000)."""
    import cvxpy as cp

    shares = np.full(len(scenarios), 1 / len(scenarios)) if weights is None else weights.numpy()
    decision = cp.Variable(scenarios.shape[1])
    threshold = cp.Variable()
    excess = cp.Variable(len(scenarios), nonneg=True)
    limits = [excess >= oracle.as_costs(scenarios).numpy() @ decision - threshold, *oracle.constraints(decision)]
    cvar = cp.Problem(cp.Minimize(threshold + shares @ excess / TAIL), limits).solve("HIGHS")
    return np.asarray(decision.value), -float(cvar)


def mean_of_worst(gains: np.ndarray) -> float:
    """The mean of the lowest tenth, in which the last day may count in part."""
    counted = (TAIL * len(gains) - np.arange(len(gains))).clip(0, 1)
    return float(np.average(np.sort(gains), weights=counted))
