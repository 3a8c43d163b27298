"""The ways to fit a sampler that the study compares, and the settings that each one tries."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

import torch_dfot as dfot
from experiments.study import baselines, flow
from experiments.study.training import Cell, Loss, Setting, train
from torch_dfot.models import MLP, Rescaled
from torch_dfot.oracles import Oracle

Sampler = Callable[[int], Tensor]

REAL = "real data"
RESAMPLED = "real data, resampled"
OURS = "realism 0.5"
DEBIASED = "debiased"
PLUS_ENERGY = "debiased + energy distance"
FLOW = "flow matching"
COPULA = "Gaussian copula"
FITTED = "fitted distribution"
# The method at each value of `realism`, for the plot of the trade.
BY_REALISM = {0.0: DEBIASED} | {realism: f"realism {realism:g}" for realism in (0.1, 0.25, 0.5, 0.75, 0.9, 1.0)}

FIRST_WEIGHTS = (1.0, 3.0, 10.0)
FIRST_RATES = {"small": (0.01, 0.03, 0.1), "flexible": (0.003, 0.01, 0.03)}
# Each method's values of the options that matter most to it. One with a network crosses them with the rates.
_WITH_ORACLE: dict[str, list[Setting]] = {
    OURS: [{}],
    DEBIASED: [{}],
    "auto": [{"symmetry": symmetry} for symmetry in (None, "sum", "js")],
    PLUS_ENERGY: [{"weight": weight} for weight in FIRST_WEIGHTS],
}
_BLIND_NETWORKS: dict[str, list[Setting]] = {
    "GeomLoss": [{"loss": kind} for kind in baselines.BLURS],
    "GeomLoss, unit length": [{"loss": kind} for kind in baselines.BLURS],
    "blind debiasing": [{"power": power} for power in (1, 2)],
    "blind debiasing, unit length": [{"power": power} for power in (1, 2)],
    FLOW: [{"coordinates": coordinates} for coordinates in flow.COORDINATES],
}
BLIND = [*_BLIND_NETWORKS, COPULA, FITTED]
METHODS = [REAL, RESAMPLED, *_WITH_ORACLE, *BLIND]
# These do not try to learn the costs' scale, so they are tuned on their decisions alone.
DECISIONS_ONLY = {DEBIASED, "auto", "GeomLoss, unit length", "blind debiasing, unit length"}

_SHIFTS = (None, 0.001, 0.01, 0.1, 1.0)  # Added before a logarithm, in mean costs. None fits a Gaussian.
_SHRINKAGES = (0.0, 0.003, 0.01, 0.03, 0.1)
# The small model is linear and of rank 2, so it cannot fit the data. The flexible one can.
_NOISE_DIM = {"small": 2, "flexible": 32}
_HIDDEN = {"small": [], "flexible": [128]}
_BATCH = 256
STEPS = 400
_FLOW_STEPS = 1200  # Its steps are cheaper, so it gets as many as fit into the time that ours take.


def settings(cell: Cell, signed: bool = False) -> list[Setting]:
    """What a method tries first. Signed costs have no logarithm."""
    if cell.method in (REAL, RESAMPLED):
        return [{}]
    if cell.method == FITTED:
        shifts = _SHIFTS[:1] if signed else _SHIFTS
        return [{"costs": costs, "shift": shift} for costs, shift in itertools.product(("raw", "unit"), shifts)]
    if cell.method == COPULA:
        return [{"shrinkage": s, "interpolated": i} for s, i in itertools.product(_SHRINKAGES, (True, False))]
    options = (_WITH_ORACLE | _BLIND_NETWORKS).get(cell.method, [{}])
    return [{"lr": lr} | option for lr, option in itertools.product(FIRST_RATES[cell.model], options)]


def fit(cell: Cell, setting: Setting, rows: Tensor, oracle: Oracle, step_share: float) -> tuple[Sampler, float]:
    """The method's sampler of `rows`, and the seconds of training."""
    if cell.method == REAL:
        return lambda _: rows[torch.randperm(len(rows))], 0.0
    if cell.method == RESAMPLED:  # What a model would draw that had learnt the training rows by heart.
        return lambda count: rows[torch.randint(len(rows), (count,))], 0.0
    rank = _NOISE_DIM["small"] if cell.model == "small" else rows.shape[1]
    if cell.method == COPULA:
        return baselines.gaussian_copula(rows, rank, setting["shrinkage"], setting["interpolated"]), 0.0

    is_unit_length = cell.method.endswith("unit length") or setting.get("costs") == "unit"
    data = baselines.unit_length(rows) if is_unit_length else rows
    if cell.method == FITTED:
        shift = setting["shift"] and setting["shift"] * data.abs().mean().item()
        sampler = baselines.fitted_distribution(data, rank, shift)
        seconds = 0.0
    else:
        sampler, seconds = _trained(cell, setting, data, oracle, step_share)
    if is_unit_length:
        return lambda count: baselines.with_lengths_of(rows, sampler(count)), seconds
    return sampler, seconds


def _trained(cell: Cell, setting: Setting, rows: Tensor, oracle: Oracle, step_share: float) -> tuple[Sampler, float]:
    def batch() -> Tensor:
        return rows[torch.randperm(len(rows))[:_BATCH]]

    if cell.method == FLOW:
        field = flow.Flow(rows, setting["coordinates"])
        seconds = train(field, lambda: field.loss(batch()), setting["lr"], math.ceil(_FLOW_STEPS * step_share))
        return field.sample, seconds

    model = Rescaled(MLP(_NOISE_DIM[cell.model], rows.shape[1], _HIDDEN[cell.model]), rows)
    loss = _loss(cell.method, setting, rows, oracle)

    def draw(count: int) -> Tensor:
        return model(torch.randn(count, _NOISE_DIM[cell.model]))

    seconds = train(model, lambda: loss(draw(_BATCH), batch()), setting["lr"], math.ceil(STEPS * step_share))
    return torch.no_grad()(draw), seconds


def _loss(method: str, setting: Setting, rows: Tensor, oracle: Oracle) -> Loss:
    if method in _BLIND_NETWORKS:
        if "loss" in setting:
            blind = baselines.geomloss(setting["loss"], rows)
        else:
            blind = baselines.blind_debiased(setting["power"])
        return baselines.on_unit_length(blind) if method.endswith("unit length") else blind
    if method == "auto":
        return dfot.DFLoss(oracle, symmetry=setting["symmetry"], realism=0)
    if method == PLUS_ENERGY:
        decisions = dfot.DFLoss(oracle, gradient="debiased")
        costs = baselines.geomloss("energy MMD", rows)
        return lambda x, y: decisions(x, y) + setting["weight"] * costs(x, y)
    realism = next(value for value, name in BY_REALISM.items() if name == method)
    return dfot.DFLoss(oracle, gradient="debiased", realism=realism)
