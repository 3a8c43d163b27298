"""What every solver returns."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.solvers.plans import Entries, Plan


@dataclass
class Solution:
    """Plans and dual potentials for a batch of B problems, and the evidence that they are optimal.

    The optimal objective is `a·f + b·g`.
    """

    plans: list[Entries | Plan]
    f: np.ndarray  # (B, K); −inf at a source without mass
    g: np.ndarray  # (B, m): the (soft) minimum over k of C[j, k] − f[k]
    eps: list[float]  # The ε that each plan is optimal for: 0 if exact, infinite if independent.
    duality_gap: list[float]
    marginal_error: list[float]  # In L1.
    converged: bool

    @staticmethod
    def of_one(
        plan: Plan, f: Tensor, g: Tensor, eps: float, *, gap: float, error: float, converged: bool
    ) -> "Solution":
        """A batch of one problem that was solved in torch."""
        return Solution([plan], to_numpy(f)[None], to_numpy(g)[None], [eps], [gap], [error], converged)

    @staticmethod
    def join(parts: list["Solution"]) -> "Solution":
        """The batch of several batches."""
        if len(parts) == 1:
            return parts[0]
        return Solution(
            [plan for part in parts for plan in part.plans],
            np.concatenate([part.f for part in parts]),
            np.concatenate([part.g for part in parts]),
            [eps for part in parts for eps in part.eps],
            [gap for part in parts for gap in part.duality_gap],
            [error for part in parts for error in part.marginal_error],
            all(part.converged for part in parts),
        )
