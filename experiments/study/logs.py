"""Tune, train and score a sampler that sees a log of decisions and no cost, on the logged problem and a changed one."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_dfot as dfot
from experiments.report import Row
from experiments.study.training import TUNING_SEED, Cell, Loss, Setting, train, tune_on_ladder
from experiments.tasks.dated import DATED_TASKS, Days
from torch_dfot.models import MLP
from torch_dfot.oracles import Oracle

MODEL = "log"
REAL, LOG, OURS, MEAN = METHODS = ["real costs", "the log itself", "debiased", "mean decision"]

_RATES = (0.003, 0.01, 0.03)
_NOISE_DIM = 32
_HIDDEN = [128]
_BATCH = 256
_STEPS = 400
_SCORED_POINTS = 4096


def run_cell(cell: Cell, seeds: int, step_share: float) -> list[Row]:
    """Choose a setting by its fit to the log; then train from each seed, and score on the test days."""
    task = DATED_TASKS[cell.task]()

    def costs_from(training: Days, setting: Setting, seed: int) -> tuple[Tensor, float]:
        if cell.method in (REAL, LOG):
            return training.costs, 0.0
        torch.manual_seed(seed)
        sampler, seconds = fit(cell.method, setting, task.oracle(training.costs), task.oracle, step_share)
        return sampler(_SCORED_POINTS).detach(), seconds

    def misfit(setting: Setting) -> float:
        training, _, _ = task.split(cell.split)
        costs, _ = costs_from(training, setting, TUNING_SEED)
        return dfot.stats.decision_mmd(costs, dfot.Decisions(task.oracle(training.costs)), task.oracle).item()

    best = tune_on_ladder(misfit, settings(cell.method), ["lr"])
    runs = []
    for seed in range(seeds):
        training, _, test = task.split(cell.split, seed)
        costs, seconds = costs_from(training, best, seed)
        logged = dfot.stats.decision_mmd(costs, test.costs, task.oracle)
        # The log cannot adapt to the change. Its decisions may then be infeasible, which only two logs may be.
        made = (task.oracle if cell.method == LOG else task.changed_oracle)(costs)
        wanted = task.changed_oracle(test.costs)
        changed = dfot.stats.decision_mmd(dfot.Decisions(made), dfot.Decisions(wanted), task.changed_oracle)
        found = {"decision MMD": logged.item(), "changed MMD": changed.item(), "seconds": seconds}
        runs.append(cell.row(best, seed, found))
    return runs


def settings(method: str) -> list[Setting]:
    """The baseline may use our network, or the usual model of a Fenchel–Young loss: one cost vector plus noise."""
    if method in (REAL, LOG):
        return [{}]
    kinds = ["network"] if method == OURS else ["network", "perturbed vector"]
    return [{"lr": lr, "sampler": kind} for lr, kind in itertools.product(_RATES, kinds)]


def fit(
    method: str, setting: Setting, log: Tensor, oracle: Oracle, step_share: float
) -> tuple[Callable[[int], Tensor], float]:
    """The method's sampler of costs, and the seconds of training."""
    dim = log.shape[1]
    is_network = setting["sampler"] == "network"
    model = MLP(_NOISE_DIM, dim, _HIDDEN) if is_network else _Shift(dim)

    def sampler(count: int) -> Tensor:
        return model(torch.randn(count, _NOISE_DIM if is_network else dim))

    loss = _debiased(oracle) if method == OURS else _mean_decision(oracle)

    def objective() -> Tensor:
        return loss(sampler(_BATCH), log[torch.randperm(len(log))[:_BATCH]])

    return sampler, train(model, objective, setting["lr"], math.ceil(_STEPS * step_share))


class _Shift(nn.Module):
    """Adds one learnt vector to its noise."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(dim))

    def forward(self, noise: Tensor) -> Tensor:
        return self.mean + noise


def _debiased(oracle: Oracle) -> Loss:
    loss = dfot.DFLoss(oracle, gradient="debiased")
    return lambda costs, log: loss(costs, dfot.Decisions(log))


def _mean_decision(oracle: Oracle) -> Loss:
    """Move every cost vector by the gap between the log's mean decision and the model's."""
    return lambda costs, log: costs.mean(0) @ oracle.as_costs(log.mean(0) - oracle(costs).mean(0))
