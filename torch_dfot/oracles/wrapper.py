"""The base class of the oracles that wrap another oracle."""

from typing import Any

from torch import Tensor, nn

from torch_dfot.oracles.base import Oracle, check_oracle


def _wrapped(name: str) -> Any:
    """Return a property that reads this attribute or method of the wrapped oracle."""
    return property(lambda wrapper: getattr(wrapper.oracle, name))


class Wrapper(Oracle):
    """An oracle that delegates everything to `oracle`. A subclass changes how the same problem is solved."""

    sense = _wrapped("sense")
    dim = _wrapped("dim")
    nonnegative = _wrapped("nonnegative")
    variable_names = _wrapped("variable_names")
    stated_objective = _wrapped("stated_objective")
    decision_resolution = _wrapped("decision_resolution")
    always_optimal = _wrapped("always_optimal")
    cache = _wrapped("cache")  # So what a wrapper keeps there is dropped whenever the problem changes.
    check_dim = _wrapped("check_dim")
    relaxation = _wrapped("relaxation")
    improving_rays = _wrapped("improving_rays")
    problem_fingerprint = _wrapped("problem_fingerprint")

    def __init__(self, oracle: Oracle) -> None:
        check_oracle(oracle)
        nn.Module.__init__(self)  # `Oracle` would set the sense and the dimension, which are the wrapped oracle's.
        self.oracle = oracle

    def minimize(self, costs: Tensor) -> Tensor:
        return self.oracle.minimize(costs)

    def constraints(self, variable: Any) -> list[Any]:
        return self.oracle.constraints(variable)

    @property
    def objective(self) -> Tensor | None:
        """Return the known costs (d,) of the wrapped oracle, or None if it has none."""
        return self.oracle.stated_objective
