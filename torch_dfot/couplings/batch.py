"""The couplings of a batch of problems."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_dfot.couplings.coupling import Coupling
from torch_dfot.runtime.entry import FollowsInputDevice
from torch_dfot.runtime.memory import require_memory


class CouplingBatch(FollowsInputDevice):
    """The couplings of a batch of B problems, each between n source points and m target points.

    Get one from the `coupling` of a batched `solve`. It is a sequence, so indexing or iterating gives the `Coupling` of
    each problem. Its methods call the method of the same name on every coupling, and stack the results along a leading
    batch dimension.

    Examples:
        >>> from torch_dfot import oracles, solve
        >>> x = [[[0.0, 1.0]], [[1.0, 0.0]]]
        >>> y = [[[3.0, 0.0], [0.0, 2.0]], [[1.0, 0.0], [0.0, 4.0]]]
        >>> couplings = solve(x, y, oracles.TopK(1, "min")).coupling
        >>> couplings.to_dense().shape
        torch.Size([2, 1, 2])
        >>> couplings[1].barycenter()
        tensor([[0.5000, 2.0000]])

    See Also:
        - `Coupling`: the coupling of one problem, which has further methods.
    """

    def __init__(self, couplings: list[Coupling]) -> None:
        self._couplings = couplings

    def _move_to(self, device: torch.device) -> None:
        for coupling in self:
            coupling._move_to(device)

    def __len__(self) -> int:
        return len(self._couplings)

    def __getitem__(self, problem: int) -> Coupling:
        return self._couplings[problem]

    def __iter__(self) -> Iterator[Coupling]:
        return iter(self._couplings)

    def to_dense(self) -> Tensor:
        """Return the couplings as dense matrices, (B, n, m).

        Raises:
            TooLargeError: if the result would not fit in memory.
        """
        a = self[0].a
        b = self[0].b
        result_bytes = len(self) * len(a) * b.nbytes
        description = f"the dense {len(self):,}×{len(a):,}×{len(b):,} coupling"
        # Stacking copies the matrices, so the memory is needed twice.
        require_memory(2 * result_bytes, description, "use sample(), or one problem at a time", a.device)
        return torch.stack([coupling.to_dense() for coupling in self])

    def barycenter(self) -> Tensor:
        """Return the mean of the targets that each source point is paired with, `E[Y | X = x[i]]`, as (B, n, d)."""
        return torch.stack([coupling.barycenter() for coupling in self])

    def interpolate(self, t: float) -> tuple[Tensor, Tensor]:
        """Return the distribution of `(1 − t)·X + t·Y` under each coupling, as weighted points.

        Args:
            t: the position on the path, from 0 at the source to 1 at the target.

        Returns:
            The points, (B, p, d), and their weights, (B, p). Each pair with mass gives one point, and p is the most
            that any problem has. The other problems are padded with zero weights.

        Raises:
            ValueError: if `t` is not between 0 and 1, or if the source is a log of `Decisions`.
            TooLargeError: if a problem's pairs would not fit in memory.
        """
        points, weights = zip(*(coupling.interpolate(t) for coupling in self), strict=True)
        return pad_sequence(list(points), batch_first=True), pad_sequence(list(weights), batch_first=True)

    def sample(self, count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw independent pairs of a source point and a target point from each coupling.

        Args:
            count: the number of pairs for each problem.
            generator: makes the draws repeatable. Without it they come from torch's global generator.

        Returns:
            The indices `(i, j)` of the pairs' source points and target points, each of shape (B, count).

        Raises:
            ValueError: if `count` is not a non-negative integer.
            TooLargeError: if a problem's pairs would not fit in memory.
        """
        i, j = zip(*(coupling.sample(count, generator) for coupling in self), strict=True)
        return torch.stack(i), torch.stack(j)
