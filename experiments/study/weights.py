"""What weights do for the scenarios of a decision-blind generator."""

import warnings

import torch
from torch import Tensor

import torch_dfot as dfot
from experiments.report import Row
from experiments.study.methods import COPULA, FLOW, REAL, RESAMPLED
from experiments.study.training import Cell, Runs, mean_of
from experiments.tasks import HELD_OUT_TASKS, TASKS
from torch_dfot.oracles import Oracle

GENERATORS = (COPULA, FLOW)
# The `realism` of each kind of weights. Those from the costs alone never see the decision problem.
KINDS = {"weights": 0.5, "cost weights": 1.0}


def weighted_scores(sample: Tensor, train: Tensor, test: Tensor, oracle: Oracle) -> dict[str, float]:
    """The scores of a sample under each kind of weights, which are fitted to the training rows."""
    x, train, test = sample.double(), train.double(), test.double()
    made = oracle(x)
    found: dict[str, float] = {}
    for kind, realism in KINDS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dfot.stats.ReliabilityWarning)
            weights = dfot.reweight(x, train, oracle, realism=realism)
        scores = {
            "decision MMD": energy_distance(made, weights, oracle(test)),
            "cost MMD": energy_distance(x, weights, test) / torch.pdist(test).mean(),
            "worth": weights @ (x * made).sum(1) / (train * oracle(train)).sum(1).mean(),
            "effective share": 1 / (weights @ weights) / len(x),
            "warnings": len(caught),
        }
        found |= {f"{score}, {kind}": float(value) for score, value in scores.items()}
    return found


def energy_distance(points: Tensor, weights: Tensor, sample: Tensor) -> Tensor:
    """From a discrete distribution to that of a sample. Dropping a point's pair with itself would flatter the fit."""
    between = weights @ torch.cdist(points, sample).mean(1)
    return 2 * between - weights @ torch.cdist(points, points) @ weights - torch.pdist(sample).mean()


def weight_rows(runs: Runs) -> list[Row]:
    """A row for each task and generator. A cell is the two MMDs, less real data's and times 1,000, and the worth."""

    def cell(task: str, method: str, suffix: str = "") -> str:
        own = runs[Cell(task, "flexible", method)]
        real = runs[Cell(task, "flexible", REAL)]
        mmds = [1000 * (mean_of(own, name + suffix) - mean_of(real, name)) for name in ("decision MMD", "cost MMD")]
        return f"{mmds[0]:.1f} / {mmds[1]:.1f} / {mean_of(own, 'worth' + suffix):.3f}"

    return [
        {
            "task": task,
            "held out": task in HELD_OUT_TASKS,
            "generator": generator,
            "as it is": cell(task, generator),
            **{kind: cell(task, generator, f", {kind}") for kind in KINDS},
            "resampled": cell(task, RESAMPLED),
            "effective share": mean_of(runs[Cell(task, "flexible", generator)], "effective share, weights"),
            "warnings a run": mean_of(runs[Cell(task, "flexible", generator)], "warnings, weights"),
        }
        for generator in GENERATORS
        for task in TASKS
        if all(Cell(task, "flexible", method) in runs for method in (REAL, RESAMPLED, generator))
    ]
