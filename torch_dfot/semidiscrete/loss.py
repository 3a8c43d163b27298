"""A training loss whose target is a distribution or a stream, from which each step draws fresh points."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.gradients.dual import Reduction
from torch_dfot.gradients.lifting import clipped_for
from torch_dfot.gradients.surrogates import Gradient
from torch_dfot.losses.transport import Step, TransportLoss
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import check_observed, checked_cloud, column_order
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of
from torch_dfot.problem.measure import Measure
from torch_dfot.problem.reduction import reduce
from torch_dfot.problem.sides import Side
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_count, result_dtype
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.replay import Replay
from torch_dfot.semidiscrete.target import Draws, StreamEnded, Target, check_target
from torch_dfot.solvers.settings import Mode, Settings

# The settings of `DFLoss` that do not apply here, with the values that leave them off.
_UNSUPPORTED = {"symmetry": None, "group": None, "solve_share": 1.0, "minibatch": None}


class SemiDiscreteDFLoss(TransportLoss):
    """The decision-focused distance from `x` to a target that can only be sampled, as a training loss.

    Each call draws `samples` fresh points from the target, and solves the transport problem from `x` to them, with the
    regret as the cost. The value is therefore that of `DFLoss` on those draws. Its gradient in `x` is zero almost
    everywhere, so the backward pass uses a surrogate. The draws keep their graph, so the parameters of a
    reparameterised target get the exact gradient of the dual. An entropic solve starts from the potentials of the call
    before.

    Each argument is also an attribute, which may be assigned between calls.

    Args:
        oracle: the decision problem.
        target: a torch `Distribution` whose samples are vectors of d costs; a function from a count to (count, d)
            points; or an iterable of batches, each (any, d), in random order. A stream that can start again at its end,
            such as a DataLoader, does so.
        mode: which coupling is used. "optimistic" takes the one with the least regret, "robust" the one with the most,
            and "independent" pairs every x with every draw.
        eps: the strength of the KL term, in units of regret. At 0 the transport problem is solved exactly.
        gradient: the surrogate for the gradient in `x`. It never changes the value.

            - "spo+" follows the SPO+ subgradient between each point and its partner in the coupling.
            - "softmax" moves a point towards those of the batch's decisions that have low dual potentials.
            - "perturbed" moves it along random directions that lead to such decisions.
            - "cvxpylayers" differentiates a quadratically smoothed program. It needs the `cvx` extra.
            - "debiased" has mean zero when `x` has the target's distribution. It needs the optimistic mode, and rows
                of `x` that are independent draws.
            - "auto" builds on "debiased" where there is realism. Otherwise it chooses "spo+" or "softmax".
        reduction: how the values of a batch of B problems are combined: "mean", "sum" or "none".
        samples: the number of draws in each call. The value's noise falls as one over its square root. The debiased
            gradient uses only about as many draws as `x` has points.
        generator: makes the draws repeatable. Without it they come from torch's global generator.
        realism: how far the gradient in `x` trains the costs and not only the decisions, from 0 to 1. At 1 the gradient
            does not depend on the oracle. It never changes the value. Above 0 it builds on the debiased gradient and
            has the same needs. None means 0.5 if the gradient is "auto", the mode is optimistic, and `x` has at least
            two rows with weight. Otherwise it means 0.

    Raises:
        ValueError: if `target` is an array, or none of the three kinds; if an argument is out of its range; or if two
            do not suit each other, as `gradient="debiased"` and `mode="robust"` do not.
        ImportError: if `gradient="cvxpylayers"` and the `cvx` extra is not installed.

    Examples:
        >>> from torch_dfot import oracles
        >>> mean = torch.zeros(2, requires_grad=True)
        >>> target = torch.distributions.Normal(mean, 1.0)
        >>> loss = SemiDiscreteDFLoss(oracles.TopK(1, "min"), target)
        >>> loss([[0.0, 1.0]]).backward()
        >>> mean.grad.round(decimals=1)
        tensor([ 0.5000, -0.5000])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 4.

    See Also:
        - `DFLoss`: the loss against an array of target points.
        - `solve_semidiscrete`: estimates the same distance to a tolerance, with a standard error and no gradient.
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
        realism: float | None = None,
    ) -> None:
        super().__init__(oracle, Settings(mode, eps), gradient, reduction, realism)
        self._draws = Draws(target, generator, repeats=True)
        self.target = target
        self.samples = samples
        # The decisions with mass in the last call's first problem, and their potentials.
        self._last: tuple[Tensor, Tensor] | None = None

    @property
    def generator(self) -> torch.Generator | None:
        """The generator of the draws, or None for torch's global one. Assigning another one restarts a stream."""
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
    def forward(self, x: CostsOrLog, a: ArrayLike | None = None) -> Tensor:
        """Draw fresh points from the target, and return the distance from `x` to them.

        Args:
            x: the model's cost vectors, (n, d), or (B, n, d) for a batch of B problems, which all face the same draws.
                It may also be a log of `Decisions`.
            a: the non-negative weights of the rows of `x`, (n,) or (B, n). They are normalised to a total of 1. The
                default is equal weights.

        Returns:
            A scalar, or one value for each problem, (B,), for a batch with `reduction="none"`.

        Raises:
            ValueError: if `x` or a draw is not finite or has the wrong shape; if the weights are negative or all zero;
                or if a stream ends and cannot start again.
            ConvergenceError: if the solver stops short of its tolerance.
        """
        order = column_order(self.oracle)
        points, weights = checked_cloud(self.oracle, array_of(x), a, batched=True, order=order)
        replay = Replay.of(self, points)

        try:
            drawn = self._draws.take(self.samples, points, order, replay)
        except StreamEnded:
            raise ValueError(f"target is a stream that ended before it gave {self.samples:,} more points") from None
        check_observed(self.oracle, drawn, "each sample of target")

        data = Side.of(self.oracle, (drawn, None))
        if points.ndim == 3:  # All problems face the same draws.
            data = data[torch.arange(len(drawn), device=drawn.device).expand(len(points), -1)]
        is_log = isinstance(x, Decisions)
        model = Side.of(self.oracle, (points if is_log else clipped_for(self.oracle, points), weights), is_log)
        return self._distance(model, data, Step(self.oracle, result_dtype(x), replay))

    def _solve(self, source: Measure, target: Measure, step: Step) -> TransportBatch:
        """Solve a batch of problems on the host, from the potentials of the last solve."""
        problem = reduce(source, target, self.oracle, self.settings.sign)
        decisions = problem.grouping.decisions
        batch = TransportBatch.solve(problem, self.oracle, self.settings, start=self._warm_start(decisions))

        f = batch.solution.f[0]
        has_mass = np.isfinite(f)
        self._last = (torch.from_numpy(decisions[0][has_mass]), torch.from_numpy(f[has_mass]))
        return batch

    def _warm_start(self, decisions: np.ndarray) -> np.ndarray | None:
        """Return the last call's potentials for these decisions (B, K, d), or None unless most of them had one.

        A decision that is new starts with the lowest of the last potentials.
        """
        if self.eps == 0 or self._last is None:
            return None
        last_decisions, last_f = map(to_numpy, self._last)
        if last_decisions.shape[1] != decisions.shape[2]:
            return None

        # The last decisions come first and are distinct, so each one's label is its own index.
        _, label = distinct_rows(np.concatenate([last_decisions, *decisions]))
        index = label[len(last_f) :]
        is_new = index >= len(last_f)
        if is_new.mean() >= 1 / 2:
            return None
        start = np.where(is_new, last_f.min(), last_f.take(index, mode="clip"))
        return start.reshape(decisions.shape[:2])
