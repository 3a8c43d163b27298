"""The base class of the oracles that wrap another oracle."""

from typing import Any

from torch import Tensor, nn

from torch_dfot.oracles.base import Oracle, Sense, check_oracle
from torch_dfot.oracles.polytope import Polytope


class Wrapper(Oracle):
    """An oracle that delegates everything to `oracle`. A subclass changes how the same problem is solved."""

    def __init__(self, oracle: Oracle) -> None:
        check_oracle(oracle)
        nn.Module.__init__(self)  # `Oracle` would set the sense and the dimension, which are the wrapped oracle's.
        self.oracle = oracle

    def minimize(self, costs: Tensor) -> Tensor:
        return self.oracle.minimize(costs)

    def constraints(self, variable: Any) -> list[Any]:
        return self.oracle.constraints(variable)

    def relaxation(self, dim: int) -> Polytope:
        return self.oracle.relaxation(dim)

    def improving_rays(self, costs: Tensor) -> Tensor:
        return self.oracle.improving_rays(costs)

    def check_dim(self, costs: Tensor, name: str) -> None:
        self.oracle.check_dim(costs, name)

    def problem_fingerprint(self) -> str:
        return self.oracle.problem_fingerprint()

    @property
    def sense(self) -> Sense:  # type: ignore[override]
        return self.oracle.sense

    @property
    def dim(self) -> int | None:  # type: ignore[override]
        return self.oracle.dim

    @property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return self.oracle.nonnegative

    @property
    def variable_names(self) -> list[str] | None:  # type: ignore[override]
        return self.oracle.variable_names

    @property
    def objective(self) -> Tensor | None:
        """Return the known costs (d,) of the wrapped oracle, or None if it has none."""
        return self.oracle.stated_objective

    @property
    def stated_objective(self) -> Tensor | None:
        return self.oracle.stated_objective

    @property
    def decision_resolution(self) -> float:  # type: ignore[override]
        return self.oracle.decision_resolution

    @property
    def always_optimal(self) -> bool:  # type: ignore[override]
        return self.oracle.always_optimal

    @property
    def cache(self) -> dict[Any, Any]:
        """Return the wrapped oracle's cache, which is emptied whenever the problem changes."""
        return self.oracle.cache
