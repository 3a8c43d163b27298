"""Choose exactly k items."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle, Sense, check_single
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.checks import as_count


class TopK(Oracle):
    """Chooses exactly `k` of any number of items.

    For a vector c of values, it solves

        maximise c·w  subject to  Σᵢ w[i] = k,  w ∈ {0, 1}ᵈ

    where `c[i]` is the value of item i, and `w[i]` is 1 if that item is chosen. With `sense="min"` it minimises. With
    `k=1` the decisions are the vertices of the simplex. Ties go to the lowest indices.

    Args:
        k: how many items to choose.
        sense: "max" for the largest values, or "min" for the smallest.

    Raises:
        ValueError: if `k` is not a positive integer, or `sense` is neither "min" nor "max". A call raises it for
            vectors with fewer than `k` items.

    Examples:
        >>> TopK(2)([[3.0, 1.0, 2.0], [0.0, 0.0, 0.0]])
        tensor([[1., 0., 1.],
                [1., 1., 0.]])

    See Also:
        - `oracles.Knapsack`: limits the items' total weight, and not their number.
        - `oracles.Ranking`: also puts the chosen items in order.
    """

    _problem_fields = ("k",)
    _integer_columns = slice(None)

    def __init__(self, k: int, sense: Sense = "max") -> None:
        super().__init__(sense)
        self.k = k

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "k":
            check_single(value, name)
            value = as_count(value, name)
        super().__setattr__(name, value)

    def minimize(self, costs: Tensor) -> Tensor:
        # torch's `topk` may break ties in any way, so it only gives the threshold: the k-th smallest cost.
        smallest = costs.topk(self.k, largest=False, sorted=False).values
        threshold = smallest.amax(1, keepdim=True)
        is_below = costs < threshold
        is_tied = costs == threshold

        places_left = self.k - is_below.sum(1, keepdim=True)
        wins_tie = is_tied & (is_tied.cumsum(1) <= places_left)
        return (is_below | wins_tie).to(costs.dtype)

    def listed_minimizers(self, costs: Tensor) -> tuple[Tensor, Tensor | None]:
        n, d = costs.shape
        if self.k > 1 or d > n:
            return super().listed_minimizers(costs)
        # With k = 1, the decisions are the unit vectors.
        return torch.eye(d, dtype=torch.float64, device=costs.device), costs.argmin(1)

    def relaxation(self, dim: int) -> Polytope:
        """Return the points of the unit cube whose entries sum to k. The vertices are the decisions."""
        return Polytope.in_unit_cube(np.ones((1, dim)), self.k, self.k)

    def check_dim(self, costs: Tensor, name: str) -> None:
        super().check_dim(costs, name)
        if costs.shape[-1] < self.k:
            raise ValueError(f"{name} must have at least k={self.k} items, got shape {tuple(costs.shape)}")

    def extra_repr(self) -> str:
        return f"k={self.k}, sense={self.sense!r}"
