"""`Parallel` on two workers: against one, and in an SPO+ step against PyEPO's own with two processes."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from experiments.benchmarks.harness import KNAPSACK_CAPACITY, KNAPSACK_WEIGHTS, comparison, race, require_agreement
from experiments.report import Row
from torch_dfot import SPOPlusLoss, oracles

_WORKERS = 2
_SECONDS_A_DECISION = 0.005
_FEATURES = 5


def rows() -> Iterator[Row]:
    """Both sides have started their processes before they are timed."""
    yield from _python_solver()
    yield from _spo_plus_steps()


def _busy_solver(costs: Tensor) -> Tensor:
    """It holds Python's lock for a fixed time of the CPU, so that sharing a core would show."""
    end = time.thread_time() + _SECONDS_A_DECISION * len(costs)
    while time.thread_time() < end:
        pass
    return costs < 0


def _python_solver() -> Iterator[Row]:
    alone = oracles.Function(_busy_solver)
    for batch in (32, 256):
        draw = functools.partial(torch.randn, batch, 10)
        ours, theirs = race(oracles.Parallel(alone, _WORKERS), alone, draw=draw)
        yield comparison(f"a Python solver of 5 ms, batch {batch}", "one process", ours, theirs, 1.6)


def _spo_plus_steps() -> Iterator[Row]:
    from pyepo.data.dataset import optDataset
    from pyepo.func import SPOPlus
    from pyepo.model import knapsackModel, shortestPathModel
    from pyepo.model.grb import tspDFJModel

    class OneThreadTour(tspDFJModel):
        """Both sides are far quicker if Gurobi's threads do not compete with the processes."""

        def _getModel(self) -> tuple[Any, Any]:
            model, variables = super()._getModel()
            model.Params.Threads = 1
            return model, variables

    packing = [KNAPSACK_WEIGHTS], [KNAPSACK_CAPACITY]
    models = {
        "5×5 grid, OR-Tools": shortestPathModel((5, 5), backend="ortools"),
        "48-item knapsack, OR-Tools": knapsackModel(*packing, backend="ortools"),
        "5×5 grid, Gurobi": shortestPathModel((5, 5), backend="gurobi"),
        "48-item knapsack, Gurobi": knapsackModel(*packing, backend="gurobi"),
        "tour of 20, Gurobi": OneThreadTour(20),
        "5×5 grid, Pyomo on HiGHS": shortestPathModel((5, 5), backend="pyomo", solver="appsi_highs"),
    }
    random = np.random.default_rng(0)
    for name, model in models.items():
        ours = SPOPlusLoss(oracles.Parallel(oracles.PyEPO(model, progress=False), _WORKERS))
        theirs = SPOPlus(model, processes=_WORKERS)
        for batch in (32, 128):
            data = optDataset(
                model, random.normal(size=(batch, _FEATURES)), random.lognormal(0, 0.5, (batch, model.num_cost))
            )
            parts = next(iter(torch.utils.data.DataLoader(data, batch)))
            predictor = nn.Linear(_FEATURES, model.num_cost)
            steps = race(*(functools.partial(_step, loss, predictor, *parts) for loss in (ours, theirs)))
            # PyEPO's solvers stop at a relative gap of 1e-4.
            require_agreement(steps[0].answer, steps[1].answer, 1e-3)
            yield comparison(f"SPO+, {name}, batch {batch}", "PyEPO", steps[0], steps[1], 1)


def _step(loss: nn.Module, predictor: nn.Module, features: Tensor, *truth: Any) -> float:
    """Forward and backward, with the true costs, decisions and objectives of PyEPO's data set."""
    value = loss(1 + predictor(features), *truth)
    value.backward()
    return value.item()
