"""The forecasters' tasks: a few pairs of inputs and costs, and many of each that are not linked."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torch_dfot as dfot
from torch_dfot.lightning import EnergyDataModule
from torch_dfot.models import MLP
from torch_dfot.oracles import GridShortestPath, Oracle

_ENERGY_PAIRS = 16
_GRID = (5, 5)
_FEATURES = 5
_ROWS = 1000  # For each of: the source of the pairs, the unpaired inputs, the unpaired costs, validation and the test.


class ForecastTask(NamedTuple):
    """One seed's problem. `draw` gives a batch with the keys of `EnergyDataModule`'s."""

    oracle: Oracle
    model: nn.Module
    draw: Callable[[torch.Generator], Any]
    validation: tuple[Tensor, ...]
    test: tuple[Tensor, ...]
    pyepo_model: Callable[[], Any]


def energy(hidden: list[int], batch_size: int) -> ForecastTask:
    """Forecast each half hour's energy price from its eight features, for a knapsack."""
    data = EnergyDataModule(pairs=_ENERGY_PAIRS, batch_size=batch_size)
    data.setup("fit")
    oracle = dfot.datasets.energy_oracle()

    def pyepo_model() -> Any:
        from pyepo.model import knapsackModel

        return knapsackModel([oracle.weights.tolist()], [oracle.capacity.item()], backend="ortools")

    return ForecastTask(oracle, MLP(8, 1, hidden), data.draw, data.validation, data.test, pyepo_model)


def shortest_path(pairs: int, shifted: bool, hidden: list[int], batch_size: int) -> ForecastTask:
    """PyEPO's benchmark (Tang and Khalil, 2024), at degree 4 and a noise of 0.5. Each seed has its own pairs.

    If `shifted`, the pairs come only from the third of the inputs whose first feature is lowest.
    """
    from pyepo.data.shortestpath import genData
    from pyepo.model import shortestPathModel

    inputs, costs = (torch.from_numpy(rows).float() for rows in genData(5 * _ROWS, _FEATURES, _GRID, 4, 0.5))
    pool, input_rows, cost_rows, validation, test = torch.arange(5 * _ROWS).split(_ROWS)
    if shifted:
        pool = inputs[pool, 0].argsort()[: _ROWS // 3]
    paired_rows = pool[torch.randperm(len(pool))[:pairs]]

    def draw(generator: torch.Generator) -> dict[str, Tensor]:
        def some(rows: Tensor) -> Tensor:
            return rows[torch.randperm(len(rows), generator=generator)[:batch_size]]

        paired = some(paired_rows)
        unpaired = {"unpaired_inputs": inputs[some(input_rows)], "unpaired_costs": costs[some(cost_rows)]}
        return {"inputs": inputs[paired], "costs": costs[paired], **unpaired}

    return ForecastTask(
        oracle=GridShortestPath(*_GRID),
        model=MLP(_FEATURES, costs.shape[1], hidden),
        draw=draw,
        validation=(inputs[validation], costs[validation]),
        test=(inputs[test], costs[test]),
        pyepo_model=partial(shortestPathModel, _GRID, backend="ortools"),
    )


ENERGY = "forecaster"
PATH_TASKS = {
    "path, 20 pairs": partial(shortest_path, 20, False),
    "path, 100 pairs": partial(shortest_path, 100, False),
    "path, 100 shifted pairs": partial(shortest_path, 100, True),
}
FORECAST_TASKS: dict[str, Callable[[list[int], int], ForecastTask]] = {ENERGY: energy, **PATH_TASKS}
