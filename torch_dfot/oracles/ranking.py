"""Orders of items: the permutahedron."""

from torch import Tensor

from torch_dfot.oracles.assignment import Assignment
from torch_dfot.oracles.base import ONE_FEASIBLE_SET, Oracle
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_finite


class Ranking(Oracle):
    """Gives each item one of `weights`: the largest to the most valuable, and so on. It maximises.

    Of two items with one value, the earlier gets the larger weight.

    Args:
        weights: what each place in the ranking counts for, (d,), in any order. Zeros leave items unranked.

    Examples:
        >>> Ranking([1.0, 0.5, 0.0])([[3.0, 1.0, 7.0]])
        tensor([[0.5000, 0.0000, 1.0000]])
    """

    weights: Tensor

    def __init__(self, weights: ArrayLike) -> None:
        places = as_finite(weights, "weights").detach()
        if places.ndim != 1 or len(places) == 0:
            advice = f"; {ONE_FEASIBLE_SET}" if places.ndim > 1 else ""
            raise ValueError(f"weights must have shape (d,) with d ≥ 1, got {tuple(places.shape)}{advice}")
        super().__init__("max", len(places))
        self.register_buffer("weights", places.double().sort(descending=True).values)

    def minimize(self, costs: Tensor) -> Tensor:
        places = costs.argsort(stable=True).argsort()
        return self.weights.to(costs.device)[places]

    def relaxation(self, dim: int) -> Polytope:
        """The mean weights that items get under a random matching with the places."""
        from scipy import sparse

        weight_of_item = sparse.kron(sparse.eye_array(dim), to_numpy(self.weights)[None])
        return Assignment(dim).relaxation(dim * dim).mapped(weight_of_item)

    def _check_problem_tensors(self) -> None:
        as_finite(self.weights, "weights")
        if (self.weights.diff() > 0).any():
            raise ValueError("weights must be sorted, the largest first")
