"""Metrics that score a whole epoch: a distance between distributions is not a mean over batches."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torchmetrics import Metric
from torchmetrics.utilities.distributed import gather_all_tensors

from torch_dfot.distance import solve
from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.problem.inputs import checked_clouds, column_order
from torch_dfot.problem.logs import Decisions, Source, rows_of
from torch_dfot.regret import normalized_regret
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.devices import CPU, lacks_float64, with_float64
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.frames import ColumnOrder
from torch_dfot.solvers.settings import Mode, Settings
from torch_dfot.stats.mmd import cost_mmd, decision_mmd
from torch_dfot.stats.objectives import objective_error


class PointMetric(Metric):
    """Keeps every point until `compute`.

    The states are flat and float64, so that a rank without data can join the others. They do not depend on
    the oracle, so a `MetricCollection` may share them.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    layouts: list[Tensor]  # For each update: d, and 1 if it came in float64, plus 2 if x was a log.

    def __init__(self, oracle: Oracle, **options: Any) -> None:
        super().__init__(**{"dist_sync_fn": _gather_as_float64} | options)
        check_oracle(oracle)
        self.oracle = oracle
        for name in ("x", "y", "a", "b", "layouts"):
            self.add_state(name, [], "cat")

    @entry_point
    def update(self, x: Source, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None) -> None:
        """Add sources (n, d) or `Decisions`, and targets (m, d). Weights count across batches; the default is 1."""
        clouds = checked_clouds(self.oracle, rows_of(x), y, a, b, batched=False, empty=True, order=self._order)
        device = self._state_device()
        for names, (points, weights) in zip(("xa", "yb"), clouds, strict=True):
            for name, values in zip(
                names, (points, points.new_ones(len(points)) if weights is None else weights), strict=True
            ):
                getattr(self, name).append(values.detach().to(device, torch.float64, copy=True).flatten())
        layout = [clouds[0][0].shape[1], (result_dtype(rows_of(x), y) == torch.float64) + 2 * isinstance(x, Decisions)]
        self.layouts.append(torch.tensor(layout, dtype=torch.float64, device=device))

    def points(self) -> tuple[Any, Tensor, Tensor, Tensor]:
        """All of x, y, a and b so far."""
        x, y, a, b, layouts = (self._joined(name) for name in ("x", "y", "a", "b", "layouts"))
        if len(layouts) == 0:
            raise ValueError(f"{type(self).__name__} has no points; call update(x, y) before compute()")
        dims, kinds = layouts.view(-1, 2).T
        wide, logged = kinds % 2, kinds >= 2
        if logged.any() and not logged.all():
            raise ValueError("x must be Decisions in every update, or in none")
        if dims.min() != dims.max():
            raise ValueError(f"x and y must have the same d in every update, got {dims.unique().long().tolist()}")
        dtype, d = torch.float64 if wide.any() else torch.float32, int(dims[0])
        x, y = x.view(-1, d).to(dtype), y.view(-1, d).to(dtype)
        return Decisions(x) if logged.any() else x, y, a, b

    @cached_property
    def _order(self) -> ColumnOrder:
        """One for all updates, so that a later frame is matched to the first."""
        return column_order(self.oracle)

    def _state_device(self) -> torch.device:
        return with_float64(torch.zeros(0, device=self.device)).device

    def _on_own_device(self, score: Tensor) -> Tensor:
        return score if self._state_device() == self.device else score.float().to(self.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Module:
        probe = fn(torch.zeros(0, device=CPU))
        if not lacks_float64(probe):
            return super()._apply(fn, exclude_state)
        self._device = probe.device  # The states stay on the CPU.
        return self

    def _joined(self, name: str) -> Tensor:
        state = getattr(self, name)
        return state if isinstance(state, Tensor) else torch.cat(state) if state else torch.zeros(0, device=CPU)


class DFDistanceMetric(PointMetric):
    """The value of `solve` between all the points that `update` has seen, on all ranks.

    Args:
        oracle: the decision problem.
        mode: "optimistic", "robust" or "independent".
        eps: the strength of the KL term.
        **options: those of `torchmetrics.Metric`.

    Examples:
        >>> from torch_dfot import oracles
        >>> metric = DFDistanceMetric(oracles.TopK(1, "min"))
        >>> metric.update([[0.0, 1.0]], [[3.0, 0.0]])
        >>> metric.update([[1.0, 0.0]], [[0.0, 2.0]])
        >>> metric.compute()
        tensor(0.)
    """

    def __init__(self, oracle: Oracle, mode: Mode = "optimistic", eps: float = 0.0, **options: Any) -> None:
        super().__init__(oracle, **options)
        self.settings = Settings(mode, eps)

    def compute(self) -> Tensor:
        x, y, a, b = self.points()
        return self._on_own_device(solve(x, y, self.oracle, a, b, self.settings.mode, self.settings.eps).value)


class DecisionMMDMetric(PointMetric):
    """`stats.decision_mmd` between all the points that `update` has seen, on all ranks.

    Calling the metric scores that batch too, which takes two points a side; `update` takes any number.

    Args:
        oracle: the decision problem.
        **options: those of `torchmetrics.Metric`.

    Examples:
        >>> from torch_dfot import oracles
        >>> metric = DecisionMMDMetric(oracles.TopK(1))
        >>> metric.update([[1.0, 0.0]], [[0.0, 1.0]])
        >>> metric.update([[2.0, 0.0]], [[0.0, 3.0]])
        >>> metric.compute()
        tensor(2.8284)
    """

    def compute(self) -> Tensor:
        x, y, a, b = self.points()
        return self._on_own_device(decision_mmd(x, y, self.oracle, a, b))


class CostMMDMetric(PointMetric):
    """`stats.cost_mmd` between all the points that `update` has seen, on all ranks. It needs no oracle.

    Calling the metric scores that batch too, which takes two points a side; `update` takes any number.

    Args:
        **options: those of `torchmetrics.Metric`.

    Examples:
        >>> CostMMDMetric()([[3.0], [5.0]], [[0.0], [2.0]])
        tensor(1.)
    """

    def __init__(self, **options: Any) -> None:
        # The base class of oracles takes cost vectors of any length and sign.
        super().__init__(Oracle(), **options)

    def compute(self) -> Tensor:
        return self._on_own_device(cost_mmd(*self.points()))


class ObjectiveErrorMetric(PointMetric):
    """`stats.objective_error` between all the points that `update` has seen, on all ranks.

    Args:
        oracle: the decision problem.
        **options: those of `torchmetrics.Metric`.

    Examples:
        >>> from torch_dfot import oracles
        >>> ObjectiveErrorMetric(oracles.TopK(1))([[3.0, 0.0]], [[0.0, 2.0]])
        tensor(0.5000)
    """

    def compute(self) -> Tensor:
        x, y, a, b = self.points()
        return self._on_own_device(objective_error(x, y, self.oracle, a, b))


class NormalizedRegretMetric(PointMetric):
    """The total regret of paired predictions, over the total of `|y·w*(y)|`, as PyEPO reports it.

    Args:
        oracle: the decision problem.
        **options: those of `torchmetrics.Metric`.

    Examples:
        >>> from torch_dfot import oracles
        >>> NormalizedRegretMetric(oracles.TopK(1, "min"))([[0.0, 1.0]], [[3.0, 2.0]])
        tensor(0.5000)
    """

    def __init__(self, oracle: Oracle, **options: Any) -> None:
        super().__init__(oracle, **options)
        # A collection updates only one of the metrics with equal states, and this one would not pass weights on.
        self.add_state("_takes_no_weights", [], "cat")

    def update(self, x: Source, y: ArrayLike) -> None:  # type: ignore[override]
        """Add predictions (n, d) and the true cost vectors (n, d)."""
        if len(x) != len(y):
            raise ValueError(f"x and y must be paired row by row, got {len(x)} and {len(y)} rows")
        super().update(x, y)

    def compute(self) -> Tensor:
        return self._on_own_device(normalized_regret(*self.points()[:2], self.oracle))


def _gather_as_float64(tensor: Tensor, group: Any = None) -> list[Tensor]:
    # torchmetrics stands in for an empty state with a float32 tensor.
    return gather_all_tensors(tensor.double(), group)
