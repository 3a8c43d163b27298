"""Train one sampler with each of three losses, and score its decisions, costs and objectives beside real data's.

Run `python -m torch_dfot.demo`, or add `--data energy` for real energy prices. It uses a GPU if there is one.
"""

import argparse
import copy
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import torch
from geomloss import SamplesLoss
from torch import Tensor, nn
from tqdm import trange

from torch_dfot import DFLoss
from torch_dfot.datasets import GridTask, load_energy_knapsack
from torch_dfot.models import MLP, Rescaled
from torch_dfot.oracles import Oracle
from torch_dfot.runtime.console import spell_out_what_cannot_be_printed
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.randomness import seeded
from torch_dfot.stats import cost_mmd, decision_mmd

__all__ = ["main"]

# These three sizes are those of the flexible sampler in docs/study.md, and of its batches.
_NOISE_DIM = 32
_HIDDEN = [128]
_BATCH = 256
# A sampler is scored on as many draws as in the study.
_SCORED_POINTS = 4096
# The picture shows this many of those draws: enough to see their variety, and few enough to follow each.
_DRAWN_CURVES = 10
# This many of the 789 days of energy prices are for training.
_ENERGY_TRAIN_DAYS = 480


class Task(NamedTuple):
    """A distribution of costs to match, with its decision problem."""

    title: str
    item: str  # The word for one coordinate of a cost vector, such as "arc".
    axis: str  # The label of the picture's axis of items.
    order: Tensor  # The order of the items along that axis, (d,).
    oracle: Oracle
    train: Tensor
    held_out: Tensor
    rates: tuple[float, float, float]  # The learning rates that did best in the study, for the losses in `compare`.


class Score(NamedTuple):
    sample: Tensor
    decision_mmd: float
    cost_mmd: float
    worth: float  # The sample's mean optimal objective, divided by that of the training data.


def grid_task() -> Task:
    grid = GridTask(10, 10)
    train = grid.sample(3000)
    return Task(
        title="shortest paths on a 10 by 10 grid",
        item="arc",
        axis="arcs, in order of their mean cost",
        order=train.mean(0).argsort(),
        oracle=grid.oracle,
        train=train,
        held_out=grid.sample(2000),
        rates=(0.03, 0.03, 0.01),
    )


def energy_task(path: str | None) -> Task:
    data = load_energy_knapsack(path)
    shuffled = torch.randperm(len(data.values))
    days = data.values.float()[shuffled]
    return Task(
        title="a knapsack over real energy prices",
        item="half hour",
        axis="half hour of the day",
        order=torch.arange(days.shape[1]),
        oracle=data.oracle,
        train=days[:_ENERGY_TRAIN_DAYS],
        held_out=days[_ENERGY_TRAIN_DAYS:],
        rates=(0.03, 0.003, 0.01),
    )


def train(model: nn.Module, loss: Callable[..., Tensor], lr: float, data: Tensor, steps: int, name: str) -> None:
    """Train a sampler on `data` on its device, with Adam and a cosine decay. `name` labels the progress bar."""
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc=name, unit="step", leave=False, disable=None):
        generated = model(torch.randn(_BATCH, _NOISE_DIM, device=data.device))
        rows = torch.randperm(len(data), device=data.device)[:_BATCH]

        optimizer.zero_grad()
        loss(generated, data[rows]).backward()
        optimizer.step()
        schedule.step()


def report(name: str, sample: Tensor, task: Task, seconds: float) -> Score:
    """Score a sample, and print its row of the table."""

    def mean_objective(costs: Tensor) -> float:
        objectives = (costs * task.oracle(costs)).sum(1)
        return objectives.mean().item()

    decisions = decision_mmd(sample, task.held_out, task.oracle).item()
    costs = cost_mmd(sample, task.held_out).item()
    # A few price spikes can give the held-out data quite another mean objective, so this takes the training data's.
    worth = mean_objective(sample) / mean_objective(task.train)
    print(f"{name:<24}{decisions:14.4f}{costs:10.4f}{worth:8.2f}{seconds:9.1f}", flush=True)
    return Score(sample, decisions, costs, worth)


def compare(task: Task, steps: int, seed: int, device: torch.device) -> dict[str, Score]:
    """Print and return the scores of the training data themselves, and of a sampler trained with each loss."""
    print(f"Training a sampler for {task.title}, {steps} steps with each loss, on {device}.")
    print("The first run also compiles its kernels.\n")
    print(f"{'sample from':<24}{'decision MMD':>14}{'cost MMD':>10}{'worth':>8}{'seconds':>9}", flush=True)

    # Every loss starts from the same model, sees the same batches, and is scored on the same noise.
    network = MLP(_NOISE_DIM, task.train.shape[1], _HIDDEN)
    untrained = Rescaled(network, task.train)
    data = task.train.to(device)
    noise = torch.randn(_SCORED_POINTS, _NOISE_DIM)
    scores = {"real data": report("real data", task.train, task, seconds=0.0)}

    losses = {
        "DFLoss": DFLoss(task.oracle),
        "DFLoss, decisions only": DFLoss(task.oracle, gradient="debiased"),
        "GeomLoss, costs only": SamplesLoss("energy"),  # Of those that ignore decisions, it did best in the study.
    }
    for (name, loss), lr in zip(losses.items(), task.rates, strict=True):
        # One step on a spare copy keeps the imports and the compilation out of the measured time.
        with seeded(seed, device):
            train(copy.deepcopy(untrained).to(device), loss, lr, data, 1, name)

        model = copy.deepcopy(untrained).to(device)
        start = time.perf_counter()
        with seeded(seed + 1, device):
            train(model, loss, lr, data, steps, name)
        model.cpu()  # This also waits for the device to finish.
        seconds = time.perf_counter() - start
        scores[name] = report(name, model(noise).detach(), task, seconds)

    print("\nA good sampler scores as the real data do: both MMDs near 0, and a worth near 1.")
    print("The worth is the mean optimal objective on a sample, over that on the training data.")
    return scores


def draw(scores: dict[str, Score], task: Task, file: str) -> None:
    """Save a picture with a column for each sample, which shows its costs above and its decisions below."""
    from matplotlib.figure import Figure

    figure = Figure((3 * len(scores), 6), layout="constrained")
    rows = figure.add_gridspec(2)
    # The real data come first, and are grey.
    colors = ["0.3"] + [f"C{number}" for number in range(len(scores) - 1)]

    # Some of each sample's cost vectors are curves, over the band that holds 90% of the held-out data.
    upper = figure.add_subfigure(rows[0])
    axes = upper.subplots(1, len(scores), sharey=True)
    low, high = task.held_out[:, task.order].quantile(torch.tensor([0.05, 0.95]), dim=0).numpy()
    for ax, (name, score), color in zip(axes, scores.items(), colors, strict=True):
        curves = score.sample[:_DRAWN_CURVES, task.order]
        ax.fill_between(range(len(low)), low, high, color="0.87", label="90% of held-out data")
        ax.plot(curves.T.numpy(), color=color, linewidth=0.7, alpha=0.7)
        ax.set_title(f"{name}\ncost MMD {score.cost_mmd:.4f}, worth {score.worth:.2f}", size="medium")

    # The data set the scale. A spike, or a sampler that is far off, would otherwise flatten all other curves.
    margin = (high.max() - low.min()) / 4
    axes[0].set_ylim(low.min() - margin, high.max() + margin)
    axes[0].legend(loc="upper left", fontsize="small")
    axes[0].set_ylabel(f"{_DRAWN_CURVES} cost vectors")
    upper.supxlabel(task.axis, size="medium")

    # A dot shows how much more often a sample's decisions use an item than those of the held-out data do.
    lower = figure.add_subfigure(rows[1])
    axes = lower.subplots(1, len(scores), sharey=True)
    true_use = 100 * task.oracle(task.held_out).mean(0)
    for ax, score, color in zip(axes, scores.values(), colors, strict=True):
        use = 100 * task.oracle(score.sample).mean(0)
        ax.axhline(0, color="0.6", linewidth=1)
        ax.scatter(true_use, use - true_use, s=14, color=color)
        ax.set_title(f"decision MMD {score.decision_mmd:.4f}", size="medium")

    axes[0].set_ylabel("chosen more often (points)")
    lower.supxlabel(f"share of held-out decisions that use each {task.item} (%)", size="medium")
    figure.savefig(file, dpi=110)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m torch_dfot.demo", description=__doc__)
    parser.add_argument("--data", choices=["grid", "energy"], default="grid", help="the target (default: grid)")
    parser.add_argument("--path", help="the energy data (default: $DFOT_DATA_DIR, or else a download)")
    parser.add_argument("--steps", type=int, default=400, help="training steps for each loss (default: 400)")
    parser.add_argument("--seed", type=int, default=0, help="for the model and the draws (default: 0)")
    parser.add_argument("--device", help="where to train, such as cpu or cuda (default: cuda, if there is one)")
    parser.add_argument("--figure", default="torch_dfot_demo.png", help="where the picture goes (default: %(default)s)")
    return parser


def main(arguments: list[str] | None = None) -> None:
    """Run the demo: print a table of scores, and save a picture if matplotlib is installed.

    Args:
        arguments: the words of the command line, such as `["--data", "energy"]`. The default is `sys.argv[1:]`.

    Raises:
        SystemExit: if the arguments are invalid, or the energy data cannot be loaded.
    """
    spell_out_what_cannot_be_printed()
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.steps < 1:
        parser.error(f"--steps must be at least 1, got {options.steps}")
    try:
        name = options.device or ("cuda" if torch.cuda.is_available() else "cpu")
        device = torch.zeros(1, device=name).device
    except (AssertionError, ImportError, RuntimeError) as error:  # torch raises all three for a device that it lacks.
        parser.error(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}")

    with seeded(options.seed, CPU):
        try:
            task = grid_task() if options.data == "grid" else energy_task(options.path)
        except (OSError, ValueError) as error:
            sys.exit(f"error: {error}")
        scores = compare(task, options.steps, options.seed, device)
    if find_spec("matplotlib") is None:
        print('For a picture, run: pip install ".[plot]"')
        return
    try:
        draw(scores, task, options.figure)
        print(f"The picture is in {options.figure}.")
    except (OSError, ValueError) as error:  # The printed table is the result, so a read-only folder is no failure.
        print(f"The picture was not saved: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
