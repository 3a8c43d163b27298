"""The decision-focused distance between two samples, as a loss."""

import contextlib
from typing import Any, Self

import torch
from torch import Tensor

from torch_dfot.gradients.dual import Reduction
from torch_dfot.gradients.lifting import clipped_for
from torch_dfot.gradients.surrogates import Gradient
from torch_dfot.losses.transport import Step, TransportLoss
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import decide
from torch_dfot.problem.inputs import Cloud, checked_local_clouds
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of, decisions_in, refuse_realism_from_log
from torch_dfot.problem.sides import Side
from torch_dfot.problem.symmetry import Symmetry
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.replay import Replay
from torch_dfot.runtime.shards import Group, Shards, copy_on_same_group, shards_of
from torch_dfot.runtime.transfers import deferring_checks
from torch_dfot.solvers.settings import Backend, Mode, Settings


class DFLoss(TransportLoss):
    """The decision-focused distance between two samples of cost vectors, as a training loss.

    Let `w*(x)` be the oracle's best decision for the cost vector x. The loss moves the model's sample `x`, with weights
    `a`, onto the data `y`, with weights `b`, and pays the regret of deciding for x when the true costs are y:

        ℓ(x, y) = y·w*(x) − y·w*(y)                 (negated if the oracle maximises)

        optimistic:   W = min over γ of  E_γ[ℓ] + eps·KL(γ ‖ a⊗b)
        robust:       W = max over γ of  E_γ[ℓ] − eps·KL(γ ‖ a⊗b)
        independent:  W = E_γ[ℓ]  for  γ = a⊗b

    Here γ ranges over the couplings of the two samples. The value is that of `solve`, and its gradients in `y`, `a` and
    `b` are exact. Its true gradient in `x` is zero almost everywhere, because a small change in a cost vector seldom
    changes its decision. So the backward pass gives `x` a surrogate gradient, which needs no tuning to the units of
    the costs.

    The optimistic loss matches the *distribution* of decisions, and ignores which x goes with which y. For paired data,
    add `SPOPlusLoss`. For a sampler that takes inputs, use `DFEnergyLoss`.

    By default the gradient trains a sampler to draw the data's costs as well as their decisions. If only the decisions
    matter, pass `gradient="debiased"`. For a point forecast, pass `realism=0`, which gives a *plain* gradient. Those
    lower the distance between the two batches, and with many decisions that distance is least for a model that has too
    little variety. Even a perfect sampler's loss stays positive: the empirical distance has a finite-sample bias, which
    we call the *floor*. So follow a sampler's progress with `stats.decision_mmd` and `stats.cost_mmd`, and not with the
    loss.

    A cost of 1e20 or more in size marks a forbidden choice, and is not learnt. Any smaller one is a cost.

    With `gradient="debiased"`, `y` may be a log of `Decisions`. A log has no costs under which to measure a regret, so
    the value is then that of `solve(y, x, oracle)`: the mean regret of the logged decisions under the model's costs, in
    the model's own units.

    Each argument is also an attribute. An assignment such as `loss.eps = 0.1` is checked as it is in the constructor,
    and holds from the next call.

    Args:
        oracle: the decision problem, which gives `w*`.
        mode: which coupling is used. "optimistic" takes the one with the least regret, "robust" the one with the most,
            and "independent" pairs every x with every y.
        eps: the strength of the KL term, in units of regret. At 0 the transport problem is solved exactly.
        symmetry: how to make the distance between the distributions μ of `x` and ν of `y` symmetric. None gives
            `W(μ, ν)`, and "sum" gives `W(μ, ν) + W(ν, μ)`. "js" gives the mean of the distances from μ and from ν to
            their equal mixture.
        gradient: the surrogate for the gradient in `x`. It never changes the value.

            - "spo+" follows the SPO+ subgradient between each point and its partner in the coupling.
            - "softmax" moves a point towards those of the batch's decisions that have low dual potentials.
            - "perturbed" moves it along random directions that lead to such decisions.
            - "cvxpylayers" differentiates a quadratically smoothed program. It needs the `cvx` extra.
            - "debiased" has mean zero when `x` and `y` have the same distribution, at any batch size. It needs the
                optimistic mode, no symmetry, and rows of `x` that are independent draws.
            - "auto" builds on "debiased" where there is realism. Otherwise it chooses "spo+" or "softmax".
        reduction: how the values of a batch of B problems are combined: "mean", "sum" or "none".
        tol: the L1 error in the coupling's marginals at which an entropic solve (`eps > 0`) stops.
        max_iter: the most steps that the solver may take, or None for its own limit. A step is a path or a pivot in an
            exact solve, and a pass over the data in an entropic one.
        strict: whether a solve that stops short of its tolerance raises `ConvergenceError`. If False, read `converged`
            after each call.
        backend: "native", or "geomloss" to let GeomLoss find the entropic potentials, which are then checked and
            finished. "geomloss" needs `eps > 0` and a single process.
        group: a process group whose ranks each hold some rows of `x` and `y`, or "world" for the default group. Every
            rank gets the value for all the rows, and `DistributedDataParallel` gets the gradient that one process
            would. With None, the call uses only the rows that it is given.
        solve_share: the share of the rows of `x` that a training step passes to the oracle, from 0 to 1. Lower it for
            a slow oracle. The other rows get the best of the decisions found so far, and each row of `y` is solved once
            and remembered. Below 1, the value of a training step is approximate. It is exact after `eval()`, under
            `no_grad`, and for an `x` that needs no gradient.
        realism: how far the gradient in `x` trains the costs and not only the decisions, from 0 to 1. At 1 the gradient
            does not depend on the oracle. It never changes the value. Above 0 it builds on the debiased gradient and
            has the same needs. The model must then be able to reach the data's scale, which `models.Rescaled` ensures.
            None means 0.5 if the gradient is "auto", the mode is optimistic, there is no symmetry, and `x` has at least
            two rows with weight. Otherwise it means 0.
        minibatch: a number of rows, at least 2, or None for the distance between the whole batches. With 64, both sides
            are shuffled and cut into parts of 64 rows, and the value is the mean distance between a part of `x` and one
            of `y`. Time and memory then grow linearly with the batch, and the floor is that of 64 rows. Every row with
            weight is used, and a pair of parts counts in proportion to the product of their weights. Each call in
            training mode deals new parts; after `eval()`, the same input gives the same value.

    Attributes:
        converged: whether every transport problem of the last call met its tolerance.

    Raises:
        ValueError: if an argument is out of its range, or if two do not suit each other, as `gradient="debiased"` and
            `mode="robust"` do not.
        ImportError: if `gradient="cvxpylayers"` and the `cvx` extra is not installed.

    Examples:
        The model's costs lead to item 0, which costs 3 more than item 1 in the data.

        >>> import torch
        >>> from torch_dfot import DFLoss, oracles
        >>> x = torch.tensor([[0.0, 1.0], [0.0, 2.0]], requires_grad=True)
        >>> loss = DFLoss(oracles.TopK(1, "min"))(x, [[3.0, 0.0]])
        >>> loss.item()
        3.0

        A step of descent makes item 0 dearer, and item 1 cheaper.

        >>> loss.backward()
        >>> x.grad.sum(0).sign()
        tensor([-1.,  1.])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 2.
        - Elmachtoub and Grigas (2022). Smart "Predict, then Optimize". Management Science 68(1).
        - Salimans, Zhang, Radford and Metaxas (2018). Improving GANs Using Optimal Transport. arXiv:1803.05573.

    See Also:
        - `solve`: gives the same value, with the coupling and the dual potentials.
        - `SPOPlusLoss`: trains a point forecast on paired data.
        - `DFEnergyLoss`: trains a sampler that takes inputs.
        - `SemiDiscreteDFLoss`: takes a distribution as the target, in place of a sample.
        - `stats.decision_mmd`: scores the decisions of the trained sampler.
    """

    def __init__(
        self,
        oracle: Oracle,
        mode: Mode = "optimistic",
        eps: float = 0.0,
        symmetry: Symmetry | None = None,
        gradient: Gradient = "auto",
        reduction: Reduction = "mean",
        *,
        tol: float = 1e-9,
        max_iter: int | None = None,
        strict: bool = True,
        backend: Backend = "native",
        group: Group = None,
        solve_share: float = 1.0,
        realism: float | None = None,
        minibatch: int | None = None,
    ) -> None:
        settings = Settings(mode, eps, tol, max_iter, strict, backend)
        super().__init__(oracle, settings, gradient, reduction, realism, symmetry, solve_share)
        self.group = group
        self.minibatch = minibatch
        self.converged = True

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy_on_same_group(self, self.group, memo)

    @entry_point
    def forward(self, x: CostsOrLog, y: CostsOrLog, a: ArrayLike | None = None, b: ArrayLike | None = None) -> Tensor:
        """Return the distance from the model's sample `x` to the data `y`.

        Args:
            x: the model's cost vectors, (n, d), or (B, n, d) for a batch of B problems.
            y: the data's cost vectors, (m, d) or (B, m, d). With `gradient="debiased"`, it may be a log of `Decisions`.
            a: the non-negative weights of the rows of `x`, (n,) or (B, n). They are normalised to a total of 1. The
                default is equal weights.
            b: the non-negative weights of the rows of `y`, (m,) or (B, m), which are normalised in the same way.

        Returns:
            A scalar, or one value for each problem, (B,), for a batch with `reduction="none"`.

        Raises:
            ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs; if weights
                are negative or all zero; if the settings do not allow a log where one is given; or if the debiased
                gradient gets fewer than two rows of `x` with weight.
            ConvergenceError: if `strict` is set and the solver stops short of its tolerance.
            TooLargeError: if the problem does not fit in memory.
        """
        shards = shards_of(self.group, array_of(x))
        # Ranks must raise together, so their checks cannot be put off.
        with deferring_checks() if shards.all_here else contextlib.nullcontext():
            x_cloud, y_cloud = checked_local_clouds(self.oracle, x, y, a, b, shards, batched=True, y_may_be_log=True)
            shards.require_same(realism=self.realism, gradient=self.gradient, minibatch=self.minibatch)
            if isinstance(y, Decisions):
                self._check_learns_from_log(x)

            points, weights = x_cloud
            replay = Replay.of(self, points)
            x_cloud = (points if isinstance(x, Decisions) else clipped_for(self.oracle, points), weights)
            oracle, model, data = self._sides(x, y, x_cloud, y_cloud, replay, shards)
            dtype = shards.widest(result_dtype(x, y))
            return self._distance(model, data, Step(oracle, dtype, replay, shards))

    def _check_learns_from_log(self, x: CostsOrLog) -> None:
        refuse_realism_from_log(self.realism or 0.0, "y")
        if self.gradient != "debiased":
            raise ValueError(
                f'a log as y needs gradient="debiased", got {self.gradient!r}: logged Decisions have no cost vectors, '
                "which every other gradient uses"
            )
        if isinstance(x, Decisions):
            raise ValueError("x and y cannot both be logs, as a regret needs cost vectors; use stats.decision_mmd")

    def _sides(
        self, x: CostsOrLog, y: CostsOrLog, x_cloud: Cloud, y_cloud: Cloud, replay: Replay, shards: Shards
    ) -> tuple[Oracle, Side, Side]:
        """Return the oracle that decides for the model in this call, the model's side and the data's."""
        oracle = self.oracle
        x_points, _ = x_cloud
        y_points, _ = y_cloud
        x_is_log = isinstance(x, Decisions)
        y_is_log = isinstance(y, Decisions)
        if not (x_points.is_cpu or x_is_log or y_is_log or self.solve_share < 1):
            # On an accelerator, one call halves the oracle's launches or transfers.
            with shards.raising_together():
                decisions = decide(oracle, torch.cat([x_points, y_points], -2))
            x_decisions, y_decisions = decisions.split([x_points.shape[-2], y_points.shape[-2]], -2)
            return oracle, Side(*x_cloud, x_decisions), Side(*y_cloud, y_decisions)

        if not self._is_approximate(x_points):
            with shards.raising_together():
                return oracle, Side.of(oracle, x_cloud, x_is_log), Side.of(self._data_oracle(), y_cloud, y_is_log)

        # The pool that stands in for the oracle starts from the data's decisions.
        with shards.raising_together():
            data = Side.of(self._data_oracle(), y_cloud, y_is_log)
        known = decisions_in(oracle, *y_cloud) if y_is_log else data.decisions.flatten(0, -2)
        known, _ = distinct_rows(known)
        known, _ = shards.gather(known)
        oracle = self._model_oracle(x_points, known, replay)
        with shards.raising_together():
            return oracle, Side.of(oracle, x_cloud), data

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, symmetry={self.symmetry!r}{self._share_repr()}"
