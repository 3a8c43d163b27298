"""The result that every solver returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.solvers.plans import Entries, Plan, SparsePlan


@dataclass
class Solution:
    """Plans and dual potentials for a batch of B problems, and the evidence that they are optimal.

    The optimal objective is `a·f + b·g`.
    """

    plans: list[Entries | Plan]
    f: np.ndarray  # The source potentials, (B, K). They are −inf at a source without mass.
    g: np.ndarray  # The target potentials, (B, m): the (soft) minimum over k of `C[j, k] − f[k]`.
    eps: list[float]  # The ε that each plan is optimal for: 0 if exact, infinite if independent.
    duality_gap: list[float]
    marginal_error: list[float]  # The L1 distance of each plan's marginals from `a` and `b`.
    converged: bool  # True if every problem met its tolerance.

    @staticmethod
    def join(parts: list["Solution"]) -> "Solution":
        if len(parts) == 1:
            return parts[0]
        return Solution(
            plans=[plan for part in parts for plan in part.plans],
            f=np.concatenate([part.f for part in parts]),
            g=np.concatenate([part.g for part in parts]),
            eps=[eps for part in parts for eps in part.eps],
            duality_gap=[gap for part in parts for gap in part.duality_gap],
            marginal_error=[error for part in parts for error in part.marginal_error],
            converged=all(part.converged for part in parts),
        )


class TorchSolution(NamedTuple):
    """The `Solution` of one problem, in torch."""

    plan: Plan
    f: Tensor
    g: Tensor
    eps: float
    duality_gap: float
    marginal_error: float
    converged: bool

    def on_host(self) -> Solution:
        """Return it as a batch of one, with its potentials and any exact plan in NumPy."""
        plan: Entries | Plan = self.plan
        if isinstance(plan, SparsePlan):
            by_target = plan.target.argsort(stable=True)
            plan = Entries(*(to_numpy(field[by_target]) for field in (plan.target, plan.source, plan.mass)))
        f = to_numpy(self.f)[None]
        g = to_numpy(self.g)[None]
        return Solution([plan], f, g, [self.eps], [self.duality_gap], [self.marginal_error], self.converged)
