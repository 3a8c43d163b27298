"""What the ways to spare a slow oracle gain: the cache and `solve_share`."""

import itertools
import statistics
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torch_dfot as dfot
from experiments.benchmarks.harness import Timing, comparison, program
from experiments.report import Row
from torch_dfot import oracles
from torch_dfot.datasets import load_energy_knapsack
from torch_dfot.models import MLP
from torch_dfot.stats import decision_mmd

# The study's flexible sampler, and its training.
_NOISE_DIM = 32
_HIDDEN = [128]
_BATCH = 256
_STEPS = 400

_WARM_UP_STEPS = 50  # They fill the cache, and are not timed.
_SEEDS = 3
_TUNING_SEED = 1000
_RATES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3)


class _Training:
    """A new sampler that learns `rows` with Adam and cosine decay."""

    def __init__(self, loss: nn.Module, rows: Tensor, lr: float, seed: int) -> None:
        torch.manual_seed(seed)
        self._loss = loss
        self._rows = rows
        self._model = MLP(_NOISE_DIM, rows.shape[1], _HIDDEN)
        self._optimizer = torch.optim.Adam(self._model.parameters(), lr)
        self._schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self._optimizer, _STEPS)

    def draw(self, count: int) -> Tensor:
        return self._model(torch.randn(count, _NOISE_DIM))

    def step(self) -> float:
        """Take one step, and return its seconds."""
        start = time.perf_counter()
        simulated = self.draw(_BATCH)
        real = self._rows[torch.randperm(len(self._rows))[:_BATCH]]
        self._optimizer.zero_grad()
        self._loss(simulated, real).backward()
        self._optimizer.step()
        self._schedule.step()
        return time.perf_counter() - start


class _CountingSolver:
    """Calls an oracle, and adds up its solves and their time."""

    def __init__(self, oracle: oracles.Oracle) -> None:
        self._oracle = oracle
        self.solves = 0
        self.seconds = 0.0

    def __call__(self, values: Tensor) -> Tensor:
        start = time.perf_counter()
        decisions = self._oracle(values)
        self.solves += len(values)
        self.seconds += time.perf_counter() - start
        return decisions


def steps() -> Iterator[Row]:
    """Time whole training steps on the battery's linear program, against those of the default loss, in turns."""
    rows = torch.randn(2048, 24, generator=torch.Generator().manual_seed(0))

    def battery() -> oracles.Oracle:
        return oracles.LinearProgram(**program("battery"))

    losses = {
        "default": dfot.DFLoss(battery()),
        "realism=0": dfot.DFLoss(battery(), realism=0),
        "cached": dfot.DFLoss(oracles.Cached(battery())),
        "solve_share=0.05": dfot.DFLoss(battery(), solve_share=0.05),
    }
    trainings = {name: _Training(loss, rows, lr=0.01, seed=0) for name, loss in losses.items()}
    seconds: dict[str, list[float]] = {name: [] for name in losses}
    for _, name in itertools.product(range(3 * _WARM_UP_STEPS), trainings):
        seconds[name].append(trainings[name].step())

    timings = {name: Timing(statistics.median(times[_WARM_UP_STEPS:]), None) for name, times in seconds.items()}
    default = timings.pop("default")
    for name, timing in timings.items():
        yield comparison(name, "the default loss", timing, default, 0)


def shares() -> Iterator[Row]:
    """Score samplers for the energy knapsack, each at the learning rate that fits its training days best.

    The knapsack is slow as a MIP, so only the default loss with `solve_share` waits for HiGHS. For the others
    `Knapsack`, which gives the same optima, stands in, and its calls are counted.
    """
    knapsack, train, test = _energy_task()
    limit = knapsack.weights[None], knapsack.capacity[None]
    mip = oracles.LinearProgram(*limit, bounds=(0, 1), integrality=1, sense="max", progress=False)

    def score(solver: _CountingSolver, options: dict[str, Any], lr: float, seed: int, days: Tensor) -> float:
        loss = dfot.DFLoss(oracles.Function(solver, "max"), **options)
        training = _Training(loss, train / train.mean(), lr, seed)
        for _ in range(_STEPS):
            training.step()
        return decision_mmd(training.draw(4096), days, knapsack).item()

    yield {"sampler": "the training days", "MMD": decision_mmd(train, test, knapsack).item()}
    cases: list[tuple[str, dict[str, Any], oracles.Oracle]] = [
        ("default", {}, knapsack),
        ("default, solve_share=0.05", {"solve_share": 0.05}, mip),
        ("debiased", {"gradient": "debiased"}, knapsack),
        ("debiased, solve_share=0.05", {"gradient": "debiased", "solve_share": 0.05}, knapsack),
    ]
    for name, options, oracle in cases:
        fits = {lr: score(_CountingSolver(knapsack), options, lr, _TUNING_SEED, train) for lr in _RATES}
        best_rate = min(fits, key=fits.__getitem__)

        solver = _CountingSolver(oracle)
        scores = [score(solver, options, best_rate, seed, test) for seed in range(_SEEDS)]
        row = {"sampler": name, "MMD": statistics.mean(scores), "least": min(scores), "most": max(scores)}
        row |= {"lr": best_rate, "solves": solver.solves // _SEEDS}
        if oracle is mip:
            row["ms a solve"] = 1e3 * solver.seconds / solver.solves
        yield row


def _energy_task() -> tuple[oracles.Knapsack, Tensor, Tensor]:
    """Return the energy knapsack, 480 training days and the rest. Uneven weights make it a slow MIP."""
    data = load_energy_knapsack()
    random = np.random.default_rng(0)
    weights = data.oracle.weights.numpy() * random.uniform(0.9, 1.1, 48)
    knapsack = oracles.Knapsack(weights, data.oracle.capacity.item())
    days = data.values.float()
    order = torch.randperm(len(days), generator=torch.Generator().manual_seed(0))
    return knapsack, days[order[:480]], days[order[480:]]
