"""Turn the study's runs into its tables, and the plot of the trade between decisions and costs."""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from experiments.report import Row, new_figure, write_figure, write_table
from experiments.study.cells import TRADE_TASKS
from experiments.study.dated_results import log_rows, scenario_rows
from experiments.study.methods import BLIND, BY_REALISM, FLOW, METHODS, OURS, REAL, RESAMPLED
from experiments.study.training import MODELS, STANDARD_ERRORS, Cell, Runs, mean_of
from experiments.study.weights import weight_rows
from experiments.tasks import HELD_OUT_TASKS, TASKS

_MMDS = ("decision MMD", "cost MMD")
_DIGITS = dict.fromkeys(("MMD", *_MMDS), ".4f") | dict.fromkeys(("worth", "objective error", "AUC"), ".3f")
_DIGITS |= {"variance": ".2f", "distance": ".3g", "regret": ".2%", "changed MMD": ".4f"}
_DIGITS |= dict.fromkeys(("decisions", "costs", "mean regret", "CVaR"), ".4g")


def write_results(folder: Path, runs: Runs) -> None:
    """Write a table for each task in full, and whichever overviews these runs are enough for."""
    for task in dict.fromkeys(cell.task for cell in runs):
        write_table(folder, task, [summary(own) for cell, own in runs.items() if cell.task == task], show=False)
    complete = [task for task in TASKS if all(Cell(task, "flexible", method) in runs for method in METHODS)]
    if complete:
        write_table(folder, "verdicts", [verdict(runs, task) for task in complete])
    if all(Cell(task, model, name) in runs for task in TRADE_TASKS for model in MODELS for name in BY_REALISM.values()):
        write_figure(folder, "trade", trade_figure(runs))
    for name, rows in (("weights", weight_rows(runs)), ("inputs", scenario_rows(runs)), ("logs", log_rows(runs))):
        if rows:
            write_table(folder, name, rows)
    print(f"The tables are in {folder}.")


def summary(runs: Sequence[Row]) -> Row:
    """One cell's scores: the mean, and the standard deviation where there are several seeds."""
    first = runs[0]
    row = {name: first[name] for name in (*Cell._fields, "setting")}
    for name in filter(_DIGITS.__contains__, first):
        values = [run[name] for run in runs if name in run]
        row[name] = f"{statistics.mean(values):{_DIGITS[name]}}"
        if len(values) > 1:
            row[name] += f" ± {statistics.stdev(values):{_DIGITS[name]}}"
    row["seconds"] = statistics.median(run["seconds"] for run in runs)
    return row | {name: first[name] for name in first if name.endswith("noise")}


def verdict(runs: Runs, task: str) -> Row:
    """How the flexible sampler with realism stands on one task. MMDs are the excess over real data's, times 1,000."""

    def of(method: str) -> Sequence[Row]:
        return runs[Cell(task, "flexible", method)]

    def excess(method: str, score: str = "decision MMD") -> float:
        return 1000 * (mean_of(of(method), score) - mean_of(of(REAL), score))

    def against(method: str) -> str:
        if is_better(of(OURS), of(method), "decision MMD"):
            return "win"
        return "loss" if is_better(of(method), of(OURS), "decision MMD") else "tie"

    best_blind = min(BLIND, key=excess)
    best_but_flow = min((method for method in BLIND if method != FLOW), key=excess)
    baselines = [method for method in METHODS if method not in (REAL, RESAMPLED, OURS)]
    better = [method for method in baselines if all(is_better(of(method), of(OURS), score) for score in _MMDS)]
    return {
        "task": task,
        "held out": task in HELD_OUT_TASKS,
        "decisions": excess(OURS),
        "costs": excess(OURS, "cost MMD"),
        "worth": mean_of(of(OURS), "worth"),
        "best blind": best_blind,
        "its decisions": excess(best_blind),
        "its costs": excess(best_blind, "cost MMD"),
        "our decisions against it": against(best_blind),
        "best blind but the flow": excess(best_but_flow),
        "better on both": "; ".join(better) or "none",
    }


def is_better(first: Sequence[Row], second: Sequence[Row], score: str) -> bool:
    """Whether the first runs have a lower mean score than the second, beyond the noise of the seeds."""
    if min(len(first), len(second)) < 2:
        return False
    variance = sum(statistics.variance(run[score] for run in runs) / len(runs) for runs in (first, second))
    return mean_of(second, score) - mean_of(first, score) > STANDARD_ERRORS * math.sqrt(variance)


def trade_figure(runs: Runs) -> Figure:
    """The two MMDs as `realism` goes from 0 to 1, with a panel for each task and a curve for each model."""
    figure, axes = new_figure(len(TRADE_TASKS), sharey=True, sharex=True)
    for ax, task in zip(axes, TRADE_TASKS, strict=True):
        for model, color in zip(MODELS, ("C0", "#d9730d"), strict=True):
            cells = [runs[Cell(task, model, method)] for method in BY_REALISM.values()]
            for score, style in zip(_MMDS, ("o-", "s--"), strict=True):
                means = [1000 * mean_of(own, score) for own in cells]
                ax.plot(list(BY_REALISM), means, style, color=color, markersize=4, label=f"{model}: {score}")
        ax.set_yscale("symlog", linthresh=10, linscale=0.7)
        ax.set_ylim(0, 1000)  # Without realism, the costs can be off by any amount.
        ax.grid(color="0.92")
        ax.set(title=f"{task} ({'held out' if task in HELD_OUT_TASKS else 'used for tuning'})", xlabel="realism")
    axes[0].set_ylabel("MMD to the test days × 1,000")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure
