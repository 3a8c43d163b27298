"""Tune, train and score every method on every task. It takes about an hour on two cores."""

import functools
import itertools
import multiprocessing
import statistics
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from experiments.report import Row, command_line, write_table
from experiments.study import forecasters, samplers
from experiments.study.cells import run_and_save
from experiments.study.training import MODELS, Cell
from experiments.tasks import TASKS

_DIGITS = {"MMD": ".4f", "AUC": ".3f", "variance": ".2f", "distance": ".3g", "regret": ".2%"}


def summary(runs: Sequence[Row]) -> Row:
    """One cell's mean and standard deviation over the seeds."""
    row = {name: runs[0][name] for name in (*Cell._fields, "setting")}
    for name in filter(_DIGITS.__contains__, runs[0]):
        values, digits = [run[name] for run in runs], _DIGITS[name]
        row[name] = f"{statistics.mean(values):{digits}} ± {statistics.stdev(values) if values[1:] else 0:{digits}}"
    return row | {
        name: statistics.median(run[name] for run in runs) for name in ("seconds", "noise") if name in runs[0]
    }


def main() -> None:
    """The command."""
    parser, tasks = command_line("study", __doc__), [*TASKS, forecasters.TASK]
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--methods", nargs="+", choices=sorted({*samplers.METHODS, *forecasters.METHODS}))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--step-share", type=float, default=1.0, help="below 1, a quick check of the set-up")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--resume", action="store_true", help="keep the runs that the folder already holds")
    options = parser.parse_args()
    settings = {"seeds": options.seeds, "step_share": options.step_share, "resume": options.resume}
    run = functools.partial(run_and_save, folder=options.out / "runs", **settings)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for task in options.tasks:
            methods = (forecasters if task == forecasters.TASK else samplers).METHODS
            chosen = [name for name in methods if name in (options.methods or methods)]
            cells = [Cell(task, *pair) for pair in itertools.product(MODELS, chosen)]
            if cells:
                write_table(options.out, task, list(map(summary, tqdm(pool.map(run, cells), task, len(cells)))))


if __name__ == "__main__":
    main()
