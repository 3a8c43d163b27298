"""Tune, train and score a sampler of cost vectors."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

import torch_dfot as dfot
from experiments.report import Row
from experiments.study.methods import DECISIONS_ONLY, FIRST_RATES, FIRST_WEIGHTS, REAL, fit, settings
from experiments.study.scores import noise_over_splits, scores
from experiments.study.training import TUNING_SEED, Cell, Setting, neighbour, tune
from experiments.study.weights import GENERATORS, weighted_scores
from experiments.tasks import TASKS

_SCORED_POINTS = 4096


def run_cell(cell: Cell, seeds: int, step_share: float) -> list[Row]:
    """Choose a setting by its fit to the training rows; then train from each seed, and score on the test rows."""
    task = TASKS[cell.task]()
    rows, test = task.split()

    def draws(setting: Setting, seed: int) -> tuple[Tensor, float]:
        torch.manual_seed(seed)
        sampler, seconds = fit(cell, setting, rows, task.oracle, step_share)
        return sampler(_SCORED_POINTS), seconds

    def misfit(setting: Setting) -> float:
        sample, _ = draws(setting, TUNING_SEED)
        if not sample.isfinite().all():  # The learning rate was too high.
            return torch.inf
        decisions = dfot.stats.decision_mmd(sample, rows, task.oracle).item()
        return decisions if cell.method in DECISIONS_ONLY else decisions + dfot.stats.cost_mmd(sample, rows).item()

    best = tune(
        misfit,
        settings(cell, signed=bool(rows.min() < 0)),
        functools.partial(_next_beyond, "weight", FIRST_WEIGHTS),
        functools.partial(_next_beyond, "lr", FIRST_RATES[cell.model]),
    )
    noise = noise_over_splits(task) if cell.method == REAL else {}
    runs = []
    for seed in range(seeds):
        sample, seconds = draws(best, seed)
        found = scores(sample, rows, test, task.oracle, seed)
        if cell.method in GENERATORS and cell.model == "flexible":
            found |= weighted_scores(sample, rows, test, task.oracle)
        runs.append(cell.row(best, seed, found | noise | {"seconds": seconds}))
    return runs


def _next_beyond(option: str, first_values: Sequence[float], best: Setting) -> Setting | None:
    """If the best value of an option is the least or the greatest so far, the next one beyond it."""
    middle = first_values[1]
    value = best.get(option, middle)
    return None if value == middle else neighbour(option, 1 if value > middle else -1, best)
