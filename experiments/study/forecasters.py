"""Tune, train and score a forecaster of the energy prices that has few paired days."""

import itertools
import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

import torch_dfot as dfot
from experiments.report import Row
from experiments.study.baselines import on_unit_length, unit_length
from experiments.study.training import TUNING_SEED, Cell, Loss, Setting, train, tune
from torch_dfot.lightning import EnergyDataModule
from torch_dfot.models import MLP
from torch_dfot.oracles import Knapsack
from torch_dfot.regret import normalized_regret

TASK = "forecaster"
# These see the pairs alone. The others compare the unpaired days, and are added to `SPOPlusLoss` on the pairs.
_PAIRED = ["SPOPlusLoss alone", "PyEPO SPO+", "MSE"]
METHODS = ["debiased", "spo+", "softmax", "perturbed", "cvxpylayers", "Sinkhorn", *_PAIRED]

# Every method gets nine trials: three learning rates by three values of its other setting, or else nine rates.
_RATES = (0.01, 0.03, 0.1)
_NINE_RATES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2)
_PAIRS, _STEPS = 16, 200  # The days whose forecast inputs and prices are seen together, and the steps of training.
_SLOW_BATCH = 16  # cvxpylayers takes milliseconds for each point, so a full batch would take it hours.


def run_cell(cell: Cell, seeds: int, step_share: float) -> list[Row]:
    """Choose a setting by its validation regret, and try it with twice the batch; then train from each seed."""
    steps = math.ceil(_STEPS * step_share)
    best = tune(
        lambda setting: _run(cell, setting, TUNING_SEED, steps, "validation")["regret"],
        settings(cell),
        lambda leader: None if "batch" in leader else leader | {"batch": "doubled"},
    )
    return [cell.row(best, seed, _run(cell, best, seed, steps, "test")) for seed in range(seeds)]


def settings(cell: Cell) -> list[Setting]:
    """Three learning rates times three values of the option that matters most, or else nine rates."""
    if cell.method == "MSE":
        return [{"lr": lr, "normalise": n} for lr, n in itertools.product(_RATES, ("nothing", "y", "x and y"))]
    if cell.method in _PAIRED:
        return [{"lr": lr} for lr in _NINE_RATES]
    return [{"lr": lr, "weight": weight} for lr, weight in itertools.product(_RATES, (0.3, 3.0, 30.0))]


def _run(cell: Cell, setting: Setting, seed: int, steps: int, split: str) -> dict[str, float]:
    data = EnergyDataModule(pairs=_PAIRS)
    oracle = dfot.datasets.energy_oracle()
    data.setup("fit")
    if cell.method == "cvxpylayers":
        data.batch_size = _SLOW_BATCH
    if "batch" in setting:
        data.batch_size *= 2
    torch.manual_seed(seed)
    model = MLP(8, 1, [] if cell.model == "small" else [32])
    generator = torch.Generator().manual_seed(seed)
    paired = _paired_loss(cell.method, setting, oracle)
    unpaired = _unpaired_loss(cell.method, oracle)

    def objective() -> Tensor:
        batch: Any = data.draw(generator)
        total = paired(model(batch["inputs"]), batch["costs"])
        if unpaired is None:
            return total
        return total + setting["weight"] * unpaired(model(batch["unpaired_inputs"]), batch["unpaired_costs"])

    seconds = train(model, objective, setting["lr"], steps)
    inputs, y = getattr(data, split)
    x = model(inputs).detach()
    return {
        "regret": normalized_regret(x, y, oracle).item(),
        "MMD": dfot.stats.decision_mmd(x, y, oracle).item(),
        "seconds": seconds,
    }


def _unpaired_loss(method: Any, oracle: Knapsack) -> Loss | None:
    from geomloss import SamplesLoss

    if method in _PAIRED:
        return None
    warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning, "cvxpylayers")
    return on_unit_length(SamplesLoss()) if method == "Sinkhorn" else dfot.DFLoss(oracle, gradient=method, realism=0)


def _paired_loss(method: str, setting: Setting, oracle: Knapsack) -> Loss:
    if method == "MSE":
        errors: dict[str, Loss] = {
            "nothing": nn.functional.mse_loss,
            "y": lambda x, y: nn.functional.mse_loss(x, unit_length(y)),
            "x and y": on_unit_length(nn.functional.mse_loss),
        }
        return errors[setting["normalise"]]
    return _pyepo_spo_plus(oracle) if method == "PyEPO SPO+" else dfot.SPOPlusLoss(oracle)


def _pyepo_spo_plus(oracle: Knapsack) -> Loss:
    from pyepo.func import SPOPlus
    from pyepo.model import knapsackModel

    spo_plus = SPOPlus(
        knapsackModel([oracle.weights.tolist()], [oracle.capacity.item()], backend="ortools"), processes=1
    )

    def loss(x: Tensor, y: Tensor) -> Tensor:
        best = oracle(y)  # PyEPO expects these to be worked out beforehand.
        return spo_plus(x, y, best, torch.sum(y * best, 1, keepdim=True))

    return loss
