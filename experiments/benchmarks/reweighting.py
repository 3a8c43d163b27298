"""The time of `reweight` beside that of training, and its memory for many scenarios."""

import time
from collections.abc import Callable, Iterator

import torch

import torch_dfot as dfot
from experiments.benchmarks.harness import THREADS, comparison, in_new_process, peak_megabytes, race
from experiments.report import Row
from experiments.study.baselines import gaussian_copula
from experiments.study.methods import OURS, STEPS, fit
from experiments.study.training import Cell
from experiments.tasks import TASKS

_TASKS = ("battery", "energy", "bike", "grid")
_STEPS = 200
_MOST_MEGABYTES = 2000


def rows() -> Iterator[Row]:
    """Race 4,000 scenarios against 200 steps of the study's sampler, and give 40,000 a process of their own."""
    for name in _TASKS:
        ours, training = race(_reweighting(name, 4000), _training(name), budget=0)
        yield comparison(f"{name}, 4,000 scenarios", f"{_STEPS} training steps", ours, training, 1)
    for name in ("battery", "grid"):
        seconds, megabytes = in_new_process(measure, name, 40_000)
        memory = {"the process's peak (MB)": megabytes, "met": megabytes < _MOST_MEGABYTES}
        yield {"case": f"{name}, 40,000 scenarios", "ours (ms)": 1e3 * seconds, **memory}


def measure(name: str, count: int) -> tuple[float, float]:
    """The seconds of one call, and the most memory that the whole process has held."""
    torch.set_num_threads(THREADS)
    call = _reweighting(name, count)
    start = time.perf_counter()
    call()
    return time.perf_counter() - start, peak_megabytes()


def _reweighting(name: str, count: int) -> Callable[[], object]:
    task = TASKS[name]()
    history, _ = task.split()
    torch.manual_seed(0)
    scenarios = gaussian_copula(history, history.shape[1], 0.0, True)(count)
    return lambda: dfot.reweight(scenarios, history, task.oracle)


def _training(name: str) -> Callable[[], object]:
    task = TASKS[name]()
    history, _ = task.split()
    return lambda: fit(Cell(name, "flexible", OURS), {"lr": 0.01}, history, task.oracle, _STEPS / STEPS)
