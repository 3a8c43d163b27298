"""Tune, train and score every method on every task. It takes about 50 minutes on two cores."""

import functools
import itertools
import multiprocessing
import statistics
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from experiments.report import Row, command_line, write_table
from experiments.study.methods import methods
from experiments.study.trial import MODELS, TASKS, Cell, run_cell


def summary(runs: Sequence[Row]) -> Row:
    """One cell's mean and standard deviation over the seeds."""
    row = {name: runs[0][name] for name in (*Cell._fields, "setting")}
    for name in filter(runs[0].__contains__, ("distance", "regret")):
        values = [run[name] for run in runs]
        row[name] = f"{statistics.mean(values):.3g} ± {statistics.stdev(values) if len(values) > 1 else 0:.2g}"
    return row | {"seconds": statistics.median(run["seconds"] for run in runs)}


def main() -> None:
    """The command."""
    parser = command_line("study", __doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--methods", nargs="+", choices=sorted({*methods(True), *methods(False)}))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--step-share", type=float, default=1.0, help="below 1, a quick check of the set-up")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    options = parser.parse_args()
    run = functools.partial(run_cell, seeds=options.seeds, step_share=options.step_share)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for task in options.tasks:
            chosen = [name for name in methods(task == "energy forecaster") if name in (options.methods or [name])]
            cells = [Cell(task, *pair) for pair in itertools.product(MODELS, chosen)]
            results = list(tqdm(pool.map(run, cells), task, len(cells)))
            write_table(options.out, task.replace(" ", "_"), [summary(runs) for runs in results])
            write_table(
                options.out / "runs", task.replace(" ", "_"), [run for runs in results for run in runs], show=False
            )


if __name__ == "__main__":
    main()
