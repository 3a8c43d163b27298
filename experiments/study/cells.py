"""Run one cell of the study in a worker, and keep its runs on disk."""

import json
from pathlib import Path

import torch

from experiments.report import Row
from experiments.study import forecasters, samplers
from experiments.study.training import Cell


def run_and_save(cell: Cell, folder: Path, seeds: int, step_share: float, resume: bool) -> list[Row]:
    """A cell's runs. With `resume`, those that `folder` already holds are not made again."""
    file = folder / f"{'_'.join(cell)}_{seeds}_{step_share:g}.json"
    if not (resume and file.is_file()):
        torch.set_num_threads(1)
        runs = (forecasters if cell.task == forecasters.TASK else samplers).run_cell(cell, seeds, step_share)
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(runs, indent=1))
    return json.loads(file.read_text())
