"""One training run, and a method's tuning and final runs on one task."""

import math
import time
from operator import itemgetter
from typing import NamedTuple

import torch

import torch_dfot as dfot
from experiments.report import Row
from experiments.study import methods
from torch_dfot.lightning import EnergyDataModule, GridDataModule
from torch_dfot.models import MLP
from torch_dfot.regret import normalized_regret

TASKS = ("grid sampler", "energy sampler", "energy forecaster")
MODELS = ("small", "flexible")
_PAIRS, _TUNING_SEED = 16, 1000
_SLOW_BATCH = 16  # cvxpylayers takes milliseconds for each point, so a full batch would take it hours.


class Cell(NamedTuple):
    """One entry of the study's table."""

    task: str
    model: str
    method: str


def run_cell(cell: Cell, seeds: int, step_share: float) -> list[Row]:
    """Choose the best setting on the validation data and try it with twice the batch; then train from each seed."""
    torch.set_num_threads(1)
    forecaster = cell.task == "energy forecaster"
    criterion = "regret" if forecaster else "distance"

    def tried(setting: methods.Setting) -> tuple[float, methods.Setting]:
        return _run(cell, setting, _TUNING_SEED, step_share, "validation")[criterion], setting

    leader = min(map(tried, methods.settings(cell.method, forecaster)), key=itemgetter(0))
    _, best = min(leader, tried(leader[1] | {"batch": "doubled"}), key=itemgetter(0))
    described = ", ".join(f"{name} {value}" for name, value in best.items())
    return [
        cell._asdict() | {"setting": described, "seed": s} | _run(cell, best, s, step_share, "test")
        for s in range(seeds)
    ]


def _run(cell: Cell, setting: methods.Setting, seed: int, step_share: float, split: str) -> dict[str, float]:
    forecaster, small = cell.task == "energy forecaster", cell.model == "small"
    if cell.task == "grid sampler":
        data: GridDataModule | EnergyDataModule = (grid := GridDataModule())
        oracle: dfot.oracles.Oracle = grid.task.oracle
        steps = 500
    else:
        data, oracle = EnergyDataModule(pairs=_PAIRS if forecaster else None), dfot.datasets.energy_oracle()
        steps = 200 if forecaster else 400
    data.setup("fit")
    if cell.method == "cvxpylayers":
        data.batch_size, steps = _SLOW_BATCH, min(steps, 200)
    if "batch" in setting:
        data.batch_size *= 2
    held_out, steps = getattr(data, split), math.ceil(steps * step_share)

    torch.manual_seed(seed)
    noise_dim = 2 if small else 8
    model = (
        MLP(8, 1, [] if small else [32]) if forecaster else MLP(noise_dim, held_out[-1].shape[1], [] if small else [64])
    )
    loss, paired_loss = methods.losses(cell.method, setting, oracle, forecaster)
    optimizer = torch.optim.Adam(model.parameters(), setting["lr"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    generator, start = torch.Generator().manual_seed(seed), time.perf_counter()
    for _ in range(steps):
        batch, total = data.draw(generator), torch.zeros(())
        if isinstance(batch, dict):
            assert paired_loss is not None
            total = paired_loss(model(batch["inputs"]), batch["costs"])
            inputs, costs = batch["unpaired_inputs"], batch["unpaired_costs"]
        else:
            inputs, costs = torch.randn(len(batch), noise_dim), batch
        if loss is not None:
            total = total + setting.get("weight", 1.0) * loss(model(inputs), costs)
        optimizer.zero_grad()
        total.backward()
        optimizer.step()
        schedule.step()
    seconds, y = time.perf_counter() - start, held_out[-1]

    with torch.no_grad():
        x = model(held_out[0] if forecaster else torch.randn(max(len(y), 2000), noise_dim))
    scores = {"distance": dfot.solve(x, y, oracle).value.item(), "seconds": seconds}
    return scores | {"regret": normalized_regret(x, y, oracle).item()} if forecaster else scores
