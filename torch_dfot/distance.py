"""The decision-focused distances."""

import functools
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_dfot.couplings.batch import CouplingBatch
from torch_dfot.couplings.coupling import Coupling, Lift
from torch_dfot.couplings.rows import Rows
from torch_dfot.gradients.dual import differentiable_value
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import Source
from torch_dfot.problem.measure import decisions_of
from torch_dfot.problem.transport import Transport, TransportBatch
from torch_dfot.runtime.checks import ArrayLike, finite_result, result_dtype
from torch_dfot.runtime.entry import HasHome, entry_point
from torch_dfot.runtime.shards import Group, shards_of
from torch_dfot.solvers.settings import Backend, Mode, Settings


@entry_point
def solve(
    x: Source,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    mode: Mode = "optimistic",
    eps: float = 0.0,
    *,
    tol: float = 1e-9,
    max_iter: int | None = None,
    strict: bool = True,
    backend: Backend = "native",
    group: Group = None,
) -> "Result":
    """Optimal transport from `x` to `y`, with the regret `ℓ(x, y) = y·w*(x) − y·w*(y)` as the cost.

    Over the couplings γ of the two weighted point sets (Liu and Liu, arXiv:2602.02800):

    - optimistic: `min E_γ[ℓ] + eps·KL(γ ‖ a⊗b)`
    - robust: `max E_γ[ℓ] − eps·KL(γ ‖ a⊗b)`
    - independent: `E_{a⊗b}[ℓ]`

    Args:
        x: the cost vectors that decisions are made for, (n, d), or (B, n, d) for B problems; or a log of the
            `Decisions` themselves.
        y: the cost vectors that they face, (m, d) or (B, m, d).
        oracle: the decision problem.
        a: non-negative weights of `x`, (n,) or (B, n). They are normalised; the default is equal weights.
        b: the same for `y`.
        mode: "optimistic", "robust" or "independent".
        eps: the strength of the KL term, in units of regret. Zero solves exactly.
        tol: the L1 error in the marginals at which an entropic solve stops.
        max_iter: a cap on the solver's steps: paths or pivots if exact, passes over the data if entropic.
        strict: whether a solve that stops short raises `ConvergenceError`. If not, read `converged`.
        backend: "geomloss" lets GeomLoss find the entropic potentials, which are then checked and finished.
        group: a process group, or "world" for the default one, whose ranks each hold a part of `x` and `y`.
            All of them must make the call, and each gets the global value.

    Returns:
        A `Result`. Its value is differentiable in `y`, `a` and `b`. To train `x`, use `DFLoss`.

    Examples:
        >>> from torch_dfot import oracles
        >>> x, y = [[0.0, 1.0], [1.0, 0.0]], [[3.0, 0.0], [0.0, 2.0]]
        >>> [solve(x, y, oracles.TopK(1, "min"), mode=mode).value for mode in ("optimistic", "robust")]
        [tensor(0.), tensor(2.5000)]
    """
    shards = shards_of(group)
    with shards.raising_together():
        settings = Settings(mode, eps, tol, max_iter, strict, backend)
    source, target, batched = checked_measures(oracle, x, y, a, b, shards)
    batch = TransportBatch.between(source.copy(), target.copy(), oracle, settings, shards)
    value = finite_result(differentiable_value(batch, source, target), shards.widest(result_dtype(x, y)))
    return Result(batch, value, batched)


class Result(HasHome):
    """What `solve` found. For a batch, every tensor has a leading dimension B.

    Attributes:
        value: the objective, with its KL term. Differentiable in `y`, `a` and `b`.
        converged: whether every problem met its tolerance.
        duality_gap: the objective's distance from its dual bound.
        marginal_error: the L1 distance of the coupling's marginals from `a` and `b`.
    """

    value: Tensor
    converged: bool
    duality_gap: Tensor
    marginal_error: Tensor

    def __init__(self, batch: TransportBatch, value: Tensor, batched: bool) -> None:
        self._batch, self._batched, solution = batch, batched, batch.solution
        self.value, self.converged = value if batched else value[0], solution.converged
        self.duality_gap, self.marginal_error = map(self._output, (solution.duality_gap, solution.marginal_error))
        batch.shards.read_together(self, "regret", "source_potentials", "target_potentials")

    def __repr__(self) -> str:
        return f"Result(value={self.value!r}, converged={self.converged})"

    @cached_property
    @entry_point
    def regret(self) -> Tensor:
        """The expected regret under the coupling. If there is a KL term it is left out, and so is the graph."""
        if self._batch.settings.eps == 0 or self._batch.settings.mode == "independent":
            return self.value
        return self._output(torch.stack([transport.regret() for transport in self._batch]))

    @cached_property
    @entry_point
    def source_potentials(self) -> Tensor:
        """The dual potential f of each point of `x`, (n,). With that of `y`, `a·f + b·g` is the value."""
        return self._output(torch.stack([transport.source_potentials for transport in self._batch]))

    @cached_property
    @entry_point
    def target_potentials(self) -> Tensor:
        """The dual potential g of each point of `y`, (m,)."""
        return self._output(torch.stack([transport.target_potentials for transport in self._batch]))

    @cached_property
    @entry_point
    def coupling(self) -> Any:
        """The optimal `Coupling`, or for a batch a `CouplingBatch`."""
        self._batch.shards.require_one_process(
            "a solve with a group has no coupling, as no rank holds all points; use its potentials"
        )
        couplings = [coupling_of(transport, self.value.dtype) for transport in self._batch]
        return CouplingBatch(couplings) if self._batched else couplings[0]

    def _output(self, tensor: Tensor) -> Tensor:
        return (tensor if self._batched else tensor[0]).to(self.value.dtype)


def coupling_of(transport: Transport, dtype: torch.dtype) -> Coupling:
    """The canonical lift of a solved problem."""
    problem = transport.problem
    # Partials, not closures, so that a coupling pickles.
    potentials = functools.partial(getattr, transport, "canonical_g")
    rows = Rows(transport.plan, problem.table, problem.grouping.mass, problem.target.weights, transport.eps, potentials)
    embed = functools.partial(_embed, transport)
    return Coupling(problem.source, problem.target, Lift(rows, problem.grouping.index, embed), transport.oracle, dtype)


def _embed(transport: Transport, x: Source, points: Tensor) -> tuple[Tensor, Tensor]:
    decisions, choice = decisions_of(transport.oracle, x, points, transport.problem.source.decisions)
    return transport.problem.grouping.sources_of(decisions, transport.problem.sign), choice
