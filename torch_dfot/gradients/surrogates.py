"""Choose the surrogate that stands in for the gradient in x, since the true one is zero almost everywhere.

The plain surrogates start from a solved problem, and are collective: all ranks must compute them together.
"""

import math
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from torch_dfot.gradients.perturbed import perturbed
from torch_dfot.gradients.scaled_problem import ScaledProblem
from torch_dfot.gradients.smoothed import projection_onto, smoothed
from torch_dfot.gradients.softmax import softmax
from torch_dfot.gradients.spo_plus import spo_plus
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.symmetry import Symmetry
from torch_dfot.problem.transport import Transport
from torch_dfot.runtime.checks import check_choice
from torch_dfot.solvers.settings import Settings

Gradient = Literal["auto", "debiased", "spo+", "softmax", "perturbed", "cvxpylayers"]

# For an exact loss, "auto" takes the softmax if x has more points than both of these limits: the first in all, and the
# second for each decision. They are round figures, well above a usual batch.
_MANY_POINTS = 4096
_MANY_POINTS_PER_DECISION = 16
# For an entropic loss, "auto" takes the softmax if there are at most this many distinct decisions for each target. That
# separates the study's 5×5 grid, where decisions repeat, from its energy task, where all are distinct.
_REPEATING_SHARE = 0.75


def auto(scaled: ScaledProblem) -> np.ndarray:
    """Return the SPO+ gradient, or the softmax one for an optimistic loss whose decisions repeat often.

    The softmax does better in two such cases. With an entropic plan, SPO+ aims at the plan's barycentres, which can
    collapse a model onto one decision. With a huge batch, SPO+ would have to gather all ranks' points and sort them.
    """
    transport = scaled.transport
    is_robust = scaled.problem.sign < 0
    is_independent = transport.eps == math.inf
    if is_robust or is_independent:
        return spo_plus(scaled)

    if transport.eps > 0:
        decisions_repeat = scaled.distinct_share <= _REPEATING_SHARE
    else:
        many_points = max(_MANY_POINTS, _MANY_POINTS_PER_DECISION * len(scaled.decisions))
        decisions_repeat = scaled.count(scaled.problem.source) > many_points
    return softmax(scaled) if decisions_repeat else spo_plus(scaled)


# The plain surrogates descend on the distance between the two samples. Each returns a gradient in the scaled points.
_PLAIN_SURROGATES: dict[str, Callable[[ScaledProblem], np.ndarray]] = {
    "auto": auto,
    "spo+": spo_plus,
    "softmax": softmax,
    "perturbed": perturbed,
    "cvxpylayers": smoothed,
}


def check_gradient(
    gradient: Gradient, realism: float | None, oracle: Oracle, settings: Settings, symmetry: Symmetry | None
) -> None:
    """Raise unless the gradient exists, suits the loss, and can be given by this oracle and this installation."""
    check_choice(gradient, "gradient", get_args(Gradient))
    if realism and gradient not in ("auto", "debiased"):
        raise ValueError(
            f'realism={realism:g} needs gradient="debiased" or "auto", got {gradient!r}: that gradient shrinks a '
            "sampler, so its costs would never settle at the data's"
        )

    if realism or gradient == "debiased":
        argument = f"realism={realism:g}" if realism else 'gradient="debiased"'
        if settings.mode != "optimistic":
            raise ValueError(
                f'{argument} needs mode="optimistic", got {settings.mode!r}: that distance is least at the decision '
                "that is best on average, not at the target's distribution, so it has no bias to remove"
            )
        if symmetry is not None:
            raise ValueError(
                f"{argument} needs symmetry=None, got {symmetry!r}: the added distance has x as a target, and "
                "its gradient would shrink the model again"
            )
    elif gradient == "cvxpylayers":
        # Building the layer raises if the oracle has no linear relaxation, or if the extra is not installed.
        projection_onto(oracle, oracle.dim or 1, 1.0)


def plain_gradient(gradient: Gradient, seed: int, transport: Transport) -> np.ndarray:
    """Collective. Return a plain surrogate for the gradient of one problem's value in the model's points, (n, d)."""
    scaled = ScaledProblem(transport, seed)
    surrogate = _PLAIN_SURROGATES[gradient]
    return scaled.to_user_units(surrogate(scaled))
