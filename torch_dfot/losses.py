"""The distances as training losses."""

import functools
from typing import Literal

import torch
from torch import Tensor, nn

from torch_dfot.gradients.dual import Surrogate, differentiable_value
from torch_dfot.gradients.surrogates import Gradient, check_gradient, surrogate_gradient
from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.problem.inputs import checked_measures, checked_pairs
from torch_dfot.problem.measure import Measure, decide
from torch_dfot.problem.probes import probe_decisions
from torch_dfot.problem.symmetry import SYMMETRIES, Symmetry, symmetrised
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.regret import regret_of
from torch_dfot.runtime.checks import ArrayLike, check_choice, finite_result, result_dtype
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.replay import Call
from torch_dfot.runtime.shards import Group, shards_of
from torch_dfot.solvers.settings import Backend, Mode, Settings

Reduction = Literal["mean", "sum", "none"]


class OracleLoss(nn.Module):
    """What the losses share: an oracle, and a reduction over the batch."""

    def __init__(self, oracle: Oracle, reduction: Reduction) -> None:
        super().__init__()
        check_oracle(oracle)
        check_choice(reduction, "reduction", ("mean", "sum", "none"))
        self.oracle, self.reduction = oracle, reduction

    def _reduced(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        if self.reduction != "none":
            values = values.mean() if self.reduction == "mean" else values.sum()
        return finite_result(values, dtype)


class TransportLoss(OracleLoss):
    """What the DF losses share: solver settings, and a surrogate gradient."""

    noise_seed: Tensor

    def __init__(
        self,
        oracle: Oracle,
        settings: Settings,
        gradient: Gradient,
        reduction: Reduction,
        symmetry: Symmetry | None = None,
    ) -> None:
        super().__init__(oracle, reduction)
        check_choice(symmetry, "symmetry", SYMMETRIES)
        check_gradient(gradient, oracle, settings.mode, symmetry)
        self.settings, self.gradient = settings, gradient
        self.register_buffer("noise_seed", torch.zeros((), dtype=torch.int64, device=CPU))

    def _surrogate_for(self, call: Call) -> Surrogate:
        """The gradient rule for one call. All its problems share their noise, so batching changes nothing."""
        is_random = self.gradient == "perturbed" and torch.is_grad_enabled()
        seed = call.choose("noise", self._next_seed) if is_random else 0
        return functools.partial(surrogate_gradient, self.gradient, self.settings, seed)

    def _next_seed(self) -> int:
        # A buffer, not the global generator: that stays as it was, and a checkpoint resumes the sequence.
        self.noise_seed = self.noise_seed + 1
        return int(self.noise_seed)

    def extra_repr(self) -> str:
        return f"mode={self.settings.mode!r}, eps={self.settings.eps}, gradient={self.gradient!r}"


class DFLoss(TransportLoss):
    """The value of `solve`, with a gradient that trains `x`.

    The value is the true distance, and its gradients in `y`, `a` and `b` are exact. Its gradient in `x` is
    zero almost everywhere, so the backward pass uses a surrogate, which needs no tuning to the costs' units.

    The optimistic loss matches the *distribution* of decisions, and ignores which x goes with which y.
    For paired data, add `SPOPlusLoss`.

    To train a sampler, pass `gradient="debiased"`. The other gradients lower the distance between the two batches,
    which with many decisions is least for a model that has too little variety. With the debiased one the value
    settles at the floor, the distance between two batches of the target, so follow `stats.decision_mmd` instead.

    Args:
        oracle: the decision problem.
        mode: "optimistic", "robust" or "independent".
        eps: the strength of the KL term, in units of regret.
        symmetry: None for `W(μ, ν)`; "sum" for `W(μ, ν) + W(ν, μ)`; "js" for the mean of the two measures'
            distances to their mixture.
        gradient: "debiased", "spo+", "softmax", "perturbed" or "cvxpylayers"; "auto" chooses "spo+" or "softmax".
            "debiased" needs the optimistic mode, no symmetry, and rows of `x` that are independent draws.
        reduction: "mean", "sum" or "none", over a batch of problems.
        tol: as in `solve`.
        max_iter: as in `solve`.
        strict: as in `solve`. If False, read `converged` after each call.
        backend: as in `solve`.
        group: a process group, or "world" for the default one, whose ranks each hold a part of `x` and `y`.
            Every rank gets the global value, and `DistributedDataParallel` the one-process gradient.

    Example:
        >>> from torch_dfot import oracles
        >>> x = torch.tensor([[0.0, 1.0]], requires_grad=True)
        >>> loss = DFLoss(oracles.TopK(1, "min"))(x, [[3.0, 0.0]])
        >>> loss.item()
        3.0
        >>> loss.backward()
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
    ) -> None:
        super().__init__(oracle, Settings(mode, eps, tol, max_iter, strict, backend), gradient, reduction, symmetry)
        self.symmetry, self.group, self.converged = symmetry, group, True

    @entry_point
    def forward(self, x: ArrayLike, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None) -> Tensor:
        """The distance from `x` (n, d) with weights `a` to `y` (m, d) with weights `b`, or a batch of them."""
        shards = shards_of(self.group)
        model, data, batched = checked_measures(self.oracle, x, y, a, b, shards)
        call = Call.of(self, model.points) if self.gradient == "perturbed" else Call()  # No other makes a choice.
        self.converged, surrogate = True, self._surrogate_for(call)

        def distance(source: Measure, target: Measure) -> Tensor:
            batch = TransportBatch.between(source, target, self.oracle, self.settings, shards)
            self.converged &= batch.solution.converged
            return differentiable_value(batch, source, target, surrogate if source is model else None)

        values = call.keep_with(symmetrised(distance, model, data, self.symmetry))
        return self._reduced(values if batched else values[0], shards.widest(result_dtype(x, y)))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, symmetry={self.symmetry!r}"


class SPOPlusLoss(OracleLoss):
    """The paired SPO+ loss `(2x − y)·(w*(y) − w*(2x − y))`, negated when maximising.

    It is convex in `x` and bounds the regret from above (Elmachtoub and Grigas, 2022). Where the program is unbounded
    at `2x − y` the loss would be infinite, so its decision there takes one finite step. That still bounds the regret.

    Args:
        oracle: the decision problem.
        reduction: "mean", "sum" or "none", over the pairs.

    Example:
        >>> from torch_dfot import oracles
        >>> SPOPlusLoss(oracles.TopK(1, "min"))([[0.0, 1.0]], [[3.0, 0.0]])
        tensor(5.)
    """

    def __init__(self, oracle: Oracle, reduction: Reduction = "mean") -> None:
        super().__init__(oracle, reduction)

    @entry_point
    def forward(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        """The loss of predictions `x` (..., d) for the true cost vectors `y`."""
        predicted, true = checked_pairs(self.oracle, x, y)
        mirrored = 2 * predicted - true
        best = decide(self.oracle, true).expand_as(mirrored)

        def better_of_the_pair(probes: Tensor) -> Tensor:
            made, ideal = (w.reshape(probes.shape) for w in (decide(self.oracle, predicted).expand_as(best), best))
            return torch.where((probes * (made - ideal)).sum(1, keepdim=True) < 0, made, ideal)

        decisions, choice = probe_decisions(self.oracle, mirrored[None], better_of_the_pair, _typical_length(best))
        return self._reduced(regret_of(best, decisions[choice[0]], mirrored, self.oracle), result_dtype(x, y))


def _typical_length(decisions: Tensor) -> float:
    return decisions.norm(dim=-1).mean().item() or 1.0
