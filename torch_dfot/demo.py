"""Train one sampler with three losses, and score each beside real data on held-out cost vectors.

Run `python -m torch_dfot.demo`, or add `--data energy` for real energy prices.
"""

import argparse
import copy
import sys
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import NamedTuple

import torch
from geomloss import SamplesLoss
from torch import Tensor, nn
from tqdm import trange

from torch_dfot import DFLoss, solve
from torch_dfot.datasets import GridTask, load_energy_knapsack
from torch_dfot.models import MLP
from torch_dfot.oracles import Oracle
from torch_dfot.runtime.console import spell_out_what_cannot_be_printed
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.randomness import seeded
from torch_dfot.stats import decision_mmd

__all__ = ["main"]

Loss = Callable[[Tensor, Tensor], Tensor]

# The flexible sampler of the study in docs/study.md, and its batch.
_NOISE_DIM, _HIDDEN, _BATCH = 32, [128], 256
# A sampler is scored on as many draws as in the study.
_SCORED_POINTS = 4096


class Task(NamedTuple):
    """A target to match. `item` says what one coordinate of a decision is.

    `baseline` and `rates` are the best that the study found for this task.
    """

    title: str
    item: str
    oracle: Oracle
    train: Tensor
    held_out: Tensor
    baseline: Loss
    rates: tuple[float, float, float]  # For the debiased gradient, the default one and the baseline.


class Score(NamedTuple):
    """How a sample's decisions compare with the held-out ones."""

    mmd: float
    variance: float  # Of its decisions, over that of the training data's.
    distance: float
    use: Tensor  # The mean decision.
    seconds: float


def grid_task() -> Task:
    """A synthetic law of arc costs."""
    grid = GridTask(10, 10)
    title, train, held_out = "shortest paths on a 10 by 10 grid", grid.sample(3000), grid.sample(2000)
    return Task(title, "arc", grid.oracle, train, held_out, SamplesLoss("energy"), (0.03, 0.001, 0.3))


def energy_task(path: str | None) -> Task:
    """480 shuffled days of prices to train on, and the other 309 to test."""
    data = load_energy_knapsack(path)
    train, held_out = (data.values / 100).float()[torch.randperm(len(data.values))].tensor_split([480])
    title, unit = "a knapsack over real energy prices", nn.functional.normalize
    sinkhorn = SamplesLoss(blur=0.3 * unit(train).var(0).sum().sqrt().item())

    def baseline(x: Tensor, y: Tensor) -> Tensor:
        return sinkhorn(unit(x), unit(y))  # A cost vector's length changes no decision.

    return Task(title, "half hour", data.oracle, train, held_out, baseline, (0.003, 0.0003, 0.001))


def losses(task: Task) -> dict[str, Loss]:
    """In the order of `task.rates`. The default gradient shrinks a sampler less if the loss is symmetric."""
    return {
        "DFLoss, debiased": DFLoss(task.oracle, gradient="debiased"),
        "DFLoss, auto": DFLoss(task.oracle, symmetry="sum"),
        "GeomLoss": task.baseline,
    }


def train(model: nn.Module, loss: Loss, lr: float, data: Tensor, steps: int, name: str) -> None:
    """Adam with cosine decay."""
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc=name, unit="step", leave=False, disable=None):
        optimizer.zero_grad()
        loss(model(torch.randn(_BATCH, _NOISE_DIM)), data[torch.randperm(len(data))[:_BATCH]]).backward()
        optimizer.step()
        schedule.step()


def score(sample: Tensor, task: Task, seconds: float) -> Score:
    """The distance falls with a sample's size, so it gets only as many points as the training data have."""
    made = task.oracle(sample)
    return Score(
        decision_mmd(sample, task.held_out, task.oracle).item(),
        (made.var(0).sum() / task.oracle(task.train).var(0).sum()).item(),
        solve(sample[: len(task.train)], task.held_out, task.oracle).value.item(),
        made.mean(0),
        seconds,
    )


def compare(task: Task, steps: int, seed: int) -> Iterator[tuple[str, Score]]:
    """Score the training data themselves, and then one sampler trained with each loss."""
    untrained, noise = MLP(_NOISE_DIM, task.train.shape[1], _HIDDEN), torch.randn(_SCORED_POINTS, _NOISE_DIM)
    yield "real data", score(task.train, task, 0.0)
    for (name, loss), lr in zip(losses(task).items(), task.rates, strict=True):
        loss(untrained(noise[:_BATCH]), task.train[:_BATCH])  # So that the timed steps compile no kernels.
        model, start = copy.deepcopy(untrained), time.perf_counter()
        with seeded(seed + 1, CPU):
            train(model, loss, lr, task.train, steps, name)
        yield name, score(model(noise).detach(), task, time.perf_counter() - start)


def draw(scores: dict[str, Score], task: Task, file: str) -> None:
    """For each sample, how much more often than the held-out data it chooses each item."""
    from matplotlib.figure import Figure

    figure = Figure((3 * len(scores), 3.3), layout="constrained")
    true_use = 100 * task.oracle(task.held_out).mean(0)
    axes = figure.subplots(1, len(scores), sharex=True, sharey=True)
    for number, (ax, (name, own)) in enumerate(zip(axes, scores.items(), strict=True)):
        ax.axhline(0, color="0.6", linewidth=1)
        ax.scatter(true_use, 100 * own.use - true_use, s=14, color=f"C{number - 1}" if number else "0.3")
        ax.set_title(f"{name}\ndecision MMD {own.mmd:.4f}", size="medium")
    axes[0].set_ylabel("chosen more often (points)")
    figure.supxlabel(f"share of held-out decisions that use each {task.item} (%)", size="medium")
    figure.savefig(file, dpi=110)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m torch_dfot.demo", description=__doc__)
    parser.add_argument("--data", choices=["grid", "energy"], default="grid", help="the target (default: grid)")
    parser.add_argument("--path", help="the energy data (default: $DFOT_DATA_DIR, or else a download)")
    parser.add_argument("--steps", type=int, default=400, help="training steps for each loss (default: 400)")
    parser.add_argument("--seed", type=int, default=0, help="for the model and the draws (default: 0)")
    parser.add_argument("--figure", default="torch_dfot_demo.png", help="where the picture goes (default: %(default)s)")
    return parser


def main(arguments: list[str] | None = None) -> None:
    """The command."""
    spell_out_what_cannot_be_printed()
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.steps < 1:
        parser.error(f"--steps must be at least 1, got {options.steps}")

    with seeded(options.seed, CPU):
        try:
            task = grid_task() if options.data == "grid" else energy_task(options.path)
        except (OSError, ValueError) as error:
            sys.exit(f"error: {error}")
        print(f"Training a sampler for {task.title}, {options.steps} steps with each loss.")
        print("The first run also compiles its kernels.\n")
        print(f"{'sample from':<18}{'decision MMD':>14}{'variance':>10}{'DF distance':>13}{'seconds':>9}", flush=True)
        scores = {}
        for name, own in compare(task, options.steps, options.seed):
            print(f"{name:<18}{own.mmd:14.4f}{own.variance:10.2f}{own.distance:13.3f}{own.seconds:9.1f}", flush=True)
            scores[name] = own
    print("\nA good sampler scores as the real data do: an MMD near 0, and decisions with as much variance.")
    print("A distance below the real data's means that a sampler has too little variety.")
    if find_spec("matplotlib") is None:
        print('For a picture, run: pip install ".[plot]"')
        return
    try:
        draw(scores, task, options.figure)
        print(f"The picture is in {options.figure}.")
    except (OSError, ValueError) as error:  # The figures above are the result, so a read-only folder is no failure.
        print(f"The picture was not saved: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
