"""The newsvendor, as a linear problem over order quantities."""

import torch
from torch import Tensor

from torch_dfot.oracles.top_k import TopK
from torch_dfot.runtime.checks import ArrayLike, as_finite, as_number, as_weights, result_dtype
from torch_dfot.runtime.entry import entry_point


class Newsvendor(TopK):
    """Chooses one order quantity, and turns demand into the cost vectors that it takes.

    Entry q of a cost vector is `E[underage·(D − q)₊ + overage·(q − D)₊]` for the demand D, as in the
    newsvendor example of Liu and Liu. A tie goes to the quantity that is listed first.

    Args:
        quantities: the orders to choose from, (d,).
        underage: the cost of each unit of unmet demand.
        overage: the cost of each unit left over.

    Examples:
        >>> shop = Newsvendor([8, 9, 10], underage=3, overage=2)
        >>> costs = shop.expected_costs([8, 9, 10], probabilities=[[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])
        >>> shop(costs) @ shop.quantities.float()
        tensor([ 8., 10.])
    """

    quantities: Tensor
    unit_costs: Tensor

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
        """One cost vector for each known demand: (...) to (..., d). Differentiable."""
        return self._costs(as_finite(demand, "demand")).to(result_dtype(demand))

    @entry_point
    def expected_costs(self, demand: ArrayLike, probabilities: ArrayLike | None = None) -> Tensor:
        """One cost vector for each demand law: (..., s) to (..., d). Differentiable.

        Args:
            demand: the s values that each law takes; one row may serve all laws.
            probabilities: their probabilities or counts. Without them, `demand` holds samples.
        """
        values = torch.atleast_1d(as_finite(demand, "demand"))
        if values.numel() == 0:
            raise ValueError(f"demand must hold at least one value, got shape {tuple(values.shape)}")
        costs = self._costs(values)
        if probabilities is None:
            return costs.mean(-2).to(result_dtype(demand))
        laws = as_finite(probabilities, "probabilities")
        if values.ndim == 1:
            costs = costs.expand(*laws.shape[:-1], -1, -1)
        laws = as_weights(laws, "probabilities", costs)
        expected = (laws[..., None, :] @ costs)[..., 0, :] / laws.sum(-1, keepdim=True)
        return expected.to(result_dtype(demand, probabilities))

    def _check_problem_tensors(self) -> None:
        as_finite(self.quantities, "quantities")
        for name, cost in zip(("underage", "overage"), self.unit_costs.tolist(), strict=True):
            as_number(cost, name)

    def _costs(self, demand: Tensor) -> Tensor:
        underage, overage = self.unit_costs.tolist()
        shortfall = demand.double()[..., None] - self.quantities.to(demand.device)
        return torch.maximum(underage * shortfall, -overage * shortfall)

    def extra_repr(self) -> str:
        underage, overage = self.unit_costs.tolist()
        return f"underage={underage:g}, overage={overage:g}, dim={self.dim}"
