"""What every oracle shares."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.checks import FLATTEN_IMAGES, ArrayLike, as_finite, check_choice, result_dtype
from torch_dfot.runtime.devices import CPU, lacks_float64
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.frames import ColumnOrder

Sense = Literal["min", "max"]

# The end of a message about an argument that seems to have an entry for each sample.
ONE_FEASIBLE_SET = (
    "constraints cannot vary by sample, as each decision must be open to every cost vector. Group the samples that "
    "share their constraints, give each group its own oracle, and add up the groups' losses"
)


class Oracle(nn.Module):
    """Maps cost vectors `c` to best decisions `w*(c)` of the linear objective `c·w` over a polytope.

    A subclass implements `minimize`; maximising is a change of sign that is made for it.
    Ties must be broken by a rule that depends on the cost vector alone.

    One that needs non-negative costs sets `nonnegative = True`. Any vector is then decided for as if it were clipped
    at zero, and a negative observed cost is an error.

    Args:
        sense: "min" if the vectors are costs, "max" if they are rewards.
        dim: the length of a cost vector, or None if any length will do.

    Examples:
        >>> class Box(Oracle):
        ...     def minimize(self, costs):
        ...         return (costs < 0).to(costs.dtype)
        >>> Box(sense="max")([[2.0, -1.0]])
        tensor([[1., 0.]])
    """

    nonnegative = False
    variable_names: list[str] | None = None  # Those of the items, in the order of the costs, if it knows any.
    always_optimal = True  # Otherwise a decision that beats the oracle's is no sign of a mistake.

    def __init__(self, sense: Sense = "min", dim: int | None = None) -> None:
        super().__init__()
        check_choice(sense, "sense", ("min", "max"))
        self.sense = sense
        self.dim = dim

    @entry_point
    def forward(self, costs: ArrayLike) -> Tensor:
        """Return the best decision for each cost vector: (..., d) to (..., d)."""
        vectors = as_finite(costs, "costs").detach()
        self.check_dim(vectors, "costs")
        vectors = ColumnOrder(self.variable_names).arranged(vectors, costs, "costs")
        if vectors.numel() == 0:
            return torch.zeros_like(vectors, dtype=result_dtype(costs))
        decisions = self.minimize(self.as_costs(self.clipped(vectors)).reshape(-1, vectors.shape[-1]))
        return decisions.to(result_dtype(costs)).reshape(vectors.shape)

    def minimize(self, costs: Tensor) -> Tensor:
        """Return the decisions (n, d) that minimise `costs` (n, d), whatever the sense.

        `costs` is float32 or float64, finite, detached and not empty, and must not be changed.
        The decisions are on its device, in a floating dtype that holds them exactly.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement minimize(costs)")

    def relaxation(self, dim: int) -> Polytope:
        """Return the linear relaxation of the feasible set, for cost vectors of length `dim`."""
        raise ValueError(
            f"a {type(self).__name__} oracle cannot state its linear relaxation, which "
            'gradient="cvxpylayers" needs; choose another gradient, or use LinearProgram or Cvxpy'
        )

    def improving_rays(self, costs: Tensor) -> Tensor:
        """For each of `costs` (n, d), a float64 direction in which it falls for ever, or zeros if none is known."""
        return torch.zeros_like(costs, dtype=torch.float64)

    def distinct_minimizers(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        """Like `minimize`, as distinct float64 decisions (K, d), maybe not all in use, and an index (n,)."""
        return distinct_rows(self.minimize(costs))

    def as_costs(self, vectors: Tensor) -> Tensor:
        """Turn the user's vectors into costs to minimise. This is the only place that reads the sense."""
        return -vectors if self.sense == "max" else vectors

    def clipped(self, vectors: Tensor) -> Tensor:
        """The user's vectors, as they are decided for."""
        return vectors.clamp(min=0) if self.nonnegative and vectors.min() < 0 else vectors

    def check_dim(self, costs: Tensor, name: str) -> None:
        """Require that the last dimension of `costs` suits this problem."""
        if costs.ndim == 0 or costs.shape[-1] == 0 or self.dim not in (None, costs.shape[-1]):
            is_image = any(math.prod(costs.shape[axis:]) == self.dim for axis in range(costs.ndim - 1))
            raise ValueError(
                f"{name} must have shape (..., {self.dim or 'd'}) for this {type(self).__name__} oracle, "
                f"got {tuple(costs.shape)}" + (f"; {FLATTEN_IMAGES}" if is_image else "")
            )

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """Room for what is derived from the problem. Copies and `load_state_dict` start with it empty."""
        return {}

    def extra_repr(self) -> str:
        return f"sense={self.sense!r}, dim={self.dim}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The problem follows a model to its device, if that has float64. `.half()` must not round it.
        if lacks_float64(fn(torch.zeros(0, dtype=torch.float32, device=CPU))):
            return self
        exact = {name: buffer for name, buffer in self._buffers.items() if buffer is not None}
        super()._apply(fn, recurse)
        for name, buffer in exact.items():
            moved = self.get_buffer(name)
            if moved.dtype != buffer.dtype:
                self._buffers[name] = buffer.to(moved.device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if not self._is_derived(name)}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        for name in list(filter(self._is_derived, self.__dict__)):
            del self.__dict__[name]

    def _is_derived(self, name: str) -> bool:
        # Buffers define the problem. What is cached from them is neither copied nor kept past a load.
        return isinstance(getattr(type(self), name, None), cached_property)


def check_oracle(oracle: object) -> None:
    """Require an `Oracle`."""
    if isinstance(oracle, list | tuple | nn.ModuleList):
        raise ValueError(f"oracle must be one Oracle, got a {type(oracle).__name__}; {ONE_FEASIBLE_SET}")
    if not isinstance(oracle, Oracle):
        raise ValueError(
            f"oracle must be a torch_dfot.oracles.Oracle, got {type(oracle).__name__}; "
            "wrap a function in oracles.Function, or a PyEPO model in oracles.PyEPO"
        )


def check_single(value: object, name: str) -> None:
    """Require that a limit of the problem is not an array, which would be one for each sample."""
    if isinstance(value, list) or getattr(value, "ndim", 0) > 0:
        raise ValueError(f"{name} must be a single value, got an array; {ONE_FEASIBLE_SET}")
