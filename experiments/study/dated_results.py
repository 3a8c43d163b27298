"""The overviews of the samplers with inputs, and of those that learn from a log."""

import itertools
import math
import statistics
from collections.abc import Sequence

from experiments.report import Row
from experiments.study import conditional, logs
from experiments.study.training import STANDARD_ERRORS, Cell, Runs, mean_of
from experiments.tasks.dated import DATED_TASKS, SPLITS

_SCORES = ("decisions", "costs", "mean regret")


def scenario_rows(runs: Runs) -> list[Row]:
    """For each complete task and split, the plain energy score's figures, and each other method's change in percent.

    The CVaR can be near zero, so it is given as it is.
    """
    rows: list[Row] = []
    for task, split, by_method in _complete(runs, conditional.MODEL, conditional.METHODS):
        plain = by_method[conditional.PLAIN]
        for method, own in by_method.items():
            row: dict[str, str | float] = {"task": task, "split": split, "method": method}
            for score in _SCORES:
                change = 100 * (mean_of(own, score) / mean_of(plain, score) - 1)
                row[score] = mean_of(own, score) if own is plain else f"{change:+.1f}{star(own, plain, score)}"
            rows.append(row | {"CVaR": f"{mean_of(own, 'CVaR'):.1f}{star(own, plain, 'CVaR')}"})
    return rows


def star(runs: Sequence[Row], reference: Sequence[Row], score: str) -> str:
    """A mark for a difference that is beyond noise. The runs of one seed share their days, so they count as pairs."""
    differences = [own[score] - other[score] for own, other in zip(runs, reference, strict=True)]
    error = statistics.stdev(differences) / math.sqrt(len(differences)) if len(differences) > 1 else math.inf
    return "*" if abs(statistics.mean(differences)) > STANDARD_ERRORS * error else ""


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
