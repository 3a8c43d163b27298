"""An oracle that calls a solver which the user already has."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_dfot.oracles.base import ONE_FEASIBLE_SET, Oracle, Sense
from torch_dfot.runtime.checks import FLATTEN_IMAGES, ArrayLike, as_count, as_finite


class Function(Oracle):
    """Makes an oracle from your own solver.

    For each cost vector c, the function `fn` must solve

        minimise c·w  over w in S        (maximise, if sense="max")

    where the feasible set S is the same for all vectors. You choose what the d coordinates mean, as long as `w[i]` is
    the amount that `c[i]` is multiplied by. An error that `fn` raises reaches the caller.

    Args:
        fn: maps an (n, d) tensor of cost vectors to their best decisions, an (n, d) tensor or array. It must break
            ties by the cost vector alone, and return each vertex with the same digits every time.
        sense: "min" if `fn` minimises, or "max" if it maximises. Either way, `fn` gets the vectors with their own sign.
        nonnegative: whether `fn` needs non-negative costs, as Dijkstra's algorithm does. It then never gets a negative
            one: a model's output is clipped at zero, and a negative observed cost is an error.
        dim: the length d of a cost vector, if `fn` takes only one length. Without it, images (n, rows, columns) would
            be read as a batch of rows.

    Raises:
        ValueError: if `fn` is not callable or needs more than one argument, or if `sense` or `dim` is invalid. A call
            raises it if the result of `fn` is not finite, or does not have the shape of the costs.

    Examples:
        >>> Function(lambda values: values > 0, sense="max")([[2.0, -1.0]])
        tensor([[1., 0.]])

    See Also:
        - `oracles.Oracle`: the base class, for a problem with tensors that belong in a state dict.
        - `oracles.Cached`: spares a slow solver repeated solves.
        - `oracles.Parallel`: runs a slow solver in several processes.
    """

    def __init__(
        self,
        fn: Callable[[Tensor], ArrayLike],
        sense: Sense = "min",
        *,
        nonnegative: bool = False,
        dim: int | None = None,
    ) -> None:
        if not callable(fn):
            raise ValueError(f"fn must be callable, got {type(fn).__name__}")
        needed = _required_arguments(fn)
        if len(needed) > 1:
            raise ValueError(
                f"fn must take the costs alone, but needs {', '.join(needed)}. Fix the others with functools.partial: "
                + ONE_FEASIBLE_SET
            )
        super().__init__(sense, None if dim is None else as_count(dim, "dim"))
        self.fn = fn
        self.nonnegative = bool(nonnegative)

    def minimize(self, costs: Tensor) -> Tensor:
        # Changing the sign a second time restores the user's vectors. They are copied in case `fn` changes them.
        vectors = self.clipped(self.as_costs(costs)).clone()
        decisions = as_finite(self.fn(vectors), "the result of fn").detach()
        if decisions.shape != costs.shape:
            advice = f"; {FLATTEN_IMAGES}" if decisions.ndim > 2 else ""
            raise ValueError(
                f"fn must return one decision per cost vector, shape {tuple(costs.shape)}, "
                f"got {tuple(decisions.shape)}{advice}"
            )
        return decisions.to(costs.device)

    def _problem_stamp(self) -> list[Any]:
        return [*super()._problem_stamp(), self.fn, self.nonnegative]


def _required_arguments(fn: Callable[..., object]) -> list[str]:
    try:
        parameters = inspect.signature(fn, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return []
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [each.name for each in parameters if each.default is each.empty and each.kind not in variadic]
