"""Train one sampler with the DF loss and with GeomLoss, and compare them on held-out data.

Run `python -m torch_dfot.demo`, or add `--data energy` for real energy prices.
"""

import argparse
import copy
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from tqdm import trange

from torch_dfot import DFLoss, solve
from torch_dfot.datasets import GridTask, load_energy_knapsack
from torch_dfot.models import MLP
from torch_dfot.oracles import Oracle
from torch_dfot.randomness import seeded

__all__ = ["main"]

_CPU = torch.device("cpu")
_NOISE_DIM, _EVALUATION_POINTS = 2, 4096


@dataclass(frozen=True)
class Task:
    """A target to match, and how long to train for it."""

    title: str
    oracle: Oracle
    draw: Callable[[], Tensor]
    held_out: Tensor
    steps: int
    lr: float


def grid_task() -> Task:
    """A synthetic law of arc costs."""
    grid = GridTask()
    title = "shortest paths on a 5×5 grid"
    return Task(title, grid.oracle, lambda: grid.sample(256), grid.sample(_EVALUATION_POINTS), 500, 1e-2)


def energy_task(path: str | None) -> Task:
    """550 shuffled days of prices to train on, and the rest to test."""
    data = load_energy_knapsack(path)
    train, test = (data.values / 100).float()[torch.randperm(len(data.values))].tensor_split([550])
    title = "a knapsack over real energy prices"
    return Task(title, data.oracle, lambda: train[torch.randperm(len(train))[:128]], test, 400, 3e-2)


def train(model: nn.Module, loss: nn.Module, task: Task, steps: int, name: str) -> None:
    """Adam with cosine decay."""
    optimizer = torch.optim.Adam(model.parameters(), task.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc=name, unit="step", leave=False):
        y = task.draw()
        optimizer.zero_grad()
        loss(model(torch.randn(len(y), _NOISE_DIM)), y).backward()
        optimizer.step()
        schedule.step()


def compare(task: Task, steps: int, seed: int) -> dict[str, tuple[float, float, float]]:
    """For each loss: the held-out optimistic distance before and after, and the seconds of training."""
    from geomloss import SamplesLoss

    untrained, noise = MLP(_NOISE_DIM, task.held_out.shape[1]), torch.randn(_EVALUATION_POINTS, _NOISE_DIM)

    def distance(model: nn.Module) -> float:
        return solve(model(noise), task.held_out, task.oracle).value.item()

    print("Loading the kernels; the first run compiles them.", file=sys.stderr, flush=True)
    DFLoss(task.oracle)(untrained(noise[:256]), task.held_out[:256])  # So that the timed steps do not.
    before, results = distance(untrained), {}
    for name, loss in (("DFLoss", DFLoss(task.oracle)), ("GeomLoss", SamplesLoss())):
        model, start = copy.deepcopy(untrained), time.perf_counter()
        with seeded(seed + 1, _CPU):
            train(model, loss, task, steps, name)
        results[name] = before, distance(model), time.perf_counter() - start
    return results


def main(arguments: list[str] | None = None) -> None:
    """The command."""
    parser = argparse.ArgumentParser("python -m torch_dfot.demo", description=__doc__)
    parser.add_argument("--data", choices=["grid", "energy"], default="grid", help="the target (default: grid)")
    parser.add_argument("--path", help="the energy data (default: $DFOT_DATA_DIR, or else a download)")
    parser.add_argument("--steps", type=int, help="training steps for each loss (default: 500 or 400)")
    parser.add_argument("--seed", type=int, default=0, help="for the model and the draws (default: 0)")
    options = parser.parse_args(arguments)
    if options.steps is not None and options.steps < 1:
        parser.error(f"--steps must be at least 1, got {options.steps}")

    with seeded(options.seed, _CPU):
        try:
            task = grid_task() if options.data == "grid" else energy_task(options.path)
        except (OSError, ValueError) as error:
            sys.exit(f"error: {error}")
        steps = options.steps or task.steps
        print(f"Training a rank-2 sampler for {task.title}, {steps} steps with each loss.", flush=True)
        results = compare(task, steps, options.seed)
    print("\nHeld-out optimistic DF distance (lower is better)")
    print(f"{'trained with':<14}{'before':>9}{'after':>9}{'seconds':>9}")
    for name, (before, after, seconds) in results.items():
        print(f"{name:<14}{before:9.4f}{after:9.4f}{seconds:9.1f}")


if __name__ == "__main__":
    main()
