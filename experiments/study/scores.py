"""How like the test data a sample is, in its decisions."""

import numpy as np
import torch
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from torch import Tensor

import torch_dfot as dfot
from experiments.tasks.task import Task
from torch_dfot.oracles import Oracle

_LARGEST_CLASS = 1000  # Rows a side for the classifier. Its AUC then has a standard error near 0.013.
_SPLITS = 50  # Enough to know a standard deviation to a tenth.


def scores(sample: Tensor, train: Tensor, test: Tensor, oracle: Oracle, seed: int) -> dict[str, float]:
    """For rows in random order. The distance falls with a sample's size, so it gets as many as `train` has."""
    made, size = oracle(sample), min(len(test), _LARGEST_CLASS)
    return {
        "MMD": dfot.stats.decision_mmd(sample, test, oracle).item(),
        "AUC": classifier_auc(made[:size], oracle(test[:size]), seed),
        "variance": (made.var(0).sum() / oracle(train).var(0).sum()).item(),
        "distance": dfot.solve(sample[: len(train)], test, oracle).value.item(),
    }


def mmd_noise(task: Task) -> float:
    """The standard deviation, over random splits, of the MMD between a task's training rows and its test rows."""
    return torch.stack([dfot.stats.decision_mmd(*task.split(s), task.oracle) for s in range(_SPLITS)]).std().item()


def classifier_auc(first: Tensor, second: Tensor, seed: int) -> float:
    """How well extra trees tell two sets of decisions apart, by five-fold cross-validation; 0.5 is not at all."""
    labels = np.repeat([0, 1], [len(first), len(second)])
    trees, folds = ExtraTreesClassifier(200, random_state=seed), StratifiedKFold(5, shuffle=True, random_state=seed)
    return float(cross_val_score(trees, torch.cat([first, second]).numpy(), labels, cv=folds, scoring="roc_auc").mean())
