"""Metrics that score a whole epoch at once, since a distance between distributions is not a mean over batches."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import Module
from torchmetrics import Metric
from torchmetrics.utilities.distributed import gather_all_tensors

from torch_dfot.distance import solve
from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.problem.inputs import checked_clouds, column_order
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of
from torch_dfot.problem.scenarios import checked_scenarios
from torch_dfot.problem.sides import checked_sides
from torch_dfot.regret import normalized_regret
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.devices import CPU, lacks_float64, on_float64_device
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.frames import ColumnOrder
from torch_dfot.runtime.shards import copy_on_same_group
from torch_dfot.runtime.stored import Stored
from torch_dfot.solvers.settings import HasSettings, Mode, Settings
from torch_dfot.stats.mmd import cost_mmd, decision_mmd
from torch_dfot.stats.objectives import objective_error
from torch_dfot.stats.scenarios import mean_scenario_scores

# Each update records the sum of the flags that hold for it. Pickles contain these values, so they must not change.
_IS_FLOAT64 = 1
_X_IS_LOG = 2
_Y_IS_LOG = 4


class PointMetric(Stored, Metric):
    """The base of the metrics that keep every point until `compute`.

    The states `x`, `y`, `a` and `b` hold the points and their weights. They are flat and in float64, so that a rank
    without data can be gathered with the others, and `layouts` records how to restore them. They do not depend on the
    oracle, so a `MetricCollection` may share them among its metrics.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    layouts: list[Tensor]  # Each update adds two numbers: the length d of its cost vectors, and its flags.
    _y_may_be_log = False

    def __init__(self, oracle: Oracle, **options: Any) -> None:
        options.setdefault("dist_sync_fn", _gather_as_float64)
        super().__init__(**options)
        self.oracle = oracle
        for name in ("x", "y", "a", "b", "layouts"):
            self.add_state(name, default=[], dist_reduce_fx="cat")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "oracle":
            self._check_next_oracle(value)
        super().__setattr__(name, value)
        if name in ("oracle", "settings"):
            self._computed = None  # Otherwise torchmetrics would repeat its last result until the next update.

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy_on_same_group(self, self.process_group, memo)

    @entry_point
    def update(self, x: CostsOrLog, y: CostsOrLog, a: ArrayLike | None = None, b: ArrayLike | None = None) -> None:
        """Add a batch of points to each side.

        Args:
            x: the model's cost vectors, (n, d); or a log of `Decisions`, if the metric needs only their decisions.
            y: the data's cost vectors, (m, d). For `DecisionMMDMetric`, these may be `Decisions` too.
            a: the non-negative weights of the rows of `x`, (n,), which are 1 by default. They are normalised over all
                batches together, and not within each.
            b: the non-negative weights of the rows of `y`, (m,), which are treated in the same way.

        Raises:
            ValueError: if a value is not finite, a weight is negative, or the shapes do not fit each other or the
                oracle.
        """
        x_rows = array_of(x)
        (x_points, x_weights), (y_points, y_weights) = checked_clouds(
            self.oracle, x_rows, y, a, b, batched=False, empty=True, order=self._order, y_may_be_log=self._y_may_be_log
        )
        if x_weights is None:
            x_weights = x_points.new_ones(len(x_points))
        if y_weights is None:
            y_weights = y_points.new_ones(len(y_points))

        device = self._state_device()
        additions = {"x": x_points, "a": x_weights, "y": y_points, "b": y_weights}
        for name, values in additions.items():
            copied = values.detach().to(device, torch.float64, copy=True)
            getattr(self, name).append(copied.flatten())

        flags = _IS_FLOAT64 if result_dtype(x_rows, array_of(y)) == torch.float64 else 0
        flags |= _X_IS_LOG if isinstance(x, Decisions) else 0
        flags |= _Y_IS_LOG if isinstance(y, Decisions) else 0
        self.layouts.append(copied.new_tensor([x_points.shape[1], flags]))

    def points(self) -> tuple[Any, Any, Tensor, Tensor]:
        """Return all of x, y, a and b so far. Each side is a tensor of rows, or `Decisions` if it was given as such."""
        layouts = self._joined("layouts")
        if len(layouts) == 0:
            raise ValueError(f"{type(self).__name__} has no points; call update(x, y) before compute()")
        dims, flags = layouts.view(-1, 2).long().T
        if dims.min() != dims.max():
            raise ValueError(f"x and y must have the same d in every update, got {dims.unique().tolist()}")

        dtype = torch.float64 if (flags & _IS_FLOAT64).any() else torch.float32

        def side(name: str, is_log: Tensor) -> CostsOrLog:
            if is_log.any() and not is_log.all():
                raise ValueError(f"{name} must be Decisions in every update, or in none")
            rows = self._joined(name).view(-1, int(dims[0])).to(dtype)
            return Decisions(rows) if is_log.any() else rows

        return side("x", flags & _X_IS_LOG), side("y", flags & _Y_IS_LOG), self._joined("a"), self._joined("b")

    def _check_next_oracle(self, oracle: Oracle) -> None:
        """Check an oracle that is about to be assigned, and bring the order of the columns up to date.

        The points so far are stored in the order of the present oracle's variables. So an oracle with other variables
        is accepted only while there are no points.
        """
        check_oracle(oracle)
        if "_order" not in vars(self):  # No update has needed an order yet.
            return
        if oracle.variable_names == self.oracle.variable_names:
            self._order.objective = oracle.stated_objective
            return
        if len(self.layouts):
            raise ValueError("oracle names other variables than the last one; call reset() before assigning it")
        del self._order

    @cached_property
    def _order(self) -> ColumnOrder:
        """Return the order of the columns. All updates share it, so that a later data frame is matched to the first."""
        return column_order(self.oracle)

    def _state_device(self) -> torch.device:
        """Return the device that holds the states: the metric's own, or the CPU if that lacks float64."""
        probe = torch.zeros(0, device=self.device)
        return on_float64_device(probe).device

    def _on_own_device(self, score: Tensor) -> Tensor:
        """Return a score on the metric's device, in float32 if that device lacks float64."""
        if self._state_device() == self.device:
            return score
        return score.float().to(self.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Module:
        """Move the metric, as in `to` or `cuda`. The states do not follow it to a device that lacks float64."""
        probe = fn(torch.zeros(0, device=CPU))
        if not lacks_float64(probe):
            return super()._apply(fn, exclude_state)
        self._device = probe.device  # The states stay on the CPU.
        return self

    def _joined(self, name: str) -> Tensor:
        state = getattr(self, name)
        if isinstance(state, Tensor):  # Gathering it from all ranks has already joined it.
            return state
        return torch.cat(state) if state else torch.zeros(0, device=CPU)


class DFDistanceMetric(PointMetric, HasSettings):
    """The decision-focused distance between all the points that `update` has seen, on all ranks.

    The regret of deciding for the costs x and facing the costs y is `y·w*(x) − y·w*(y)`, where `w*` gives the optimal
    decision; for an oracle that maximises, the sign is reversed. The distance is the mean regret under a coupling of
    the two samples, and equals the value of `solve` on them.

    `mode`, `eps` and the solver's other settings (`tol`, `max_iter`, `strict` and `backend`) are attributes. A value
    that is assigned to one applies from the next `compute`.

    Args:
        oracle: the decision problem, which maps cost vectors to optimal decisions.
        mode: the coupling to use. "optimistic" takes the one with the least mean regret, "robust" the one with the
            greatest, and "independent" pairs every x with every y.
        eps: the strength of the entropic regularisation, which penalises the coupling's KL divergence from the
            independent one. The distance includes that term. With 0, the problem is solved exactly.
        **options: keywords for `torchmetrics.Metric`, such as `process_group`.

    Raises:
        ValueError: if `oracle` is not an oracle, `mode` is unknown, or `eps` is negative.

    Examples:
        >>> from torch_dfot import oracles
        >>> metric = DFDistanceMetric(oracles.TopK(1, "min"))
        >>> metric.update([[0.0, 1.0]], [[3.0, 0.0]])
        >>> metric.update([[1.0, 0.0]], [[0.0, 2.0]])
        >>> metric.compute()
        tensor(0.)

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 2.

    See Also:
        - `solve`: the same distance between two given samples, with its coupling.
        - `DFEvaluation`: a callback that logs this and other scores, with no change to the module.
    """

    def __init__(self, oracle: Oracle, mode: Mode = "optimistic", eps: float = 0.0, **options: Any) -> None:
        super().__init__(oracle, **options)
        self.settings = Settings(mode, eps)

    def compute(self) -> Tensor:
        """Return the distance between all the points so far, as a 0-d tensor."""
        x, y, a, b = self.points()
        result = solve(x, y, self.oracle, a, b, **vars(self.settings))
        return self._on_own_device(result.value)


class DecisionMMDMetric(PointMetric):
    """The maximum mean discrepancy (MMD) between the decisions for all the points that `update` has seen, on all ranks.

    With w and w′ the decisions for two different rows of x, and v and v′ those for two of y, it is the energy distance

        2·E‖w − v‖ − E‖w − w′‖ − E‖v − v′‖

    Its expectation is zero if the two distributions of decisions agree, so a single value can be slightly negative.
    Either side may be a log of past `Decisions`.

    Calling the metric also scores that batch alone, which needs two points on each side. `update` takes any number.

    Args:
        oracle: the decision problem, which maps cost vectors to optimal decisions.
        **options: keywords for `torchmetrics.Metric`, such as `process_group`.

    Raises:
        ValueError: from `compute`, if a side has fewer than two points with weight.

    Examples:
        >>> from torch_dfot import oracles
        >>> metric = DecisionMMDMetric(oracles.TopK(1))
        >>> metric.update([[1.0, 0.0]], [[0.0, 1.0]])
        >>> metric.update([[2.0, 0.0]], [[0.0, 3.0]])
        >>> metric.compute()
        tensor(2.8284)

    References:
        - Székely and Rizzo (2013). Energy statistics: A class of statistics based on distances.

    See Also:
        - `stats.decision_mmd`: the same score for two given samples.
        - `CostMMDMetric`: compares the cost vectors themselves.
    """

    _y_may_be_log = True

    def compute(self) -> Tensor:
        """Return the decision MMD between all the points so far, as a 0-d tensor."""
        x, y, a, b = self.points()
        return self._on_own_device(decision_mmd(x, y, self.oracle, a, b))


class CostMMDMetric(PointMetric):
    """The maximum mean discrepancy (MMD) between all the cost vectors that `update` has seen, on all ranks.

    It is the energy distance between the two samples, divided by the mean distance within y so that it has no units:

        (2·E‖x − y‖ − E‖x − x′‖ − E‖y − y′‖) / E‖y − y′‖

    Here x and x′ are different rows, as are y and y′. It is near 0 if the two distributions of costs agree, and can
    then be slightly negative. It ignores decisions, and so needs no oracle.

    Calling the metric also scores that batch alone, which needs two points on each side. `update` takes any number.

    Args:
        **options: keywords for `torchmetrics.Metric`, such as `process_group`.

    Raises:
        ValueError: from `compute`, if a side has fewer than two points with weight, or all rows of y are the same.

    Examples:
        >>> CostMMDMetric()([[3.0], [5.0]], [[0.0], [2.0]])
        tensor(1.)

    References:
        - Székely and Rizzo (2013). Energy statistics: A class of statistics based on distances.

    See Also:
        - `stats.cost_mmd`: the same score for two given samples.
        - `DecisionMMDMetric`: compares the decisions that the costs lead to.
    """

    def __init__(self, **options: Any) -> None:
        # The base class of oracles takes cost vectors of any length and sign.
        super().__init__(Oracle(), **options)

    def compute(self) -> Tensor:
        """Return the cost MMD between all the points so far, as a 0-d tensor."""
        return self._on_own_device(cost_mmd(*self.points()))


class ObjectiveErrorMetric(PointMetric):
    """The error in the distribution of optimal objectives, over all the points that `update` has seen, on all ranks.

    The optimal objective of a cost vector x is `x·w*(x)`, where `w*` gives the optimal decision. The score is the
    Wasserstein-1 distance between the two samples' optimal objectives, divided by the mean of `|y·w*(y)|`. Two samples
    of one distribution score above 0, so compare it with what real data score.

    Args:
        oracle: the decision problem, which maps cost vectors to optimal decisions.
        **options: keywords for `torchmetrics.Metric`, such as `process_group`.

    Raises:
        ValueError: from `compute`, if the optimal objective is 0 for all of y, or x is a log of `Decisions`.

    Examples:
        >>> from torch_dfot import oracles
        >>> ObjectiveErrorMetric(oracles.TopK(1))([[3.0, 0.0]], [[0.0, 2.0]])
        tensor(0.5000)

    See Also:
        - `stats.objective_error`: the same score for two given samples.
    """

    def compute(self) -> Tensor:
        """Return the objective error of all the points so far, as a 0-d tensor."""
        x, y, a, b = self.points()
        return self._on_own_device(objective_error(x, y, self.oracle, a, b))


class NormalizedRegretMetric(PointMetric):
    """The normalised regret of all the paired predictions that `update` has seen, on all ranks, as PyEPO reports it.

    With predictions xᵢ, true costs yᵢ and the optimal decision `w*`, it is

        Σᵢ (yᵢ·w*(xᵢ) − yᵢ·w*(yᵢ)) / Σᵢ |yᵢ·w*(yᵢ)|

    For an oracle that maximises, the sign of the numerator is reversed. If only the denominator is 0, the score is
    infinite.

    Args:
        oracle: the decision problem, which maps cost vectors to optimal decisions.
        **options: keywords for `torchmetrics.Metric`, such as `process_group`.

    Raises:
        ValueError: from `update`, if x and y have different numbers of rows.

    Examples:
        >>> from torch_dfot import oracles
        >>> metric = NormalizedRegretMetric(oracles.TopK(1, "min"))
        >>> metric([[0.0, 1.0]], [[3.0, 2.0]])
        tensor(0.5000)

    See Also:
        - `DFDistanceMetric`: the regret between two samples whose rows are not paired.
    """

    def __init__(self, oracle: Oracle, **options: Any) -> None:
        super().__init__(oracle, **options)
        # Among metrics with equal states, a `MetricCollection` updates only one. If that were this one, the others
        # would lose their weights. An extra state keeps it apart from them.
        self.add_state("_takes_no_weights", default=[], dist_reduce_fx="cat")

    def update(self, x: CostsOrLog, y: ArrayLike) -> None:  # type: ignore[override]
        """Add the predictions `x` (n, d), and the true cost vectors `y` (n, d) that they predict, row by row."""
        if len(x) != len(y):
            raise ValueError(f"x and y must be paired row by row, got {len(x)} and {len(y)} rows")
        super().update(x, y)

    def compute(self) -> Tensor:
        """Return the normalised regret of all the pairs so far, as a 0-d tensor."""
        x, y, _, _ = self.points()
        return self._on_own_device(normalized_regret(x, y, self.oracle))


class ScenarioScoresMetric(PointMetric):
    """The scores of a probabilistic forecast, over all the cases that `update` has seen, on all ranks.

    The forecast gives m scenarios for each case, which then has one outcome. The energy score of draws a against an
    outcome b is `E‖a − b‖ − ½·E‖a − a′‖`. Its mean is least when the draws have the outcome's distribution. `compute`
    returns a dict of three means over the cases, for each of which lower is better:

    - `decisions`: the energy score of the scenarios' decisions against the outcome's decision.
    - `costs`: the energy score of the scenarios themselves.
    - `regret`: the regret of deciding for the scenarios' mean. It falls as m grows, so compare models at the same m.

    Args:
        oracle: the decision problem, which maps cost vectors to optimal decisions.
        **options: keywords for `torchmetrics.Metric`, such as `process_group`.

    Raises:
        ValueError: from `update`, if the shapes do not fit, a case has fewer than two scenarios, or the outcomes are a
            log of `Decisions`.

    Examples:
        >>> from torch_dfot import oracles
        >>> metric = ScenarioScoresMetric(oracles.TopK(1))
        >>> metric([[[0.0, 4.0], [0.0, 4.0]]], [[3.0, 0.0]])
        {'decisions': tensor(1.4142), 'costs': tensor(5.), 'regret': tensor(3.)}

    References:
        - Gneiting and Raftery (2007). Strictly Proper Scoring Rules, Prediction, and Estimation.

    See Also:
        - `stats.scenario_scores`: the same scores for given scenarios.
        - `DFEnergyLoss`: trains a model on the two energy scores.
    """

    counts: list[Tensor]  # For each row of y, this many rows of x are its scenarios.

    def __init__(self, oracle: Oracle, **options: Any) -> None:
        super().__init__(oracle, **options)
        self.add_state("counts", default=[], dist_reduce_fx="cat")

    @entry_point
    def update(self, scenarios: ArrayLike, outcomes: ArrayLike) -> None:  # type: ignore[override]
        """Add scenarios (B, m, d) and their outcomes (B, d). Updates may differ in B and in m."""
        drawn, observed = checked_scenarios(self.oracle, scenarios, outcomes, self._order)
        dtype = result_dtype(scenarios, outcomes)
        self._add_cases(drawn.to(dtype), observed.to(dtype))

    def compute(self) -> dict[str, Tensor]:
        """Return the mean scores `decisions`, `costs` and `regret` over all the cases so far, as 0-d tensors."""
        x, y, _, _ = self.points()
        counts = self._joined("counts").long()
        scores = mean_scenario_scores(*checked_sides(self.oracle, x, y), counts, self.oracle)
        return {name: self._on_own_device(score.to(x.dtype)) for name, score in scores.items()}

    def _add_cases(self, x: Tensor, y: CostsOrLog) -> None:
        """Add scenarios x (B, m, d) with their outcomes y. If x is plain rows (n, d), each outcome has 0 scenarios."""
        super().update(x.flatten(0, -2), y)
        count = x.shape[1] if x.ndim == 3 else 0
        self.counts.append(torch.full((len(y),), count, dtype=torch.float64, device=self._state_device()))


def _gather_as_float64(tensor: Tensor, group: Any = None) -> list[Tensor]:
    """Gather a state from all ranks, in float64 even where torchmetrics has put a float32 tensor for an empty one."""
    return gather_all_tensors(tensor.double(), group)
