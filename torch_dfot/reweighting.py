"""Weights that bring any generator's scenarios close to the data, in their decisions, costs and optimal objectives.

An energy distance is a squared norm, so the weights solve `min ‖w − data‖² + λ·Σ w·log w`. Its dual has a *witness*
function f, and gives `w = softmax(−2·f/λ)`. We seek f in the span of a few orthonormal features, by Newton's method.
One pass over the distances then finds the part of `w − data` that those features miss. Its squared norm is the duality
gap, and its witness becomes the next feature. About ten passes are enough, which makes it cheap not to store them.
"""

import math

import torch
from torch import Tensor

from torch_dfot.errors import ConvergenceError
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_clouds
from torch_dfot.problem.logs import CostsOrLog, Decisions, refuse_realism_from_log
from torch_dfot.problem.measure import normalised
from torch_dfot.problem.sides import sides_of
from torch_dfot.runtime.arithmetic import sum_by_index
from torch_dfot.runtime.checks import ArrayLike, as_number, result_dtype
from torch_dfot.runtime.entry import entry_point, warn
from torch_dfot.runtime.memory import free_memory
from torch_dfot.runtime.wording import format_figure
from torch_dfot.stats.distances import DistanceMatrix, distances, distances_to_sample
from torch_dfot.stats.mmd import cost_rows, decision_rows, in_own_unit
from torch_dfot.stats.objectives import optimal_objectives
from torch_dfot.stats.reliability import ReliabilityWarning

# This λ keeps the weights as even as a close fit allows. It suits distances whose shares add up to 1.
_ENTROPY = 0.001
# At this duality gap, the weights are within 0.5% of the best ones in total.
_GAP = 1e-8
# The first features come from this many scenarios. They halve the passes, and more would slow Newton's steps.
_LANDMARKS = 128
# This limits the passes, and Newton's steps in each. A scenario 10¹⁵ times too large takes about 25 passes.
_MOST_STEPS = 500
# A view stores its distances if they take at most this many bytes, as those among 11,000 scenarios do.
_KEPT_BYTES = 1 << 29
# If the data hardly vary, a view's unit is this share of a typical scenario's distance from them.
_LEAST_UNIT = 0.01

# These decide who is warned. The first is the relative energy distance of a random sample of 100 rows.
_OPEN_GAP = 0.01
_WRONG_OBJECTIVE = 0.03
_FEW_SHARE = 0.05
_FEW_SCENARIOS = 50


@entry_point
@torch.no_grad()
def reweight(
    x: ArrayLike,
    y: CostsOrLog,
    oracle: Oracle,
    b: ArrayLike | None = None,
    *,
    realism: float | None = None,
    progress: bool = False,
) -> Tensor:
    """Return weights for the scenarios `x`, under which their decisions, costs and objectives are like those of `y`.

    Let E be the energy distance from the weighted scenarios to the data, divided by the data's mean distance. For
    `r = realism`, the weights w minimise a weighted mean of three such distances, plus `0.001·Σ w·log w`:

        E(decisions)            with weight 1 − r
        E(costs)                with weight r
        E(optimal objectives)   with weight 2·r·(1 − r)

    That is convex, and is solved to a duality gap of 1e-8. The units of the costs and of the decisions do not matter.
    The oracle solves each row once. Time grows with the square of the number of rows, and memory with that number.

    Weights cannot make scenarios that are missing. A `stats.ReliabilityWarning` gives the figures if a distance stays
    over 0.01 + 1/m, or if the mean optimal objective is off by over 3% of its mean size. It also does if the *effective
    number* of scenarios, `1 / Σ w²`, is under 5% of n, or under both 50 and n/2.

    Args:
        x: the scenarios, (n, d), from any generator.
        y: the observed cost vectors, (m, d), or the `Decisions` that were made for them.
        oracle: the decision problem.
        b: non-negative weights of the rows of `y`, (m,). The default is equal weights.
        realism: from 0, which matches the decisions alone, to 1, which matches the costs alone and asks no oracle. The
            default is 0.5, or 0 for a log.
        progress: whether to show a progress bar.

    Returns:
        The weights, (n,), with total 1 and without a gradient.

    Raises:
        ValueError: if a sample is empty or not finite, if a weight is negative, if the shapes do not fit each other or
            the oracle, or if `realism` is out of range, or above 0 for a log.
        ConvergenceError: if rounding keeps the duality gap open.

    Examples:
        >>> from torch_dfot import oracles
        >>> x = [[2.0, 0.0], [0.0, 2.0]]
        >>> y = [[2.0, 0.0], [2.0, 0.0], [2.0, 0.0], [0.0, 2.0]]
        >>> reweight(x, y, oracles.TopK(1)).round(decimals=2)
        tensor([0.7500, 0.2500])

    See Also:
        - `oracles.Oracle.constraints`: states the feasible set, to decide with the weighted scenarios in cvxpy.
        - `DFLoss`: changes the scenarios themselves.
    """
    is_log = isinstance(y, Decisions)
    if realism is None:
        realism = 0.0 if is_log else 0.5
    realism = as_number(realism, "realism", 0, 1)
    if is_log:
        refuse_realism_from_log(realism, "y")
    (scenarios, _), (observed, y_weights) = checked_clouds(oracle, x, y, None, b, batched=False, y_may_be_log=True)
    y_weights = normalised(y_weights, observed)
    observed = observed[y_weights > 0]
    y_weights = y_weights[y_weights > 0]

    views = []
    objectives = None
    if realism < 1:
        model, data = sides_of(oracle, x, y, (scenarios, None), (observed, y_weights))
        views.append(_View("decisions", 1 - realism, *decision_rows(model, data, oracle), y_weights))
    if realism > 0:
        views.append(_View("costs", realism, *cost_rows(scenarios, observed), y_weights))
    if 0 < realism < 1:
        objectives = oracle.as_costs(torch.cat(optimal_objectives(model, data, oracle)))
        rows = in_own_unit(objectives[:, None], objectives[-1])
        label = torch.arange(len(rows), device=rows.device)
        views.append(_View("optimal objectives", 2 * realism * (1 - realism), rows, label, y_weights))

    weights = _best_weights(views, progress)
    _warn_of_a_poor_fit(weights, views, objectives, y_weights)
    return weights.to(result_dtype(x, y))


class _View:
    """One of the three energy distances. `rows` are the distinct points, and `label` has those of x and then of y.

    A *direction* (n,) stands for `Σ direction[i]·(scenario i − data)`. Its witness (n,) is its inner product with each
    `scenario i − data`, so `direction @ witness` is its squared norm.
    """

    def __init__(self, name: str, share: float, rows: Tensor, label: Tensor, y_weights: Tensor) -> None:
        self.name = name
        self.share = share
        x_label, y_label = label.split([len(label) - len(y_weights), len(y_weights)])
        x_rows, self.label = x_label.unique(return_inverse=True)
        y_rows, y_label = y_label.unique(return_inverse=True)
        y_masses = sum_by_index(y_label, y_weights, len(y_rows))

        self.within_x = DistanceMatrix(rows[x_rows], room=min(_KEPT_BYTES, free_memory(rows.device) / 4))
        self.to_y = distances_to_sample(rows[x_rows], rows[y_rows], y_masses)[self.label]
        self.within_y = (y_masses @ (DistanceMatrix(rows[y_rows]) @ y_masses[:, None])).item()
        least_unit = _LEAST_UNIT * self.to_y.median().item()
        self.unit = max(self.within_y, least_unit) or self.to_y.max().item() or 1.0

    def witness(self, direction: Tensor) -> Tensor:
        masses = direction.new_zeros(len(self.within_x.points), 1).index_add(0, self.label, direction[:, None])
        to_direction = (self.within_x @ masses)[self.label, 0]
        return (direction @ self.to_y + direction.sum() * (self.to_y - self.within_y) - to_direction) / self.unit

    def witnesses_of(self, landmarks: Tensor) -> Tensor:
        """Return the witnesses of single scenarios, (n, k), which need no pass over all the distances."""
        points = self.within_x.points
        to_landmarks = distances(points, points[self.label[landmarks]])[self.label]
        return (self.to_y[landmarks] + self.to_y[:, None] - self.within_y - to_landmarks) / self.unit


def _best_weights(views: list[_View], progress: bool) -> Tensor:
    """Return the weights in float64, by the method at the top of this module."""
    from tqdm import tqdm

    total_share = sum(view.share for view in views)
    count = len(views[0].label)
    landmarks = torch.arange(0, count, math.ceil(count / _LANDMARKS), device=views[0].label.device)
    witnesses = torch.stack([view.share * view.witnesses_of(landmarks) for view in views]).sum(0) / total_share

    # Each feature is the witness of a direction. Landmarks that repeat each other give none.
    squared_norms, axes = torch.linalg.eigh(witnesses[landmarks])
    is_new = squared_norms > 1e-9 * squared_norms[-1].clamp(min=1)
    axes = axes[:, is_new] / squared_norms[is_new].sqrt()
    features = witnesses @ axes
    directions = torch.zeros_like(features).index_copy(0, landmarks, axes)
    coefficients = features.new_zeros(features.shape[1])

    for _ in tqdm(range(_MOST_STEPS), "weights", math.inf, leave=False, unit="pass", disable=not progress):
        coefficients, weights = _best_in_span(features, coefficients)
        missed = weights - directions @ (weights @ features)
        witness = torch.stack([view.share * view.witness(missed) for view in views]).sum(0) / total_share
        gap = (missed @ witness).item()
        if gap < _GAP:
            return weights
        directions = torch.column_stack([directions, missed / math.sqrt(gap)])
        features = torch.column_stack([features, witness / math.sqrt(gap)])
        coefficients = torch.nn.functional.pad(coefficients, (0, 1))
    raise ConvergenceError(f"the weights' duality gap stays at {gap:.2g}; look for scenarios of an absurd size")


def _best_in_span(features: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Improve the witness `features @ coefficients` by damped Newton steps. Return its coefficients and its weights."""
    slope = 2 / _ENTROPY

    def negated_dual(trial: Tensor) -> float:
        return (trial @ trial + _ENTROPY * (-slope * (features @ trial)).logsumexp(0)).item()

    for _ in range(_MOST_STEPS):
        weights = (-slope * (features @ coefficients)).softmax(0)
        means = weights @ features
        residual = coefficients - means
        if residual @ residual < _GAP / 100:
            return coefficients, weights
        spread = (features - means) * weights.sqrt()[:, None]
        hessian = slope * (spread.T @ spread)
        hessian.diagonal().add_(1)
        step = torch.linalg.solve(hessian, residual)

        present = negated_dual(coefficients)
        rounding = 1e-14 * abs(present)
        while negated_dual(coefficients - step) > present - 0.2 * step @ residual + rounding:
            step /= 2
        coefficients = coefficients - step
    raise ConvergenceError("Newton's method found no weights; look for scenarios of an absurd size")


def _warn_of_a_poor_fit(weights: Tensor, views: list[_View], objectives: Tensor | None, y_weights: Tensor) -> None:
    """Warn once, with each figure that falls short. `objectives` are those of x and then of y, if they were matched."""
    findings = []
    limit = _OPEN_GAP + (y_weights @ y_weights).item()
    for view in views:
        distance = (weights @ view.witness(weights)).item()
        if distance > limit:
            findings.append(f"the {view.name} stay at an energy distance of {distance:.3g}, over {limit:.2g}")

    if objectives is not None:
        x_objectives, y_objectives = objectives.split([len(weights), len(y_weights)])
        mean = (weights @ x_objectives).item()
        true_mean = (y_weights @ y_objectives).item()
        if abs(mean - true_mean) > _WRONG_OBJECTIVE * (y_weights @ y_objectives.abs()) > 0:
            findings.append(f"the mean optimal objective is {format_figure(mean)}, not {format_figure(true_mean)}")

    count = len(weights)
    effective = 1 / (weights @ weights).item()
    if findings or effective < max(_FEW_SHARE * count, min(_FEW_SCENARIOS, count / 2)):
        findings.append(f"the effective number of scenarios is {effective:,.0f} of {count:,}")
        warn(
            f"weights cannot mend these scenarios: {'; '.join(findings)}. They cannot make what the generator misses, "
            "so check its units and columns, draw more scenarios, or train it with DFLoss",
            ReliabilityWarning,
        )
