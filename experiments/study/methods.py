"""The methods that the study compares, each with nine settings to tune over."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, get_args

import torch
from torch import Tensor, nn

import torch_dfot as dfot
from torch_dfot.gradients.surrogates import Gradient
from torch_dfot.oracles import Knapsack, Oracle

Setting = dict[str, Any]
Loss = Callable[[Tensor, Tensor], Tensor]

GRADIENTS = [gradient for gradient in get_args(Gradient) if gradient != "auto"]
BLIND = ["Sinkhorn", "MMD"]
PAIRED = ["MSE", "PyEPO SPO+"]
_RATES = (0.01, 0.03, 0.1)
_NINE_RATES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2)


def methods(forecaster: bool) -> list[str]:
    """A forecaster's distribution losses are added to SPO+ on its few pairs."""
    return [*GRADIENTS, "Sinkhorn", *PAIRED] if forecaster else [*GRADIENTS, *BLIND]


def settings(method: str, forecaster: bool) -> list[Setting]:
    """Three learning rates times three values of the option that matters most, or else nine rates."""
    if method == "PyEPO SPO+":
        return [{"lr": lr} for lr in _NINE_RATES]
    option: tuple[str, tuple[Any, ...]]
    if method == "MSE" or (method in BLIND and not forecaster):
        option = "normalise", ("nothing", "y", "x and y")
    else:
        option = ("weight", (0.3, 3.0, 30.0)) if forecaster else ("symmetry", (None, "sum", "js"))
    return [{"lr": lr, option[0]: value} for lr, value in itertools.product(_RATES, option[1])]


def losses(method: str, setting: Setting, oracle: Oracle, forecaster: bool) -> tuple[Loss | None, Loss | None]:
    """The loss between distributions, and the loss on pairs."""
    from geomloss import SamplesLoss

    if method == "MSE":
        return None, _normalising(nn.MSELoss(), setting["normalise"])
    if method == "PyEPO SPO+":
        assert isinstance(oracle, Knapsack)
        return None, _pyepo_spo_plus(oracle)
    paired = dfot.SPOPlusLoss(oracle) if forecaster else None
    if method in BLIND:
        blind = SamplesLoss("sinkhorn" if method == "Sinkhorn" else "energy")
        return _normalising(blind, setting.get("normalise", "x and y")), paired
    warnings.filterwarnings("ignore", module="cvxpylayers")
    gradient: Any = method
    return dfot.DFLoss(oracle, symmetry=setting.get("symmetry"), gradient=gradient), paired


def _normalising(loss: Loss, which: str) -> Loss:
    """A cost vector's length changes no decision, so a decision-blind loss may as well ignore it."""

    def unit(points: Tensor, name: str) -> Tensor:
        return nn.functional.normalize(points) * points.shape[1] ** 0.5 if name in which.split() else points

    return lambda x, y: loss(unit(x, "x"), unit(y, "y"))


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
