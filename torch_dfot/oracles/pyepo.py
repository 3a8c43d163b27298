"""A PyEPO model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.external import ExternalOracle
from torch_dfot.oracles.programs.errors import UnboundedError
from torch_dfot.oracles.pyepo_copies import edits_of, fresh_copy, packed, unpacked
from torch_dfot.runtime.checks import as_finite, import_extra
from torch_dfot.runtime.kernels import to_numpy

# An entry this near to a whole number is made one, so that equal decisions have equal digits. Solvers' round-off is
# smaller, and a vertex's true fractions are larger.
_INTEGER_TOLERANCE = 1e-9


class PyEPO(ExternalOracle):
    """Wraps a PyEPO `optModel`, and follows its sense. Needs the `pyepo` extra.

    Each cost vector is solved on a new copy of the model, because a used model's ties depend on what it
    solved before. The built-in oracles and `LinearProgram` are much faster.

    A model from PyEPO's DSL may have known costs besides the predicted ones. Its cost vectors then end in one more
    entry, their weight, which is 1; and its decisions end in the total of those costs. So regret counts them too.

    Args:
        model: the model. It is copied, and never changed.
        progress: whether a batch that takes longer than two seconds shows a progress bar.

    Examples:
        >>> from pyepo.model import shortestPathModel
        >>> PyEPO(shortestPathModel((2, 2), backend="ortools"))([[5.0, 1.0, 1.0, 1.0]])
        tensor([[0., 1., 0., 1.]])
    """

    _edits: bytes | str | None = None

    def __init__(self, model: Any, *, progress: bool = True) -> None:
        if not isinstance(model, import_extra("pyepo.model.opt", "pyepo").optModel):
            raise ValueError(f"model must be a PyEPO optModel, got {type(model).__name__}")
        if getattr(getattr(model, "problem", None), "obj_Q", None) is not None:
            raise ValueError("model must have a linear objective, got one with a quadratic term")
        dim = model.num_cost + bool(_known_costs(model).any())
        super().__init__("max" if int(model.modelSense) < 0 else "min", dim, progress)
        self._edits = edits_of(model)
        self.model = fresh_copy(model, self._edits)

    def check_dim(self, costs: Tensor, name: str) -> None:
        if self.dim != self.model.num_cost and costs.shape[-1:] == (self.model.num_cost,):
            raise ValueError(
                f"{name} must have shape (..., {self.dim}), got {tuple(costs.shape)}: the model has known costs too, "
                "so append their weight, as in torch.nn.functional.pad(costs, (0, 1), value=1)"
            )
        super().check_dim(costs, name)

    def work(self, dim: int) -> float:
        return 100_000 * dim

    def solve_scaled(self, costs: np.ndarray) -> np.ndarray:
        return np.reshape([self._solve_one(cost) for cost in costs], costs.shape)

    def _solve_one(self, cost: np.ndarray) -> np.ndarray:
        model, known, predicted = fresh_copy(self.model, self._edits), _known_costs(self.model), self.model.c_pred_index
        # Costs go in as tensors, since PyEPO would round an array to float32.
        if predicted is None:
            model.setObj(self.as_costs(torch.from_numpy(cost)))
        else:
            full = known * cost[-1]
            full[predicted] += cost[: len(predicted)]
            model._setFullObj(self.as_costs(torch.from_numpy(full)))
        try:
            decision = to_numpy(as_finite(model.solve()[0], "the solution of model")).ravel()
        except RuntimeError as error:
            kind = UnboundedError if "unbounded" in str(error).lower() else ValueError
            raise kind(f"model found no decision: {str(error).lower()}") from error
        whole = decision.round() + 0.0
        decision = np.where(np.abs(decision - whole) <= _INTEGER_TOLERANCE, whole, decision)
        return decision if predicted is None else np.r_[decision[predicted], known @ decision][: len(cost)]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"model": packed(self.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"model": unpacked(state["model"])})


def _known_costs(model: Any) -> np.ndarray:
    """Those that a model from the DSL adds to the predicted ones, for each of its variables."""
    return np.zeros(0) if model.c_pred_index is None else np.asarray(model._fullCost(np.zeros(model.num_cost)))
