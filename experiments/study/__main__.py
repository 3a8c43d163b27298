"""Tune, train and score every method on every task. It takes three to four hours on two cores."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from experiments.report import command_line
from experiments.study.cells import all_cells, run_and_save
from experiments.study.results import write_results


def main() -> None:
    """The command."""
    cells = all_cells()
    parser = command_line("study", __doc__)
    parser.add_argument("--tasks", nargs="+", choices=sorted({cell.task for cell in cells}))
    parser.add_argument("--models", nargs="+", choices=sorted({cell.model for cell in cells}))
    parser.add_argument("--methods", nargs="+", choices=sorted({cell.method for cell in cells}))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--step-share", type=float, default=1.0, help="below 1, a quick check of the set-up")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--resume", action="store_true", help="keep the runs that the folder already holds")
    options = parser.parse_args()
    for field, chosen in (("task", options.tasks), ("model", options.models), ("method", options.methods)):
        cells = [cell for cell in cells if chosen is None or getattr(cell, field) in chosen]

    settings = {"seeds": options.seeds, "step_share": options.step_share, "resume": options.resume}
    run = functools.partial(run_and_save, folder=options.out / "runs", **settings)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        runs = dict(zip(cells, tqdm(pool.map(run, cells), total=len(cells), unit="cell"), strict=True))
    write_results(options.out, runs)


if __name__ == "__main__":
    main()
