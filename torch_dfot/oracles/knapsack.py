"""The 0/1 knapsack, with one limit or several."""

import numbers
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import ONE_FEASIBLE_SET, Oracle, on_arrays
from torch_dfot.oracles.linear_program import LinearProgram
from torch_dfot.oracles.packing.one_limit import pack_within_one_limit
from torch_dfot.oracles.packing.several_limits import pack_within_several_limits
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.precision import FLOAT32_ROUNDING, was_rounded
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_finite, as_number
from torch_dfot.runtime.device_kernels import CudaForm

# The CUDA form keeps a bit for each item and each total weight in registers, so larger knapsacks go to the host.
_MOST_CUDA_ITEMS = 256
_MOST_CUDA_CAPACITY = 1023


class Knapsack(Oracle):
    """Chooses the items of greatest total value that weigh at most `capacity`.

    For a vector c of values, it solves the 0/1 knapsack problem

        maximise    c·w
        subject to  weights·w ≤ capacity
                    w ∈ {0, 1}ᵈ

    where `c[i]` is the value of item i, and `w[i]` is 1 if that item is taken. An item whose value is not positive is
    never taken.

    The solution is exact, for fractional and for huge weights too. If the weights or the capacity are given in float32,
    the capacity gets a margin for their rounding, so that 0.1 and 0.2 fit in 0.3. One limit is solved by dynamic
    programming. Several are solved by branch and bound, and a hard case then goes to HiGHS.

    Args:
        weights: each item's non-negative weight, (d,). For r limits that all hold at once, give a row for each, (r, d).
        capacity: the non-negative limit on the total weight, or the r limits, (r,).

    Attributes:
        weights: the weights in float64, (d,) or (r, d).
        capacity: the limits in float64, () or (r,).

    Raises:
        ValueError: if a weight or a capacity is negative or not finite, or if their shapes do not match.
        TooLargeError: from a call, if a knapsack with one limit needs more than 2²³ partial solutions. That can happen
            when the values are nearly proportional to fractional weights.

    Examples:
        >>> values = [[5.0, 3.0, 3.0]]
        >>> Knapsack([2.5, 2.0, 2.0], capacity=4)(values)
        tensor([[0., 1., 1.]])
        >>> Knapsack([[2.5, 2.0, 2.0], [1, 1, 1]], capacity=[4, 1])(values)
        tensor([[1., 0., 0.]])

    References:
        - Pisinger (1997). A minimal algorithm for the 0-1 knapsack problem. Operations Research 45.
        - Gavish and Pirkul (1985). Efficient algorithms for solving multiconstraint zero-one knapsack problems to
          optimality. Mathematical Programming 31.

    See Also:
        - `oracles.TopK`: chooses a fixed number of items.
        - `oracles.LinearProgram`: allows fractions of items, and any other linear constraints.
    """

    weights: Tensor
    capacity: Tensor
    _unchangeable_fields = ("weights", "capacity")
    _integer_columns = slice(None)
    # The capacity is raised by this share, to make up for data that were rounded to float32.
    _rounding = 0.0

    def __init__(self, weights: ArrayLike, capacity: float | ArrayLike) -> None:
        given_capacity = as_number(capacity, "capacity") if isinstance(capacity, numbers.Real) else capacity
        sizes = as_finite(weights, "weights").detach()
        limits = as_finite(given_capacity, "capacity").detach()
        if sizes.numel() == 0 or sizes.ndim == 0:
            raise ValueError(f"weights must have shape (d,) or (r, d) with r, d ≥ 1, got {tuple(sizes.shape)}")
        if sizes.ndim > 2 or limits.ndim > 1 or limits.numel() != sizes[..., 0].numel():
            raise ValueError(
                "weights (d,) need one capacity, and weights (r, d) one for each row, got shapes "
                f"{tuple(sizes.shape)} and {tuple(limits.shape)}. Every row holds for every sample: {ONE_FEASIBLE_SET}"
            )

        super().__init__("max", sizes.shape[-1])
        self.register_buffer("weights", sizes.to(torch.float64, copy=True))
        self.register_buffer("capacity", limits.to(self.weights, copy=True).view(sizes.shape[:-1]))
        self._rounding = FLOAT32_ROUNDING if was_rounded([weights, capacity]) else 0.0
        self._check_problem_tensors()

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        weights, capacities = self._limits
        if len(weights) == 1:
            return pack_within_one_limit(costs, weights[0], capacities[0])

        decisions = pack_within_several_limits(costs, weights, capacities)
        is_unsolved = np.isnan(decisions[:, 0])
        if is_unsolved.any():
            hard_costs = costs[is_unsolved]
            taken = self._program.minimize(hard_costs.clip(max=0))
            decisions[is_unsolved] = taken * (hard_costs < 0)  # The program may also take items that are worth nothing.
        return decisions

    def _cuda_form(self, dim: int) -> CudaForm | None:
        weights, capacities = self._limits
        capacity = min(capacities[0], weights.sum())
        is_whole = len(weights) == 1 and np.array_equal(weights, weights.round())
        if is_whole and dim <= _MOST_CUDA_ITEMS and capacity <= _MOST_CUDA_CAPACITY:
            return CudaForm("oracles.packing.one_limit_cuda:pack", weights[0], int(capacity))
        return None

    def relaxation(self, dim: int) -> Polytope:
        """Return the fractional knapsack, in which any share of an item may be taken."""
        weights, capacities = self._limits
        return Polytope.in_unit_cube(weights, -np.inf, capacities)

    def _check_problem_tensors(self) -> None:
        as_finite(self.weights, "weights")
        as_finite(self.capacity, "capacity")
        if (self.weights < 0).any():
            raise ValueError(f"weights must be non-negative, got {self.weights.min().item()}")
        as_number(self.capacity.min().item(), "capacity")

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights (r, d), and the r capacities with their margin for rounding."""
        weights = np.atleast_2d(to_numpy(self.weights))
        capacities = to_numpy(self.capacity).ravel() * (1 + self._rounding)
        # Sums of integers are exact. Other sums get a margin for float64's rounding, so that 0.1 and 0.2 fit in 0.3.
        is_exact = (capacities < 2**52) & (weights == weights.round()).all(1)
        return weights, np.where(is_exact, np.floor(capacities), capacities * (1 + weights.shape[1] * 2.0**-52))

    @cached_property
    def _program(self) -> LinearProgram:
        """Return the knapsack as an integer program, for the cost vectors on which our own search gives up."""
        weights, capacities = self._limits
        return LinearProgram(weights, capacities, bounds=(0, 1), integrality=1)
