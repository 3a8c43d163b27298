"""The newsvendor, as a linear problem over order quantities."""

import torch
from torch import Tensor

from torch_dfot.oracles.top_k import TopK
from torch_dfot.runtime.checks import ArrayLike, as_finite, as_number, as_weights, result_dtype
from torch_dfot.runtime.entry import entry_point


class Newsvendor(TopK):
    """Chooses how much to order before the demand is known, from a list of quantities.

    For a random demand D, entry i of a cost vector is the expected cost of ordering `q = quantities[i]`:

        c[i] = E[underage·max(D − q, 0) + overage·max(q − D, 0)]

    The oracle solves

        minimise c·w  subject to  Σᵢ w[i] = 1,  w ∈ {0, 1}ᵈ

    so a decision has a 1 at the chosen quantity, and `w·quantities` is the order. A tie goes to the quantity that is
    listed first. The oracle takes cost vectors and not demands, so convert those first, with `costs` or
    `expected_costs`.

    Args:
        quantities: the orders to choose from, (d,).
        underage: the cost of each unit of unmet demand.
        overage: the cost of each unit left over.

    Attributes:
        quantities: the orders to choose from in float64, (d,).

    Raises:
        ValueError: if `quantities` is not a finite vector with at least one entry, or if `underage` or `overage` is
            negative or not finite.

    Examples:
        >>> shop = Newsvendor([8, 9, 10], underage=3, overage=2)
        >>> forecasts = [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]]
        >>> costs = shop.expected_costs([8, 9, 10], probabilities=forecasts)
        >>> shop(costs) @ shop.quantities.float()
        tensor([ 8., 10.])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 6.1.

    See Also:
        - `oracles.TopK`: chooses k items, whatever their costs stand for.
    """

    quantities: Tensor
    unit_costs: Tensor
    _unchangeable_fields = ("quantities", "unit_costs")

    def __init__(self, quantities: ArrayLike, underage: float, overage: float) -> None:
        orders = as_finite(quantities, "quantities").detach()
        if orders.ndim != 1 or len(orders) == 0:
            raise ValueError(f"quantities must have shape (d,) with d ≥ 1, got {tuple(orders.shape)}")
        super().__init__(1, "min")
        self.dim = len(orders)
        self.register_buffer("quantities", orders.to(torch.float64, copy=True))
        unit_costs = [as_number(underage, "underage"), as_number(overage, "overage")]
        self.register_buffer("unit_costs", self.quantities.new_tensor(unit_costs))

    @entry_point
    def costs(self, demand: ArrayLike) -> Tensor:
        """Return the cost of each order quantity, for demands that are known.

        Args:
            demand: the demands, in any shape (...).

        Returns:
            A cost vector for each demand, (..., d). It is differentiable in `demand`.

        Raises:
            ValueError: if `demand` is not finite.

        Examples:
            >>> Newsvendor([8, 9, 10], underage=3, overage=2).costs([9.0])
            tensor([[3., 0., 2.]])
        """
        return self._costs(as_finite(demand, "demand")).to(result_dtype(demand))

    @entry_point
    def expected_costs(self, demand: ArrayLike, probabilities: ArrayLike | None = None) -> Tensor:
        """Return the expected cost of each order quantity, for distributions of demand.

        Args:
            demand: the s values that each distribution takes, (..., s). One row, (s,), may serve all distributions.
            probabilities: the probabilities or the counts of those values, (..., s). Each row is divided by its sum.
                Without them, `demand` holds samples, which count equally.

        Returns:
            A cost vector for each distribution, (..., d). It is differentiable in both arguments.

        Raises:
            ValueError: if `demand` is empty or not finite, or if `probabilities` is negative, is not finite, has a row
                of zeros or does not have an entry for each value.

        Examples:
            >>> shop = Newsvendor([8, 9, 10], underage=3, overage=2)
            >>> shop.expected_costs([[8.0, 10.0]])
            tensor([[3.0000, 2.5000, 2.0000]])
        """
        values = torch.atleast_1d(as_finite(demand, "demand"))
        if values.numel() == 0:
            raise ValueError(f"demand must hold at least one value, got shape {tuple(values.shape)}")
        costs = self._costs(values)
        if probabilities is None:
            return costs.mean(-2).to(result_dtype(demand))

        weights = as_finite(probabilities, "probabilities")
        if values.ndim == 1:
            costs = costs.expand(*weights.shape[:-1], -1, -1)
        weights = as_weights(weights, "probabilities", costs)
        weighted_sums = (weights[..., None, :] @ costs)[..., 0, :]
        expected = weighted_sums / weights.sum(-1, keepdim=True)
        return expected.to(result_dtype(demand, probabilities))

    def _check_problem_tensors(self) -> None:
        as_finite(self.quantities, "quantities")
        for name, cost in zip(("underage", "overage"), self.unit_costs.tolist(), strict=True):
            as_number(cost, name)

    def _costs(self, demand: Tensor) -> Tensor:
        """Return the float64 cost (..., d) of each order quantity, for each of the demands (...)."""
        underage, overage = self.unit_costs.tolist()
        shortfall = demand.double()[..., None] - self.quantities.to(demand.device)
        return torch.maximum(underage * shortfall, -overage * shortfall)

    def extra_repr(self) -> str:
        underage, overage = self.unit_costs.tolist()
        return f"underage={underage:g}, overage={overage:g}, dim={self.dim}"
