"""What the oracles that stand in front of another share."""

from typing import Any

from torch import Tensor

from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.oracles.polytope import Polytope


class Wrapper(Oracle):
    """Has the problem of `oracle`, and passes on every question about it."""

    def __init__(self, oracle: Oracle) -> None:
        check_oracle(oracle)
        super().__init__(oracle.sense, oracle.dim)
        self.oracle = oracle

    def minimize(self, costs: Tensor) -> Tensor:
        return self.oracle.minimize(costs)

    def relaxation(self, dim: int) -> Polytope:
        return self.oracle.relaxation(dim)

    def improving_rays(self, costs: Tensor) -> Tensor:
        return self.oracle.improving_rays(costs)

    def check_dim(self, costs: Tensor, name: str) -> None:
        self.oracle.check_dim(costs, name)

    def problem_fingerprint(self) -> str:
        return self.oracle.problem_fingerprint()

    @property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return self.oracle.nonnegative

    @property
    def variable_names(self) -> list[str] | None:  # type: ignore[override]
        return self.oracle.variable_names

    @property
    def objective(self) -> Tensor | None:
        """The known costs of the oracle itself, if it has any."""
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
        """That of the oracle itself, so that it is emptied whenever the problem changes."""
        return self.oracle.cache
