"""The cells of the study, each of which runs in a worker and keeps its runs on disk."""

import itertools
import json
from pathlib import Path
from types import ModuleType

import torch

from experiments.report import Row
from experiments.study import conditional, forecasters, logs, samplers
from experiments.study.forecast_data import ENERGY, FORECAST_TASKS, PATH_TASKS
from experiments.study.methods import BY_REALISM, FLOW, METHODS
from experiments.study.training import MODELS, Cell
from experiments.tasks import TASKS
from experiments.tasks.dated import DATED_TASKS, SPLITS, UNCOMPRESSED

# To save time, small samplers and the range of `realism` get only some tasks. Half of each list is held out.
SMALL_TASKS = ("battery", "germany", "energy", "roster")
TRADE_TASKS = ("battery", "germany")


def all_cells() -> list[Cell]:
    """Every task, model and method that the study runs. A flow has no small form."""
    flexible = itertools.product(TASKS, ["flexible"], METHODS)
    trade = itertools.product(TRADE_TASKS, MODELS, BY_REALISM.values())
    small = itertools.product(SMALL_TASKS, ["small"], [method for method in METHODS if method != FLOW])
    forecasts = itertools.product([ENERGY], MODELS, forecasters.METHODS)
    paths = itertools.product(PATH_TASKS, ["small"], forecasters.METHODS)
    with_inputs = itertools.product(DATED_TASKS, [conditional.MODEL], conditional.METHODS, SPLITS)
    logged_tasks = [task for task in DATED_TASKS if task != UNCOMPRESSED]
    from_logs = itertools.product(logged_tasks, [logs.MODEL], logs.METHODS, SPLITS)
    cells = itertools.chain(flexible, trade, small, forecasts, paths, with_inputs, from_logs)
    return list(dict.fromkeys(Cell(*fields) for fields in cells))


def run_and_save(cell: Cell, folder: Path, seeds: int, step_share: float, resume: bool) -> list[Row]:
    """A cell's runs. With `resume`, those that `folder` already holds are not made again."""
    file = folder / f"{'_'.join(cell)}_{seeds}_{step_share:g}.json"
    if not (resume and file.is_file()):
        torch.set_num_threads(1)
        runs = _part_of(cell).run_cell(cell, seeds, step_share)
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(runs, indent=1))
    return json.loads(file.read_text())


def _part_of(cell: Cell) -> ModuleType:
    """The module that runs a cell."""
    if cell.task in FORECAST_TASKS:
        return forecasters
    return {conditional.MODEL: conditional, logs.MODEL: logs}.get(cell.model, samplers)
