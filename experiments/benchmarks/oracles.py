"""Oracles on batches of 256, against PyEPO's OR-Tools models and a loop over SciPy's `linprog`."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from experiments.benchmarks.harness import KNAPSACK_CAPACITY, KNAPSACK_WEIGHTS, comparison, race, require_agreement
from experiments.report import Row
from torch_dfot import oracles


def rows() -> Iterator[Row]:
    """Each oracle against its peer."""
    from pyepo.model import knapsackModel, shortestPathModel

    random, grid = np.random.default_rng(0), oracles.GridShortestPath(5, 5)
    flows = {"A_eq": grid.relaxation(40).matrix.toarray(), "b_eq": grid.relaxation(40).row_upper}
    dense: dict[str, Any] = {"A_ub": random.uniform(size=(10, 20)), "b_ub": random.uniform(1, 2, 10)}
    path_model = shortestPathModel((5, 5), backend="ortools")
    knapsack_model = knapsackModel([KNAPSACK_WEIGHTS], [KNAPSACK_CAPACITY], backend="ortools")
    for case, oracle, peer, solve_one, needed in [
        ("GridShortestPath, 5×5", grid, "PyEPO", functools.partial(_pyepo, path_model), 100),
        (
            "Knapsack, 48 items",
            oracles.Knapsack(KNAPSACK_WEIGHTS, KNAPSACK_CAPACITY),
            "PyEPO",
            functools.partial(_pyepo, knapsack_model),
            100,
        ),
        ("LinearProgram, 5×5 grid", oracles.LinearProgram(**flows), "linprog", lambda c: linprog(c, **flows).x, 10),
        (
            "LinearProgram, dense 10×20",
            oracles.LinearProgram(**dense, sense="max"),
            "linprog",
            lambda c: linprog(-c, **dense).x,
            10,
        ),
    ]:
        costs = torch.tensor(random.lognormal(0, 0.5, (256, oracle.dim or 0)))
        ours, theirs = race(functools.partial(oracle, costs), functools.partial(_loop, solve_one, costs))
        # OR-Tools stops at a relative gap of 1e-4.
        require_agreement(
            (costs * ours.answer).sum(1), (costs * theirs.answer).sum(1), 1e-4 if peer == "PyEPO" else 1e-9
        )
        yield comparison(case, peer, ours, theirs, needed)


def _pyepo(model: Any, cost: np.ndarray) -> np.ndarray:
    model.setObj(cost)
    return model.solve()[0]


def _loop(solve_one: Any, costs: Tensor) -> Tensor:
    return torch.tensor(np.array([solve_one(cost) for cost in costs.numpy()]))
