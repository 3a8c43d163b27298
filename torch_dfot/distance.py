"""The decision-focused distances: `solve`, and the `Result` that it returns."""

import functools
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.couplings.batch import CouplingBatch
from torch_dfot.couplings.coupling import Coupling, Lift
from torch_dfot.couplings.rows import Rows
from torch_dfot.gradients.dual import differentiable_value
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import decisions_of
from torch_dfot.problem.inputs import checked_local_clouds, column_order, measures_of
from torch_dfot.problem.logs import CostsOrLog
from torch_dfot.problem.on_device import DeviceTransport, solve_on_device
from torch_dfot.problem.sides import host_measures, sides_of
from torch_dfot.problem.symmetry import FORWARD
from torch_dfot.problem.transport import Transport, TransportBatch
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, finite_result, result_dtype
from torch_dfot.runtime.entry import FollowsInputDevice, entry_point
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.shards import Group, shards_of
from torch_dfot.runtime.stored import Stored
from torch_dfot.solvers.plans import plan_on
from torch_dfot.solvers.settings import Backend, Mode, Settings


@entry_point
def solve(
    x: CostsOrLog,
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
    """Solve the optimal transport problem from `x` to `y` whose cost is the regret of a decision.

    Let `w*(x)` be the oracle's best decision for the cost vector x. The regret of deciding for x when the true costs
    are y is

        ℓ(x, y) = y·w*(x) − y·w*(y)                 (negated if the oracle maximises)

    The decision-focused distance is the expected regret under a coupling γ of the two samples. A coupling is an (n, m)
    matrix of probabilities whose rows add up to `a`, and whose columns add up to `b`. The mode says which one is used:

        optimistic:   W = min over γ of  E_γ[ℓ] + eps·KL(γ ‖ a⊗b)
        robust:       W = max over γ of  E_γ[ℓ] − eps·KL(γ ‖ a⊗b)
        independent:  W = E_γ[ℓ]  for  γ = a⊗b

    The distance is in the units of the objective, and is not symmetric in `x` and `y`. A point of `x` matters only
    through its decision. So the n points are grouped by their K distinct decisions, and the problem that is solved has
    only K sources. The (n, m) table of regrets is never needed.

    Args:
        x: the cost vectors that decisions are made for, (n, d), or (B, n, d) for a batch of B problems. It may also be
            a log of the `Decisions` themselves.
        y: the true cost vectors, under which those decisions are judged, (m, d) or (B, m, d).
        oracle: the decision problem, which gives `w*`.
        a: the non-negative weights of the rows of `x`, (n,) or (B, n). They are normalised to a total of 1. The default
            is equal weights.
        b: the non-negative weights of the rows of `y`, (m,) or (B, m), which are normalised in the same way.
        mode: which coupling is used. "optimistic" takes the one with the least regret, "robust" the one with the most,
            and "independent" pairs every x with every y.
        eps: the strength of the KL term, in units of regret. At 0 the problem is solved exactly. As it grows, the
            coupling approaches the independent one.
        tol: the L1 error in the coupling's marginals at which an entropic solve (`eps > 0`) stops.
        max_iter: the most steps that the solver may take, or None for its own limit. A step is a path or a pivot in an
            exact solve, and a pass over the data in an entropic one.
        strict: whether a solve that stops short of its tolerance raises `ConvergenceError`. If False, read the result's
            `converged`.
        backend: "native", or "geomloss" to let GeomLoss find the entropic potentials, which are then checked and
            finished. "geomloss" needs `eps > 0` and a single process.
        group: a process group whose ranks each hold some rows of `x` and `y`, or "world" for the default group. All its
            ranks must make the call, and each gets the value for all the rows. With None, the call uses only the rows
            that it is given.

    Returns:
        A `Result`, with the distance, the coupling and the dual potentials. Its `value` is a scalar, or (B,) for a
        batch, and is differentiable in `y`, `a` and `b`. It has no gradient in `x`: to train `x`, use `DFLoss`.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs; if weights are
            negative or all zero; if a setting is out of its range; or if the oracle has no best decision for a row.
        ConvergenceError: if `strict` is set and the solver stops short of its tolerance.
        TooLargeError: if the problem does not fit in memory.

    Examples:
        The decision is to take the cheaper of two items. Each item is the right one for half of `x` and half of `y`, so
        the best coupling has no regret. The worst one always takes the wrong item.

        >>> from torch_dfot import oracles, solve
        >>> oracle = oracles.TopK(1, "min")
        >>> x = [[0.0, 1.0], [1.0, 0.0]]
        >>> y = [[3.0, 0.0], [0.0, 2.0]]
        >>> solve(x, y, oracle).value
        tensor(0.)
        >>> solve(x, y, oracle, mode="independent").value
        tensor(1.2500)
        >>> solve(x, y, oracle, mode="robust").value
        tensor(2.5000)

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800. Section 2 defines the distances,
            and Section 4 reduces the problem to the decisions.

    See Also:
        - `DFLoss`: gives the same value, with a gradient that trains `x`.
        - `df_divergence`: gives the expected regret under a coupling of your own.
        - `solve_semidiscrete`: takes a distribution as the target, in place of a sample.
        - `stats.compare`: tells how much of a distance is sampling noise.
    """
    shards = shards_of(group, y)
    with shards.raising_together():
        settings = Settings(mode, eps, tol, max_iter, strict, backend)
        order = column_order(oracle)
    x_cloud, y_cloud = checked_local_clouds(oracle, x, y, a, b, shards, batched=True, order=order)
    dtype = shards.widest(result_dtype(x, y))

    y_points, _ = y_cloud
    if y_points.is_cpu or y_points.ndim > 2 or not shards.all_here:
        source, target = measures_of(oracle, x, x_cloud, y_cloud, shards)
    else:
        model, data = sides_of(oracle, x, y, x_cloud, y_cloud)
        if solved := solve_on_device(model, data, oracle, settings):
            value, transport = solved
            return Result._on_device(transport, finite_result(value, dtype), order.names)
        source, target = host_measures(oracle, model, data, shards)

    # The result outlives this call, so it must not share memory with the caller's arrays.
    source = source.copy(order.names)
    target = target.copy(order.names)
    batch = TransportBatch.between(source, target, oracle, settings, shards)
    value = differentiable_value([(FORWARD, batch)], (x_cloud, y_cloud), dtype)
    return Result(batch, value)


class Result(Stored, FollowsInputDevice):
    """The solution that `solve` returns: the distance, the optimal coupling and the dual potentials.

    The potentials are f, with one entry for each point of `x`, and g, with one for each point of `y`. With the
    normalised weights a and b, the regret ℓ and the optimal coupling γ, they satisfy

        value = a·f + b·g

        f[i] + g[j] ≤ ℓ(x[i], y[j])      for an exact optimistic solve
        f[i] + g[j] ≥ ℓ(x[i], y[j])      for an exact robust solve

    with equality wherever `γ[i, j] > 0`. So moving a little weight from one point to another changes the value by that
    weight times the difference of their potentials. Only such differences have a meaning, since a constant can be
    moved from f to g.

    The properties are computed when they are first read, and then kept. The shapes given here are for one problem. For
    a batch, every tensor has a leading dimension B.

    Attributes:
        value: the distance, including its KL term if `eps > 0`. It is a scalar, differentiable in `y`, `a` and `b`.
        converged: whether every problem met its tolerance. It can be False only with `strict=False`.

    Examples:
        All of `x` leads to item 0, which is wrong for the first row of `y`.

        >>> from torch_dfot import oracles, solve
        >>> x = [[0.0, 1.0], [0.0, 2.0]]
        >>> y = [[3.0, 0.0], [0.0, 2.0]]
        >>> result = solve(x, y, oracles.TopK(1, "min"))
        >>> result
        Result(value=tensor(1.5000), converged=True)
        >>> result.source_potentials.mean() + result.target_potentials.mean()
        tensor(1.5000)
        >>> result.coupling.to_dense()
        tensor([[0.2500, 0.2500],
                [0.2500, 0.2500]])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 4.

    See Also:
        - `solve`: makes a result.
        - `Coupling`: samples pairs from the optimal coupling, and shows where the regret arises.
    """

    value: Tensor
    converged: bool

    def __init__(self, batch: TransportBatch, value: Tensor) -> None:
        self._batch = batch
        self.value = value
        self.converged = batch.solution.converged
        batch.shards.read_together(self, "regret", "source_potentials", "target_potentials")

    @classmethod
    def _on_device(cls, transport: DeviceTransport, value: Tensor, names: Names | None) -> "Result":
        """Return a result whose points go to the host only when a property needs them."""
        result = object.__new__(cls)
        solution = transport.solution
        gap, error = value.new_tensor([solution.duality_gap, solution.marginal_error])
        vars(result).update(value=value, converged=solution.converged, duality_gap=gap, marginal_error=error)
        vars(result)["_fetch_batch"] = functools.partial(transport.on_host, names)
        return result

    @cached_property
    def _batch(self) -> TransportBatch:
        batch = vars(self)["_fetch_batch"]()
        del vars(self)["_fetch_batch"]
        return batch

    def __getstate__(self) -> dict[str, Any]:
        self._batch  # noqa: B018 - A pickle holds the problem in the host's form.
        return super().__getstate__()

    def __repr__(self) -> str:
        return f"Result(value={self.value!r}, converged={self.converged})"

    @cached_property
    @entry_point
    def duality_gap(self) -> Tensor:
        """The gap between the coupling's objective and the bound that the potentials give, a scalar."""
        return self._as_tensor(self._batch.solution.duality_gap)

    @cached_property
    @entry_point
    def marginal_error(self) -> Tensor:
        """The L1 distance of the coupling's marginals from `a` and `b`, a scalar."""
        return self._as_tensor(self._batch.solution.marginal_error)

    @cached_property
    @entry_point
    def regret(self) -> Tensor:
        """The expected regret `E_γ[ℓ]` under the coupling, a scalar.

        If the objective has no KL term, this is `value` itself. Otherwise it leaves that term out, and has no gradient.
        """
        if self._batch.settings.eps == 0 or self._batch.settings.mode == "independent":
            return self.value
        return self._as_tensor([transport.regret() for transport in self._transports])

    @cached_property
    @entry_point
    def source_potentials(self) -> Tensor:
        """The dual potential f of each point of `x`, (n,). Points with the same decision have the same potential."""
        return self._as_tensor([transport.source_potentials for transport in self._transports])

    @cached_property
    @entry_point
    def target_potentials(self) -> Tensor:
        """The dual potential g of each point of `y`, (m,)."""
        return self._as_tensor([transport.target_potentials for transport in self._transports])

    @cached_property
    @entry_point
    def coupling(self) -> Any:
        """The optimal `Coupling` of `x` and `y`, or a `CouplingBatch` for a batch.

        Raises:
            ValueError: if the solve was shared among several ranks, since none of them holds all the points.
        """
        self._batch.shards.require_one_process(
            "a solve with a group has no coupling, as no rank holds all points; use its potentials"
        )
        couplings = [coupling_of(transport, self.value.dtype) for transport in self._transports]
        return CouplingBatch(couplings) if self.value.ndim > 0 else couplings[0]

    @cached_property
    def _transports(self) -> list[Transport]:
        return list(self._batch)

    def _as_tensor(self, by_problem: list[Any]) -> Tensor:
        """Turn one number or array for each problem into a tensor with the value's dtype and batch dimension."""
        array = np.array(by_problem if self.value.ndim > 0 else by_problem[0])
        return self._batch.problem.target.tensor(array).to(self.value.dtype)


def coupling_of(transport: Transport, dtype: torch.dtype) -> Coupling:
    """Return the coupling of the points that a solved problem implies.

    The plan couples decisions with targets. Its canonical lift shares each decision's row among the points that lead to
    that decision, in proportion to their weights.
    """
    problem = transport.problem
    device = problem.target.device
    source = problem.source.on_device()
    target = problem.target.on_device()

    table = problem.table().on(device)
    plan = plan_on(device, transport.plan, (len(transport.f), len(transport.g)))
    mass = problem.target.tensor(problem.grouping.mass)
    index = problem.target.tensor(problem.grouping.index)

    # These are partials and not closures, so that a coupling can be pickled.
    potentials = functools.partial(getattr, transport, "canonical_g")
    embed = functools.partial(_embed, transport)

    rows = Rows(plan, table, mass, target.weights, transport.eps, potentials)
    return Coupling(source, target, Lift(rows, index, embed), transport.oracle, dtype)


def _embed(transport: Transport, x: CostsOrLog, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct decisions of new points as sources of the cost table, and each point's index into them.

    `points` holds the checked rows of `x`, which may be a log.
    """
    problem = transport.problem
    known = problem.source.tensor(problem.source.decisions)
    decisions, choice = decisions_of(transport.oracle, x, points, known)
    sources = problem.grouping.sources_of(to_numpy(decisions), problem.sign)
    return problem.source.tensor(sources), choice
