"""A coupling of n source points with m target points, held as a K×m plan.

The solver sees only K distinct sources, which for a decision-focused coupling are the decisions of the source points.
So each source point belongs to one *row* of that reduced plan, and takes a *share* of the row in proportion to its
weight. Going back from the rows to the points is the *lift*.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_dfot.couplings.rows import Rows
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.logs import CostsOrLog, array_of, refuse_log
from torch_dfot.problem.measure import DeviceMeasure
from torch_dfot.runtime.checks import as_count, as_number, as_points
from torch_dfot.runtime.devices import cumulative_sums
from torch_dfot.runtime.entry import FollowsInputDevice, entry_point
from torch_dfot.runtime.frames import ColumnOrder, Names
from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.randomness import uniform
from torch_dfot.runtime.stored import Stored
from torch_dfot.solvers.plans import SparsePlan

_ADVICE_IF_TOO_LARGE = "use sample(), barycenter() or flows(), which need no n×m array"


class Flows(NamedTuple):
    """The mass that a coupling moves between decisions, as `Coupling.flows` returns it.

    Attributes:
        source_decisions: the distinct decisions that the source points lead to, (K, d).
        target_decisions: the distinct decisions that are best for the target points, (L, d).
        mass: a (K, L) table with a total of 1. `mass[k, l]` moves from the points that lead to `source_decisions[k]`
            to those whose best decision is `target_decisions[l]`.
    """

    source_decisions: Tensor
    target_decisions: Tensor
    mass: Tensor


class Lift(NamedTuple):
    """A reduced plan, and the maps by which source points find their rows in it."""

    rows: Rows
    row_of: Tensor  # The row of each point of x.
    # Takes new source points, as the user gave them and as a checked tensor. Returns their distinct sources in the cost
    # table's coordinates, and each point's index among those.
    embed: Callable[[CostsOrLog, Tensor], tuple[Tensor, Tensor]]


class Coupling(Stored, FollowsInputDevice):
    """A joint distribution of the source points `x` and the target points `y`, with marginals `a` and `b`.

    Get one from the `coupling` of a `solve`, or from `w2_coupling`. It says how much mass is paired between each of
    the n source points and each of the m target points, but it is stored as a smaller plan P, with one row for each of
    the K distinct decisions of `x`. Points that lead to one decision share its row in proportion to their weights:

        γ[i, j] = P[k, j] · a[i] / (the total weight of the points with decision k)

    where k is the decision of `x[i]`. Nothing of size n×m is built unless a method returns it, and nothing here is
    differentiable.

    Examples:
        >>> from torch_dfot import oracles, solve
        >>> x = [[0.0, 1.0], [1.0, 0.0]]
        >>> y = [[3.0, 0.0], [0.0, 2.0]]
        >>> coupling = solve(x, y, oracles.TopK(1, "min")).coupling
        >>> coupling.to_dense()
        tensor([[0.0000, 0.5000],
                [0.5000, 0.0000]])
        >>> coupling.forecast([[0.0, 9.0]])
        tensor([[0., 2.]])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Theorem 2.

    See Also:
        - `solve`: finds the coupling with the least or the most regret.
        - `w2_coupling`: finds the classical coupling, which ignores decisions.
        - `CouplingBatch`: holds the couplings of a batch of problems.
    """

    def __init__(
        self, source: DeviceMeasure, target: DeviceMeasure, lift: Lift, oracle: Oracle | None, dtype: torch.dtype
    ) -> None:
        self._source = source
        self._target = target
        self._rows = lift.rows
        self._index = lift.row_of
        self._embed = lift.embed
        self._plan = lift.rows.plan
        self._oracle = oracle
        self._dtype = dtype

    def __repr__(self) -> str:
        rows_with_mass = int(self._rows.mass.count_nonzero())
        return f"Coupling(n={len(self._index)}, m={len(self._rows.b)}, K={rows_with_mass})"

    @property
    def names(self) -> Names | None:
        """The names of the d items, if the points were data frames or the oracle has `variable_names`, or else None."""
        return self._source.names

    @property
    @entry_point
    def x(self) -> Tensor:
        """The source points, (n, d). A log of `Decisions` has none, so for a log this raises `ValueError`."""
        refuse_log(self._source.logged, "a coupling's x")
        return self._source.points.to(self._dtype, copy=True)

    @property
    @entry_point
    def y(self) -> Tensor:
        """The target points, (m, d)."""
        return self._target.points.to(self._dtype, copy=True)

    @property
    @entry_point
    def a(self) -> Tensor:
        """The source weights, (n,), with a total of 1."""
        return self._source.weights.to(self._dtype, copy=True)

    @property
    @entry_point
    def b(self) -> Tensor:
        """The target weights, (m,), with a total of 1."""
        return self._target.weights.to(self._dtype, copy=True)

    @entry_point
    def to_dense(self) -> Tensor:
        """Return the coupling as a dense (n, m) matrix, whose rows sum to `a` and whose columns sum to `b`.

        Raises:
            TooLargeError: if the matrix would not fit in memory.
        """
        n = len(self._index)
        m = len(self._rows.b)
        k = len(self._rows.mass)
        device = self._index.device
        needed_bytes = m * (n * self._dtype.itemsize + 16 * k)
        require_memory(needed_bytes, f"the dense {n:,}×{m:,} coupling", _ADVICE_IF_TOO_LARGE, device)

        reduced_plan = self._plan.rows(torch.arange(k, device=device)).to(self._dtype)
        return reduced_plan[self._index].mul_(self._share[:, None])

    @entry_point
    def to_sparse(self) -> Tensor:
        """Return the coupling as a sparse COO tensor of shape (n, m).

        A target that is paired with a decision has an entry for every source point with that decision. So even an
        exact coupling has many entries if many source points share few decisions.

        Raises:
            TooLargeError: if the entries would not fit in memory.
        """
        i, j, mass = self._pairs("the sparse coupling", bytes_per_pair=80)
        shape = (len(self._index), len(self._rows.b))
        indices = torch.stack([i, j])
        values = mass.to(self._dtype)
        sparse = torch.sparse_coo_tensor(indices, values, shape, device=mass.device, check_invariants=False)
        return sparse.coalesce()

    @entry_point
    def barycenter(self) -> Tensor:
        """Return the mean of the targets that each source point is paired with, `E[Y | X = x[i]]`, as (n, d).

        This is also known as the barycentric projection.
        """
        sources = self._rows.table.sources
        assert sources is not None
        row_means = self._rows.means(sources, self._target.points).to(self._dtype)
        return row_means[self._index]

    @entry_point
    def interpolate(self, t: float) -> tuple[Tensor, Tensor]:
        """Return the distribution of `(1 − t)·X + t·Y` under the coupling, as weighted points.

        Args:
            t: the position on the path, from 0 at the source to 1 at the target.

        Returns:
            The points, (p, d), and their weights, (p,). There is one point for each of the p pairs with mass.

        Raises:
            ValueError: if `t` is not between 0 and 1, or if the source is a log of `Decisions`.
            TooLargeError: if the pairs would not fit in memory.

        See Also:
            - `df_average`: solves for the coupling and interpolates at t = 1/2, in one call.
        """
        t = as_number(t, "t", 0, 1)
        refuse_log(self._source.logged, "an interpolation")
        x = self._source.points.to(self._dtype)
        y = self._target.points.to(self._dtype)

        point_bytes = x.shape[1] * self._dtype.itemsize
        i, j, mass = self._pairs("the interpolation", bytes_per_pair=48 + 2 * point_bytes)
        points = x[i].mul_(1 - t).add_(y[j], alpha=t)
        return points, mass.to(self._dtype)

    @entry_point
    def sample(self, count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw independent pairs of a source point and a target point.

        Args:
            count: the number of pairs.
            generator: makes the draws repeatable. Without it they come from torch's global generator.

        Returns:
            The indices `(i, j)` of the pairs `x[i]` and `y[j]`, each of shape (count,).

        Raises:
            ValueError: if `count` is not a non-negative integer.
            TooLargeError: if the pairs would not fit in memory.
        """
        count = as_count(count, "count", 0)
        require_memory(64 * count, f"a sample of {count:,} pairs", "draw it in parts", self._index.device)
        row, j = self._plan.sample(count, generator)

        # Draw a source point from each row, by inverting the cumulative shares. Those of one row add up to 1.
        members, row_starts, row_sizes = self._members
        cumulative = cumulative_sums(self._share[members])
        cumulative = torch.nn.functional.pad(cumulative, (1, 0))
        level = cumulative[row_starts[row]] + uniform(count, row.device, generator)
        position = torch.searchsorted(cumulative, level, right=True) - 1

        # Rounding must not carry a draw into the next row.
        last_of_row = row_starts + row_sizes - 1
        position = position.minimum(last_of_row[row])
        return members[position], j

    @entry_point
    def conditional(self, points: CostsOrLog) -> Tensor:
        """Return the conditional distribution of Y given X, for any source points, including new ones.

        A point counts only through its decision. A decision that no weighted point of `x` leads to is treated as one
        whose weight tends to zero.

        Args:
            points: the source points, (q, d), or a log of q `Decisions`.

        Returns:
            The probability of each target given each point, (q, m). Every row sums to 1.

        Raises:
            ValueError: if the points are not finite or do not have the d of `x`, or if a coupling from `w2_coupling`
                is given `Decisions`.
            TooLargeError: if the result would not fit in memory.

        See Also:
            - `Coupling.forecast`: gives the mean of this distribution, without the (q, m) matrix.
        """
        checked = self._checked_points(array_of(points))
        sources, source_of_point = self._embed(points, checked)
        q = len(source_of_point)
        m = len(self._rows.b)
        description = f"the {q:,}×{m:,} conditional distribution"
        require_memory(32 * q * m, description, "use forecast()", source_of_point.device)

        used, position = source_of_point.unique(return_inverse=True)
        distributions = self._rows.distributions(sources[used]).to(self._dtype)
        return distributions[position]

    @entry_point
    def forecast(self, points: CostsOrLog, t: float = 1.0) -> Tensor:
        """Move any source points, including new ones, towards the mean of the targets that they are paired with.

        A point x goes to

            (1 − t)·x + t·E[Y | X = x]

        The expectation depends on x only through its decision. A decision that no weighted source point leads to is
        treated as one whose weight tends to zero.

        Args:
            points: the source points, (q, d). At t = 1 they may be a log of q `Decisions`.
            t: how far to move, from 0, which leaves the points as they are, to 1, which gives the conditional mean.

        Returns:
            The moved points, (q, d).

        Raises:
            ValueError: if `t` is not between 0 and 1; if the points are not finite or do not have the d of `x`; or if
                they are `Decisions` and either t is below 1 or the coupling comes from `w2_coupling`.

        See Also:
            - `Coupling.conditional`: gives the whole conditional distribution.
        """
        t = as_number(t, "t", 0, 1)
        # Below t = 1 the points' own costs are needed, so a log is left wrapped, and the check refuses it.
        checked = self._checked_points(array_of(points) if t == 1 else points)
        sources, source_of_point = self._embed(points, checked)

        means = self._rows.means(sources, self._target.points)
        moved = (1 - t) * checked + t * means[source_of_point]
        return moved.to(self._dtype)

    @entry_point
    def flows(self) -> Flows:
        """Return the mass that moves from each decision of `x` to each decision of `y`.

        Returns:
            A named tuple of the K `source_decisions`, (K, d), the L `target_decisions`, (L, d), and the `mass` that
            moves between them, (K, L).

        Raises:
            ValueError: if the coupling comes from `w2_coupling` without an oracle.
            TooLargeError: if the table would not fit in memory.

        See Also:
            - `plot.decision_flow`: draws these flows.
        """
        oracle = self._require_oracle()
        source = self._source
        target = self._target
        source_choices, source_label = source.choice.unique(return_inverse=True)
        target_choices, target_label = target.choice.unique(return_inverse=True)

        source_count = len(source_choices)
        target_count = len(target_choices)
        row_count = len(self._rows.mass)
        device = source_label.device
        needed_bytes = 8 * target_count * (row_count + source_count)
        require_memory(needed_bytes, f"the {source_count:,}×{target_count:,} flow table", "use sample()", device)

        # The plan's rows need not be decisions, and in a W2 coupling they are not. So each decision collects the shares
        # that its points have of the rows.
        indices = torch.stack([source_label, self._index])
        shares = torch.sparse_coo_tensor(
            indices, self._share, (source_count, row_count), device=device, check_invariants=False
        )
        mass = shares @ self._plan.merge_targets(target_label, target_count)

        # A measure holds signed decisions, which `as_costs` turns back into the oracle's own.
        source_decisions = oracle.as_costs(source.decisions[source_choices])
        target_decisions = oracle.as_costs(target.decisions[target_choices])
        return Flows(source_decisions.to(self._dtype), target_decisions.to(self._dtype), mass.to(self._dtype))

    @entry_point
    def regret_shares(self) -> tuple[Tensor, Tensor]:
        """Split the expected regret under the coupling among the source points, and among the target points.

        With the coupling γ and the regret ℓ, the two parts are

            by_source[i] = Σ_j γ[i, j]·ℓ(x[i], y[j])
            by_target[j] = Σ_i γ[i, j]·ℓ(x[i], y[j])

        Returns:
            The parts of the source points, (n,), and those of the target points, (m,). Each of the two tensors sums to
            the expected regret.

        Raises:
            ValueError: if the coupling comes from `w2_coupling` without an oracle.
        """
        oracle = self._require_oracle()
        source = self._source
        target = self._target
        decisions = source.chosen()

        # Coordinates that no decision varies add nothing, but a huge cost on one would round the rest away.
        all_decisions = torch.cat([source.decisions, target.decisions])
        is_varying = (all_decisions != source.decisions[0]).any(0)
        costs = without_common_charges(target.points, oracle, decisions[source.weights > 0])
        costs = costs.double() * is_varying
        best_objectives = (costs * target.chosen()).sum(1, keepdim=True)

        # Regret is linear in the costs, so a source point needs only the sums over its row's targets.
        row_sums = self._plan.sum_by_source(torch.cat([costs, best_objectives], 1))[self._index]
        cost_sums = row_sums[:, :-1]
        best_objective_sums = row_sums[:, -1]
        by_source = self._share * ((cost_sums * decisions).sum(1) - best_objective_sums)

        # It is also linear in the decision, so a target point needs only each row's mean decision.
        mean_decisions = decisions.new_zeros(len(self._rows.mass), decisions.shape[1])
        mean_decisions.index_add_(0, self._index, self._share[:, None] * decisions)
        decision_sums = self._plan.sum_by_target(mean_decisions)
        by_target = (decision_sums * costs).sum(1) - target.weights * best_objectives[:, 0]

        by_source = by_source.clamp(min=0).to(self._dtype)
        by_target = by_target.clamp(min=0).to(self._dtype)
        return by_source, by_target

    @cached_property
    def _share(self) -> Tensor:
        """Return each source point's fraction of its row's mass, or 0 if the row has none."""
        row_mass = self._rows.mass[self._index]
        return (self._source.weights / row_mass).nan_to_num_(0.0)

    @cached_property
    def _members(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the source points that have weight, sorted by row, and each row's start and size in that list."""
        with_weight = self._share.nonzero()[:, 0]
        row = self._index[with_weight]
        members = with_weight[row.argsort(stable=True)]
        row_sizes = row.bincount(minlength=len(self._rows.mass))
        row_starts = row_sizes.cumsum(0) - row_sizes
        return members, row_starts, row_sizes

    def _pairs(self, description: str, bytes_per_pair: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return `(i, j, mass)` for each pair of points with mass, after checking that they fit in memory."""
        members, row_starts, row_sizes = self._members
        if isinstance(self._plan, SparsePlan):
            row, _, _ = self._plan.entries()
            count = int(row_sizes[row].sum())
        else:
            count = len(members) * len(self._rows.b)
        description = f"{description}, with {count:,} pairs,"
        require_memory(bytes_per_pair * count, description, _ADVICE_IF_TOO_LARGE, members.device)

        # Each entry of the plan becomes one pair for every member of its row.
        row, j, mass = self._plan.entries()
        pair_counts = row_sizes[row]
        entry = torch.repeat_interleave(pair_counts)  # The entry that each pair comes from.
        first_pair = pair_counts.cumsum(0) - pair_counts
        offset = row_starts[row] - first_pair  # It turns a pair's number into its place in `members`.
        i = members[torch.arange(len(entry), device=entry.device) + offset[entry]]
        return i, j[entry], mass[entry] * self._share[i]

    def _checked_points(self, points: Any) -> Tensor:
        """Check new source points, and return them as a tensor with the columns and the device of `x`."""
        checked = as_points(points, "points", batched=False).detach()
        if self._oracle is None:
            order = ColumnOrder(fixed_names=self.names)
        else:
            order = self._oracle.new_column_order(self.names)
        checked = order.arranged(checked, points, "points")

        x = self._source.points
        if checked.shape[1] != x.shape[1]:
            raise ValueError(f"points must have shape (q, {x.shape[1]}), as x has, got {tuple(checked.shape)}")
        return checked.to(x.device)

    def _require_oracle(self) -> Oracle:
        if self._oracle is None:
            raise ValueError("this coupling knows no decisions; pass an oracle to w2_coupling")
        return self._oracle
