"""Tune, train and score a point forecaster that has few pairs of inputs and costs."""

import functools
import itertools
import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

import torch_dfot as dfot
from experiments.report import Row
from experiments.study.baselines import on_unit_length, unit_length
from experiments.study.forecast_data import FORECAST_TASKS, ForecastTask
from experiments.study.training import TUNING_SEED, Cell, Loss, Setting, train, tune
from torch_dfot.oracles import Oracle
from torch_dfot.regret import normalized_regret

# These see the pairs alone.
_PAIRED = ["MSE", "PyEPO SPO+", "SPOPlusLoss alone"]
# These compare the unpaired rows. They are added to `SPOPlusLoss` on the pairs, or to the MSE where the name says so.
_UNPAIRED = ["spo+", "softmax", "perturbed", "cvxpylayers", "debiased", "realism", "Sinkhorn", "energy distance"]
METHODS = [*_PAIRED, *_UNPAIRED, "MSE + spo+", "MSE + realism", "MSE + energy distance"]

# Every method starts with nine trials: three learning rates by three values of its other setting, or else nine rates.
_RATES = (0.01, 0.03, 0.1)
_NINE_RATES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2)
_NORMALISED = ("nothing", "y", "x and y")
_TUNING_SEEDS = 3
_STEPS = 200
_BATCH = 128
_SLOW_BATCH = 16  # cvxpylayers takes milliseconds for each point, so a full batch would take it hours.


def run_cell(cell: Cell, seeds: int, step_share: float) -> list[Row]:
    """Choose a setting by its validation regret, and vary it for as long as that helps; then train from each seed."""
    steps = math.ceil(_STEPS * step_share)

    # With so few pairs, a setting that suits one seed can fail on another.
    tuning_seeds = range(TUNING_SEED, TUNING_SEED + (1 if cell.method == "cvxpylayers" else _TUNING_SEEDS))

    @functools.cache
    def regret(items: tuple[tuple[str, Any], ...]) -> float:
        return sum(_run(cell, dict(items), seed, steps, "validation")["regret"] for seed in tuning_seeds)

    def changed(option: str, value: str, best: Setting) -> Setting:
        return best | {option: value}

    def scaled(option: str, factor: float, best: Setting) -> Setting | None:
        return best | {option: float(f"{best[option] * factor:.1g}")} if option in best else None

    normalisations = _NORMALISED[1:] if cell.method.startswith("MSE +") else ()
    best = tune(
        lambda setting: regret(tuple(setting.items())),
        settings(cell),
        *(functools.partial(changed, "normalise", sides) for sides in normalisations),
        *(functools.partial(scaled, option, factor) for option in ("weight", "lr") for factor in (3.2, 1 / 3.2)),
        functools.partial(changed, "batch", "doubled"),
    )
    return [cell.row(best, seed, _run(cell, best, seed, steps, "test")) for seed in range(seeds)]


def settings(cell: Cell) -> list[Setting]:
    """Three learning rates times three values of the option that matters most, or else nine rates."""
    if cell.method == "MSE":
        return [{"lr": lr, "normalise": sides} for lr, sides in itertools.product(_RATES, _NORMALISED)]
    if cell.method in _PAIRED:
        return [{"lr": lr} for lr in _NINE_RATES]
    return [{"lr": lr, "weight": weight} for lr, weight in itertools.product(_RATES, (0.3, 3.0, 30.0))]


def _run(cell: Cell, setting: Setting, seed: int, steps: int, split: str) -> dict[str, float]:
    batch_size = _SLOW_BATCH if cell.method == "cvxpylayers" else _BATCH
    if "batch" in setting:
        batch_size *= 2
    torch.manual_seed(seed)
    task = FORECAST_TASKS[cell.task]([] if cell.model == "small" else [32], batch_size)
    generator = torch.Generator().manual_seed(seed)
    paired = _paired_loss(cell.method, task)
    unpaired = _unpaired_loss(cell.method.removeprefix("MSE + "), task.oracle)

    def compared(loss: Loss, inputs: Tensor, y: Tensor) -> Tensor:
        x = task.model(inputs)
        sides = setting.get("normalise", "nothing").split()
        return loss(unit_length(x) if "x" in sides else x, unit_length(y) if "y" in sides else y)

    def objective() -> Tensor:
        batch = task.draw(generator)
        total = compared(paired, batch["inputs"], batch["costs"])
        if unpaired is None:
            return total
        return total + setting["weight"] * compared(unpaired, batch["unpaired_inputs"], batch["unpaired_costs"])

    seconds = train(task.model, objective, setting["lr"], steps)
    inputs, y = getattr(task, split)
    x = task.model(inputs).detach()
    return {
        "regret": normalized_regret(x, y, task.oracle).item(),
        "MMD": dfot.stats.decision_mmd(x, y, task.oracle).item(),
        "seconds": seconds,
    }


def _unpaired_loss(name: Any, oracle: Oracle) -> Loss | None:
    from geomloss import SamplesLoss

    if name in _PAIRED:
        return None
    if name == "Sinkhorn":
        return on_unit_length(SamplesLoss())
    if name == "energy distance":
        return SamplesLoss("energy")
    if name == "realism":
        return dfot.DFLoss(oracle)
    warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning, "cvxpylayers")
    return dfot.DFLoss(oracle, gradient=name, realism=0)


def _paired_loss(method: str, task: ForecastTask) -> Loss:
    if method.startswith("MSE"):
        return nn.functional.mse_loss
    if method != "PyEPO SPO+":
        return dfot.SPOPlusLoss(task.oracle)
    from pyepo.func import SPOPlus

    spo_plus = SPOPlus(task.pyepo_model(), processes=1)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        best = task.oracle(y)  # PyEPO expects these to be worked out beforehand.
        return spo_plus(x, y, best, torch.sum(y * best, 1, keepdim=True))

    return loss
