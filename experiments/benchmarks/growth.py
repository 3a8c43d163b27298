"""Time and peak memory of a training step and of the other tools, at a usual size and at ten times that."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

import torch_dfot as dfot
from experiments.benchmarks.harness import (
    THREADS,
    in_new_process,
    knapsack_workload,
    peak_megabytes,
    reset_peak,
    vertex_workload,
)
from experiments.report import Row


def _statistic(function: Callable[..., object], distinct: bool, n: int, folder: Path) -> Callable[[], object]:
    return functools.partial(function, *(knapsack_workload if distinct else vertex_workload)(n))


def _step(n: int, folder: Path) -> Callable[[], object]:
    x, y, oracle = knapsack_workload(n)
    loss = dfot.DFLoss(oracle, minibatch=64)
    return lambda: loss(x.requires_grad_(), y).backward()


def _scenarios(n: int, folder: Path) -> Callable[[], object]:
    _, y, oracle = knapsack_workload(n)
    return functools.partial(dfot.reduce_scenarios, y, oracle, 8)


def _reading(n: int, folder: Path) -> Callable[[], object]:
    random = np.random.default_rng(0)
    file = folder / f"{n}.csv"
    with file.open("w") as text:
        print(*(f"hour {hour}" for hour in range(24)), sep=",", file=text)
        for _ in range(n // 100):  # In parts, so that writing does not set the peak.
            np.savetxt(text, random.lognormal(4, 1, (100, 24)), "%.2f", ",")
    return functools.partial(dfot.tables.read_table, file)


# For each case, how to build its call, and its usual size.
_CASES: dict[str, tuple[Callable[[int, Path], Callable[[], object]], int]] = {
    "a DFLoss step, minibatch=64, all distinct": (_step, 4096),
    "decision_mmd, K = 16": (functools.partial(_statistic, dfot.stats.decision_mmd, False), 100_000),
    "decision_mmd, all distinct": (functools.partial(_statistic, dfot.stats.decision_mmd, True), 2000),
    "compare, K = 16": (functools.partial(_statistic, dfot.stats.compare, False), 10_000),
    "compare, all distinct": (functools.partial(_statistic, dfot.stats.compare, True), 700),
    "reduce_scenarios, k = 8, all distinct": (_scenarios, 20_000),
    "read_table, a CSV file of 24 columns": (_reading, 50_000),
}


def rows() -> Iterator[Row]:
    """Each size runs in a process of its own."""
    for case, (_, n) in _CASES.items():
        (seconds, megabytes), (more_seconds, more_megabytes) = (
            in_new_process(measure, case, own) for own in (n, 10 * n)
        )
        tenfold = {"seconds at 10×": more_seconds, "MB at 10×": more_megabytes}
        yield {"case": case, "rows": n, "seconds": seconds, "MB": megabytes, **tenfold}


def measure(case: str, n: int) -> tuple[float, float]:
    """The time of a call, and how far it raises the process's peak memory, after a small one has loaded the code."""
    torch.set_num_threads(THREADS)
    build, usual = _CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        build(min(usual, 4000), Path(folder))()
        call = build(n, Path(folder))
        before = reset_peak()
        start = time.perf_counter()
        call()
        return time.perf_counter() - start, peak_megabytes() - before
