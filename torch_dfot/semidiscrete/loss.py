"""A loss against a law."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torch_dfot.gradients.dual import differentiable_value
from torch_dfot.gradients.lifting import clipped_for
from torch_dfot.gradients.surrogates import Gradient
from torch_dfot.loss_base import Reduction, TransportLoss
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import check_observed, checked_cloud, column_order
from torch_dfot.problem.logs import Decisions, Source, rows_of
from torch_dfot.problem.measure import measure_of, measure_of_log
from torch_dfot.problem.reduction import reduce
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, as_count, result_dtype
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.replay import Call
from torch_dfot.runtime.shards import ALONE
from torch_dfot.semidiscrete.target import Draws, StreamEnded, Target, check_target
from torch_dfot.solvers.settings import Mode, Settings

# The settings of `DFLoss` that do not apply here, with the values that leave them off.
_UNSUPPORTED = {"symmetry": None, "group": None, "solve_share": 1.0}


class SemiDiscreteDFLoss(TransportLoss):
    """`DFLoss` against fresh draws from a law, started from the potentials of the step before.

    The draws keep their graph, so a reparameterised target gets the exact gradient of the dual. Each argument is also
    an attribute, which may be assigned between calls.

    Args:
        oracle: the decision problem.
        target: as in `solve_semidiscrete`. A stream that can start again, such as a DataLoader, does.
        mode: "optimistic", "robust" or "independent".
        eps: the strength of the KL term.
        gradient: as in `DFLoss`.
        reduction: as in `DFLoss`.
        samples: the draws in each step. The value's noise falls as one over its square root. The debiased
            gradient uses only about as many as `x` has points.
        generator: makes the draws repeatable. Without it they come from torch's global generator.
        realism: as in `DFLoss`.

    Examples:
        >>> from torch_dfot import oracles
        >>> mean = torch.zeros(2, requires_grad=True)
        >>> loss = SemiDiscreteDFLoss(oracles.TopK(1, "min"), torch.distributions.Normal(mean, 1.0))
        >>> loss([[0.0, 1.0]]).backward()
        >>> mean.grad.round(decimals=1)
        tensor([ 0.5000, -0.5000])
    """

    def __init__(
        self,
        oracle: Oracle,
        target: Target,
        mode: Mode = "optimistic",
        eps: float = 0.0,
        gradient: Gradient = "auto",
        reduction: Reduction = "mean",
        *,
        samples: int = 8192,
        generator: torch.Generator | None = None,
        realism: float = 0.0,
    ) -> None:
        super().__init__(oracle, Settings(mode, eps), gradient, reduction, realism=realism)
        self._draws = Draws(target, generator, repeats=True)
        self.target = target
        self.samples = samples
        self._last: tuple[Tensor, Tensor] | None = None

    @property
    def generator(self) -> torch.Generator | None:
        """The argument. Assigning another one restarts a stream."""
        return self._draws.generator

    @generator.setter
    def generator(self, generator: torch.Generator | None) -> None:
        self._draws = Draws(self.target, generator, repeats=True)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "target":
            self._draws = Draws(value, self.generator, repeats=True)

    def _checked_setting(self, name: str, value: Any) -> Any:
        if name == "samples":
            return as_count(value, name)
        if name == "target":
            check_target(value)
        elif name in _UNSUPPORTED and value != _UNSUPPORTED[name]:
            raise ValueError(f"SemiDiscreteDFLoss has no {name}, got {value!r}; use DFLoss on draws from the target")
        return super()._checked_setting(name, value)

    @entry_point
    def forward(self, x: Source, a: ArrayLike | None = None) -> Tensor:
        """The distance from `x` (n, d) with weights `a`, or from each problem of a batch, to the target."""
        order = column_order(self.oracle)
        points, weights = checked_cloud(self.oracle, rows_of(x), a, batched=True, order=order)
        call = Call.of(self, points)
        try:
            drawn = self._draws.take(self.samples, points, order, call)
        except StreamEnded:
            raise ValueError(f"target is a stream that ended before it gave {self.samples:,} more points") from None
        check_observed(self.oracle, drawn, "each sample of target")
        target, shape = measure_of(self.oracle, drawn), (len(points) if points.ndim == 3 else 1, self.samples)
        target = dataclasses.replace(
            target,
            points=drawn.expand(*shape, -1),
            weights=target.weights.expand(shape),
            choice=target.choice.expand(shape),
        )
        if isinstance(x, Decisions):
            source = measure_of_log(self.oracle, points, weights, target, ALONE)
        else:
            source = measure_of(self.oracle, clipped_for(self.oracle, points), weights)
        surrogate = self._surrogate_for(call, source)
        problem = reduce(source, target, self.oracle, self.settings.sign)
        start = call.choose("start", lambda: self._start(problem.grouping.decisions))
        batch = TransportBatch(problem, self.oracle, self.settings, start=start)
        live = batch.solution.f[0].isfinite()
        self._last = problem.grouping.decisions[0, live], batch.solution.f[0, live]
        values = call.keep_with(differentiable_value(batch, source, target, surrogate))
        return self._reduced(values if points.ndim == 3 else values[0], result_dtype(x))

    def _start(self, decisions: Tensor) -> Tensor | None:
        """The last potentials, if most of these decisions had one. A new one starts with the lowest."""
        if self._last is None or self._last[0].shape[1] != decisions.shape[2]:
            return None
        known, f = (tensor.to(decisions.device) for tensor in self._last)
        distinct, label = distinct_rows(torch.cat([known, decisions.flatten(0, 1)]))
        start = f.new_full((len(distinct),), torch.nan).index_copy_(0, label[: len(f)], f)[label[len(f) :]]
        if start.isnan().sum() >= len(start) / 2:
            return None
        return start.nan_to_num(f.min().item()).view(decisions.shape[:2])
