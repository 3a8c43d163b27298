"""Choose the stand-in for the gradient in x, which is zero almost everywhere."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from torch import Tensor

from torch_dfot.checks import check_choice
from torch_dfot.gradients.frame import Frame
from torch_dfot.gradients.perturbed import perturbed
from torch_dfot.gradients.smoothed import projection_layer, smoothed
from torch_dfot.gradients.softmax import softmax
from torch_dfot.gradients.spo_plus import spo_plus
from torch_dfot.oracles.base import Oracle
from torch_dfot.transport import Transport

Gradient = Literal["auto", "spo+", "softmax", "perturbed", "cvxpylayers"]

_MANY_POINTS, _MANY_POINTS_PER_DECISION = 4096, 16
_REPEATING_SHARE = 0.75


def auto(frame: Frame) -> np.ndarray:
    """SPO+, except where an optimistic loss has so few decisions that their potentials do better.

    That is so for an entropic plan, whose barycentres can collapse a model onto one decision; and for a huge
    batch, which SPO+ would have to sort, and gather from all ranks.
    """
    transport, problem = frame.transport, frame.problem
    if problem.sign < 0 or transport.eps == math.inf:
        return spo_plus(frame)
    if transport.eps > 0:
        repeats = frame.distinct_share <= _REPEATING_SHARE
    else:
        repeats = frame.count(problem.source) > max(_MANY_POINTS, _MANY_POINTS_PER_DECISION * len(frame.decisions))
    return softmax(frame) if repeats else spo_plus(frame)


_SURROGATES: dict[str, Callable[[Frame], np.ndarray]] = {
    "auto": auto,
    "spo+": spo_plus,
    "softmax": softmax,
    "perturbed": perturbed,
    "cvxpylayers": smoothed,
}


def check_gradient(gradient: Gradient, oracle: Oracle) -> None:
    """Require a gradient that exists, and that this oracle and this installation can give."""
    check_choice(gradient, "gradient", _SURROGATES)
    if gradient == "cvxpylayers":
        projection_layer(oracle, oracle.dim or 1)


def surrogate_gradient(gradient: Gradient, seed: int, transport: Transport) -> Tensor:
    """The surrogate gradient of the value in the source points, (n, d)."""
    frame = Frame(transport, seed)
    return frame.to_user_units(_SURROGATES[gradient](frame))
