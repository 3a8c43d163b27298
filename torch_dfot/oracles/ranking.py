"""Rankings of items, whose convex hull is the permutahedron."""

from torch import Tensor

from torch_dfot.oracles.assignment import Assignment
from torch_dfot.oracles.base import ONE_FEASIBLE_SET, Oracle
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_finite


class Ranking(Oracle):
    """Ranks the items by value, and gives each the weight of its place in the ranking.

    For a vector c of values, it solves

        maximise c·w  over all permutations w of weights

    where `c[i]` is the value of item i, and `w[i]` is the weight of the place that it gets. So the most valuable item
    gets the largest weight, and so on. Of two items with the same value, the earlier gets the larger weight.

    Args:
        weights: how much each place in the ranking counts, (d,), in any order. Weights of zero leave items unranked.

    Attributes:
        weights: the weights in float64, (d,), sorted with the largest first.

    Raises:
        ValueError: if `weights` is not a finite vector with at least one entry.

    Examples:
        >>> Ranking([1.0, 0.5, 0.0])([[3.0, 1.0, 7.0]])
        tensor([[0.5000, 0.0000, 1.0000]])

    See Also:
        - `oracles.TopK`: the special case of k weights of 1, with zeros for the rest.
        - `oracles.Assignment`: allows any reward for each pair of an item and a place.
    """

    weights: Tensor
    _unchangeable_fields = ("weights",)

    def __init__(self, weights: ArrayLike) -> None:
        places = as_finite(weights, "weights").detach()
        if places.ndim != 1 or len(places) == 0:
            advice = f"; {ONE_FEASIBLE_SET}" if places.ndim > 1 else ""
            raise ValueError(f"weights must have shape (d,) with d ≥ 1, got {tuple(places.shape)}{advice}")
        super().__init__("max", len(places))
        self.register_buffer("weights", places.double().sort(descending=True).values)

    def minimize(self, costs: Tensor) -> Tensor:
        best_first = costs.argsort(stable=True)
        places = best_first.argsort()  # Sorting a permutation inverts it.
        return self.weights.to(costs.device)[places]

    @property
    def _integer_columns(self) -> slice:  # type: ignore[override]
        return slice(self.dim, None)

    def relaxation(self, dim: int) -> Polytope:
        """Return the permutahedron: the weights that items get under fractional matchings of items to places."""
        from scipy import sparse

        matchings = Assignment(dim).relaxation(dim * dim)
        weight_of_item = sparse.kron(sparse.eye_array(dim), to_numpy(self.weights)[None])
        return matchings.mapped(weight_of_item)

    def _check_problem_tensors(self) -> None:
        as_finite(self.weights, "weights")
        if (self.weights.diff() > 0).any():
            raise ValueError("weights must be sorted, the largest first")
