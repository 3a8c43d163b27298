"""The gradient of a quadratically smoothed program, which cvxpylayers differentiates.

With a quadratic term added to the oracle's linear relaxation, the best decision moves continuously with the costs. Each
point is paired with the targets that the plan sends it to, and descends on the cost of its smoothed decision under
those targets.

See Wilder, Dilkina and Tambe (2019), Melding the data-decisions pipeline.
"""

import math
from typing import Any

import numpy as np
import torch

from torch_dfot.gradients.pairing import pair_up
from torch_dfot.gradients.scaled_problem import ScaledProblem
from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.scaling import balanced_scaling
from torch_dfot.oracles.programs.tightening import implied_bounds
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import import_extra
from torch_dfot.runtime.devices import CPU

# This is the weight of the quadratic term. It is just above 1, from where a typical point's solution is no longer a
# vertex. At a vertex the gradient would be zero.
_SMOOTHING = 1.25
# The costs of forbidden choices are clipped at this many times the largest other cost. It is a round figure, at which
# they still forbid their choices and the conic solver keeps its accuracy.
_CLIP_RATIO = 1e3
# The layer's units are powers of two whose exponents are multiples of this. That is fine enough to bring the numbers
# near 1, and coarse enough that a layer seldom has to be built again.
_UNIT_BITS = 2
# The origin is rounded to this many digits of the unit. Otherwise its round-off would be taken for the size of a limit.
_ORIGIN_DIGITS = 4


def smoothed(scaled: ScaledProblem) -> np.ndarray:
    """Return the gradient of `y·ŵ(x)` at each point x, where y is its partner.

    `ŵ(x)` minimises `x·w + μ/2·‖w − w̄‖²` over the oracle's linear relaxation, where w̄ is the batch's mean decision.
    That minimiser is the projection of `w̄ − x/μ` onto the relaxation, which is what the layer computes.
    """
    oracle = scaled.transport.oracle
    pairs = pair_up(scaled)
    points = scaled.points
    _, partners = scaled.spreads(pairs.partners)
    mean_partners = pairs.sum_by_point(partners[pairs.partner], 1 / scaled.mean_target_spread, len(points))
    if len(points) == 0:
        return mean_partners

    _, unmarked = scaled.spreads(points)
    largest_cost = max(np.abs(unmarked).max(), 1 / scaled.width)
    limit = _CLIP_RATIO * largest_cost
    step = scaled.width**2 / _SMOOTHING  # This is 1/μ.
    signed_unprojected = scaled.decisions.mean(0) - step * points.clip(-limit, limit)
    unprojected = oracle.as_costs(torch.from_numpy(signed_unprojected))

    layer, origin, unit = projection_onto(oracle, points.shape[1], scaled.width)
    unprojected = (unprojected - torch.from_numpy(origin)) / unit
    with torch.enable_grad(), CPU:
        (projected,) = layer(unprojected.requires_grad_(), solver_args={"solve_method": "Clarabel"})
        (gradient,) = torch.autograd.grad(projected, unprojected, torch.from_numpy(mean_partners))
    return -step * to_numpy(gradient)


def projection_onto(oracle: Oracle, dim: int, width: float) -> tuple[Any, np.ndarray, float]:
    """Return a layer that projects onto the oracle's relaxation, with the origin and the unit in which it measures.

    They suit decisions about `width` apart. The layer's derivative comes from an iteration whose convergence nothing
    checks, and which needs numbers near 1. It is kept in the oracle's cache, so it is built once for each copy of that.
    """
    unit = 2.0 ** (_UNIT_BITS * round(math.log2(width) / _UNIT_BITS))
    key = ("projection", dim, unit)
    if key not in oracle.cache:
        polytope = oracle.relaxation(dim)
        origin = np.clip(0.0, *implied_bounds(polytope))
        origin[np.abs(origin) < unit] = 0.0
        origin = origin.round(_ORIGIN_DIGITS - round(math.log10(unit)))

        rows_at_origin = polytope.matrix @ origin
        row_limits = (polytope.row_lower - rows_at_origin, polytope.row_upper - rows_at_origin)
        shifted = Polytope(dim, polytope.matrix, *row_limits, polytope.lower - origin, polytope.upper - origin)
        oracle.cache[key] = (_projection_layer(shifted, dim, unit), origin[:dim], unit)
    return oracle.cache[key]


def _projection_layer(polytope: Polytope, dim: int, unit: float) -> Any:
    """Build the `CvxpyLayer` that projects a point onto the polytope. Its input and output are in this `unit`."""
    cp = import_extra("cvxpy", "cvx")
    from torch_dfot.oracles.to_cvxpy import linear_constraints

    scaling = balanced_scaling(polytope, unit_bits=_UNIT_BITS)
    polytope = scaling.apply(polytope)

    variables = cp.Variable(len(polytope.lower))
    point = cp.Parameter(dim)
    decision = cp.Variable(dim)
    constraints = [decision == cp.multiply(scaling.columns[:dim] / unit, variables[:dim])]
    constraints += linear_constraints(polytope, variables)

    # Up to a constant, this is half the squared distance from the point.
    objective = cp.Minimize(cp.sum_squares(decision) / 2 - point @ decision)
    problem = cp.Problem(objective, constraints)
    layers = import_extra("cvxpylayers.torch", "cvx")
    with CPU:  # Only diffcp heeds `solve_method`, and it is not the default of every version.
        return layers.CvxpyLayer(problem, [point], [decision], solver="DIFFCP")
