"""The overviews of the samplers with inputs, and of those that learn from a log."""

import itertools
import math
import statistics
from collections.abc import Sequence

from experiments.report import Row
from experiments.study import conditional, logs
from experiments.study.training import STANDARD_ERRORS, Cell, Runs, mean_of
from experiments.tasks.dated import DATED_TASKS, SPLITS

_SCORES = ("decisions", "costs", "mean regret", "CVaR")


def scenario_rows(runs: Runs) -> list[Row]:
    """For each complete task and split, the plain energy score's figures, and each other method's change from them."""
    rows: list[Row] = []
    for task, split, by_method in _complete(runs, conditional.MODEL, conditional.METHODS):
        plain = by_method.pop(conditional.PLAIN)
        label = {"task": task, "split": split}
        rows.append(label | {"method": conditional.PLAIN} | {score: mean_of(plain, score) for score in _SCORES})
        for method, own in by_method.items():
            rows.append(label | {"method": method} | {score: change(own, plain, score) for score in _SCORES})
    return rows


def change(runs: Sequence[Row], reference: Sequence[Row], score: str) -> str:
    """The change of a mean score in percent, with a star if it is beyond noise. Runs of one seed share their days."""
    differences = [own[score] - other[score] for own, other in zip(runs, reference, strict=True)]
    mean = statistics.mean(differences)
    error = statistics.stdev(differences) / math.sqrt(len(differences)) if len(differences) > 1 else math.inf
    star = "*" if abs(mean) > STANDARD_ERRORS * error else ""
    return f"{100 * mean / abs(mean_of(reference, score)):+.1f}{star}"


def log_rows(runs: Runs) -> list[Row]:
    """For each complete task and split, the decision MMDs × 1,000: that of real costs, and the others' excess."""
    rows: list[Row] = []
    for task, split, by_method in _complete(runs, logs.MODEL, logs.METHODS):
        row: dict[str, str | float] = {"task": task, "split": split}
        for problem, score in (("logged", "decision MMD"), ("changed", "changed MMD")):
            real = 1000 * mean_of(by_method[logs.REAL], score)
            for method, own in by_method.items():
                row[f"{problem}: {method}"] = real if method == logs.REAL else 1000 * mean_of(own, score) - real
        rows.append(row)
    return rows


def _complete(runs: Runs, model: str, methods: Sequence[str]) -> list[tuple[str, str, dict[str, Sequence[Row]]]]:
    """Each task and split on which all the methods were run, with their runs."""
    found = []
    for task, split in itertools.product(DATED_TASKS, SPLITS):
        cells = [Cell(task, model, method, split) for method in methods]
        if all(cell in runs for cell in cells):
            found.append((task, split, {cell.method: runs[cell] for cell in cells}))
    return found
