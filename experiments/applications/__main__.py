"""Compare each use of the distance with its decision-blind twin, on held-out real data."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from experiments.applications.conformal import anomalies, bounds
from experiments.applications.kernels import kernel_regression
from experiments.applications.menus import menus, with_gain
from experiments.applications.risk import risk
from experiments.applications.samples import barycentres, clusters
from experiments.report import Row, command_line, write_table
from experiments.tasks import TASKS

_TABLES = {
    table.__name__: table for table in (menus, barycentres, clusters, anomalies, bounds, kernel_regression, risk)
}
_TASKS = ("energy", "battery", "bike")
_RISK_TASKS = ("battery", "bike", "germany", "sweden", "italy")


def main() -> None:
    """The command."""
    parser = command_line("applications", __doc__)
    parser.add_argument("--splits", type=int, default=5, help="how many random splits to average over")
    parser.add_argument("--only", nargs="+", choices=_TABLES, default=list(_TABLES), help="the tables to make")
    options = parser.parse_args()
    load = functools.cache(lambda data: TASKS[data]())
    for name in options.only:
        tasks = {data: load(data) for data in (_RISK_TASKS if name == "risk" else _TASKS)}
        runs = tqdm(list(itertools.product(tasks, range(options.splits))), name)
        rows = [{"data": data, **row, "split": seed} for data, seed in runs for row in _TABLES[name](tasks[data], seed)]
        write_table(options.out, f"{name}_by_split", rows, show=False)
        write_table(options.out, name, [with_gain(row) for row in means(rows)] if name == "menus" else means(rows))


def means(rows: Sequence[Row]) -> list[Row]:
    """The figures' means over the splits, for the rows that agree in all else."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        labels = tuple((key, value) for key, value in row.items() if key != "split" and not isinstance(value, float))
        groups.setdefault(labels, []).append(row)
    return [
        {
            key: float(np.mean([row[key] for row in group])) if isinstance(value, float) else value
            for key, value in group[0].items()
            if key != "split"
        }
        for group in groups.values()
    ]


if __name__ == "__main__":
    main()
