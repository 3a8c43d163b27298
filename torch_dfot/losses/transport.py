"""The step that the two transport losses share: a value from a solver, and a surrogate gradient in x."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor

from torch_dfot.gradients.dual import Reduction, Surrogate, differentiable_value, with_gradient
from torch_dfot.gradients.folds import fold_gradient
from torch_dfot.gradients.surrogates import Gradient, check_gradient, plain_gradient
from torch_dfot.losses.base import OracleLoss, reduced
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import refuse_log
from torch_dfot.problem.matched import matched_values
from torch_dfot.problem.measure import Measure, normalised
from torch_dfot.problem.sides import Side, host_measures, parts_of, shuffled
from torch_dfot.problem.symmetry import BACKWARD, SYMMETRIES, Symmetry
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import as_count, check_choice
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.markers import warn_of_small_markers
from torch_dfot.runtime.replay import Replay
from torch_dfot.runtime.shards import ALONE, Shards, check_group
from torch_dfot.solvers.settings import HasSettings, Settings

# This is what `realism=None` means where it applies. docs/study.md shows the trade.
_DEFAULT_REALISM = 0.5
# These attributes must suit each other, so assigning one checks them all.
_RELATED_SETTINGS = ("gradient", "realism", "oracle", "settings", "symmetry")


@dataclasses.dataclass(frozen=True)
class Step:
    """What all the problems of one call share."""

    oracle: Oracle  # The oracle for the model's points. Under `solve_share`, it is the one that answers from the pool.
    dtype: torch.dtype  # That of the result.
    replay: Replay
    shards: Shards = ALONE


class TransportLoss(OracleLoss, HasSettings):
    """A loss that solves a transport problem, and has a surrogate gradient."""

    noise_seed: Tensor
    # These defaults serve a loss that has no such setting, or that was pickled before the setting existed.
    realism: float | None = 0.0
    symmetry: Symmetry | None = None
    minibatch: int | None = None

    def __init__(
        self,
        oracle: Oracle,
        settings: Settings,
        gradient: Gradient,
        reduction: Reduction,
        realism: float | None,
        symmetry: Symmetry | None = None,
        solve_share: float = 1.0,
    ) -> None:
        super().__init__(oracle, reduction, solve_share)
        self.settings = settings
        self.symmetry = symmetry
        self.realism = realism
        self.gradient = gradient
        self._register_protected("noise_seed", torch.zeros((), dtype=torch.int64, device=CPU))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._protect_pickled_buffers(state, ["noise_seed"])

    def _checked_setting(self, name: str, value: Any) -> Any:
        if name != "realism" or value is not None:
            value = super()._checked_setting(name, value)
        if name == "symmetry":
            check_choice(value, name, SYMMETRIES)
        elif name == "group":
            check_group(value)
        elif name == "minibatch" and value is not None:
            value = as_count(value, name, 2)

        # The constructor sets the gradient last, so until then the related settings are not all there.
        if name == "gradient" or (name in _RELATED_SETTINGS and hasattr(self, "gradient")):
            related = {other: getattr(self, other) for other in _RELATED_SETTINGS if other != name}
            related[name] = value
            check_gradient(**related)
        return value

    def _distance(self, model: Side, data: Side, step: Step) -> Tensor:
        """Return the loss between two sides, with its surrogate gradient in the model's points."""
        if self.realism:
            refuse_log(model.logged, f"realism={self.realism:g}")
        if self.symmetry is not None:
            refuse_log(model.logged, f"symmetry={self.symmetry!r}")
        if not data.logged:
            warn_of_small_markers(data.points)
        # This goes around `Module.__setattr__`, which takes as long as certifying a small solve.
        vars(self)["converged"] = True

        (trains,) = step.shards.any([model.points.requires_grad and torch.is_grad_enabled()])
        needs_deal = self.minibatch is not None or (trains and self._fold_realism() is not None)
        if not needs_deal:
            value = self._value(model, data, step, self._plain_surrogate(trains, step), self.reduction)
        elif model.points.ndim == 2:
            value = self._dealt_value(model, data, trains, step)
        else:
            values = [self._dealt_value(model[p], data[p], trains, step) for p in range(len(model.points))]
            value = self._reduced(torch.stack(values), step.dtype)
        return step.replay.keep_with(value)

    def _fold_realism(self) -> float | None:
        """Return the realism of the folds' gradient, or None if the settings ask for a plain gradient."""
        if self.realism is None and self.gradient == "auto" and self.mode == "optimistic" and self.symmetry is None:
            return _DEFAULT_REALISM
        if self.realism or self.gradient == "debiased":
            return self.realism or 0.0
        return None

    def _dealt_value(self, model: Side, data: Side, trains: bool, step: Step) -> Tensor:
        """Return the loss of one problem whose rows are dealt at random, for the value or for the gradient."""
        shards = step.shards
        realism = self._fold_realism() if trains else None
        # A single row has no peers. Only the default gives way then: a gradient that the user named raises.
        if self.realism is None and self.gradient == "auto" and model.count(shards) < 2:
            realism = None
        surrogate = self._plain_surrogate(trains and realism is None, step)

        seed = shards.max(self._seed(step))
        dealt_model, dealt_data, phase = shuffled(model.pooled(shards), data.pooled(shards), seed)
        if self.minibatch is None or max(len(dealt_model), len(dealt_data)) <= self.minibatch:
            value = self._value(model, data, step, surrogate, "mean")
        else:
            value = self._mean_over_parts(dealt_model, dealt_data, self.minibatch, step, surrogate)

        if realism is None:
            return value
        gradient = fold_gradient(dealt_model, dealt_data, phase, realism, self.settings, self.minibatch)
        return with_gradient(value, dealt_model.points, gradient)

    def _mean_over_parts(self, model: Side, data: Side, size: int, step: Step, surrogate: Surrogate | None) -> Tensor:
        """Return the mean distance between parts of `size` rows of two shuffled sides, which hold all ranks' rows."""
        step = dataclasses.replace(step, shards=ALONE)
        count = math.ceil(max(len(model), len(data)) / size)
        model_parts = parts_of(model, count, size)
        data_parts = parts_of(data, count, size)
        pairs = list(zip(model_parts, data_parts, strict=True))
        if model.weights is None and data.weights is None:
            # Unlike each part's value, their mean needs no transfer to come back from the host.
            totals = [len(pair[0].points) * self._value(*pair, step, surrogate, "mean").double() for pair in pairs]
            return (torch.stack(totals).sum() / count).to(step.dtype)

        # Weights are normalised within a part, so a pair of parts counts in proportion to the weight that each holds.
        values = torch.cat([self._value(*pair, step, surrogate, "none") for pair in pairs]).double()
        shares = torch.ones_like(values)
        for groups in (model_parts, data_parts):
            if held := [group.weights for group in groups if group.weights is not None]:
                weights = torch.cat(held)
                shares = shares * normalised(weights.flatten(), weights).view_as(weights).sum(1)
        shares = shares / shares.sum()
        return (shares @ values).to(step.dtype)

    def _value(self, model: Side, data: Side, step: Step, surrogate: Surrogate | None, reduction: Reduction) -> Tensor:
        """Return the distance with its exact gradients. The model's points get only what a `surrogate` gives them."""
        if surrogate is None:
            model = dataclasses.replace(model, points=model.points.detach())
            has_logs = model.logged or data.logged
            if self.symmetry is None and step.shards.all_here and not has_logs:
                values = matched_values(model, data, self.settings, step.dtype)
                if values is not None:
                    return reduced(values, reduction).to(step.dtype)

        measures = host_measures(step.oracle, model, data, step.shards)
        # A log has no costs, so the regret is that of its decisions under the model's costs.
        terms = [BACKWARD] if data.logged else SYMMETRIES[self.symmetry]
        solved = [(term, self._solve(*term.measures(measures), step)) for term in terms]
        vars(self)["converged"] &= all(batch.solution.converged for _, batch in solved)
        return differentiable_value(solved, (model.cloud, data.cloud), step.dtype, surrogate, reduction)

    def _solve(self, source: Measure, target: Measure, step: Step) -> TransportBatch:
        """Solve a batch of problems on the host."""
        return TransportBatch.between(source, target, step.oracle, self.settings, step.shards)

    def _plain_surrogate(self, is_needed: bool, step: Step) -> Surrogate | None:
        """Return the function that gives a solved problem's plain gradient, if one is needed."""
        if not is_needed:
            return None
        seed = int(self._seed(step)) if self.gradient == "perturbed" else 0
        return functools.partial(plain_gradient, self.gradient, seed)

    def _seed(self, step: Step) -> Tensor:
        """Return the seed of this call's random choices, which advances with each call in training mode.

        A counter leaves torch's global generator as it was, and lets a checkpoint resume the sequence. All problems of
        a call get the same seed, so a problem's gradient does not depend on the batch that it is in.
        """

        def advance() -> Tensor:
            if self.training:
                with torch.inference_mode(False):  # A state dict must still be able to overwrite the counter.
                    vars(self)["noise_seed"] = self.noise_seed + 1
            return self.noise_seed

        return step.replay.choose("seed", advance)

    def extra_repr(self) -> str:
        realism = "" if self.realism is None else f", realism={self.realism:g}"
        minibatch = "" if self.minibatch is None else f", minibatch={self.minibatch}"
        return f"mode={self.mode!r}, eps={self.eps}, gradient={self.gradient!r}{realism}{minibatch}"
