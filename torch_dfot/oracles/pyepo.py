"""A PyEPO model."""

from typing import Any

import numpy as np
import torch

from torch_dfot.oracles.external import ExternalOracle
from torch_dfot.oracles.programs.errors import UnboundedError
from torch_dfot.runtime.checks import as_finite, import_extra
from torch_dfot.runtime.kernels import to_numpy

# An entry this near to a whole number is made one, so that equal decisions have equal digits. Solvers' round-off is
# smaller, and a vertex's true fractions are larger.
_INTEGER_TOLERANCE = 1e-9


class PyEPO(ExternalOracle):
    """Wraps a PyEPO `optModel`, and follows its sense. Needs the `pyepo` extra.

    Each cost vector is solved on a new copy of the model, because a used model's ties depend on what it
    solved before. The built-in oracles and `LinearProgram` are much faster.

    Args:
        model: the model. It is copied, and never changed.
        progress: whether a batch that takes longer than two seconds shows a progress bar.

    Example:
        >>> from pyepo.model import shortestPathModel
        >>> PyEPO(shortestPathModel((2, 2), backend="ortools"))([[5.0, 1.0, 1.0, 1.0]])
        tensor([[0., 1., 0., 1.]])
    """

    def __init__(self, model: Any, *, progress: bool = True) -> None:
        if not isinstance(model, import_extra("pyepo.model.opt", "pyepo").optModel):
            raise ValueError(f"model must be a PyEPO optModel, got {type(model).__name__}")
        if getattr(model, "c_pred_index", None) is not None:
            raise ValueError("model must take a cost for every variable, got one with fixed costs as well")
        super().__init__("max" if int(model.modelSense) < 0 else "min", model.num_cost, progress)
        self.model = _copy_of(model)

    def work(self, dim: int) -> float:
        return 100_000 * dim

    def solve_scaled(self, costs: np.ndarray) -> np.ndarray:
        return np.reshape([self._solve_one(cost) for cost in costs], costs.shape)

    def _solve_one(self, cost: np.ndarray) -> np.ndarray:
        model = _copy_of(self.model)
        model.setObj(self.as_costs(torch.from_numpy(cost)))  # PyEPO would round an array to float32.
        try:
            decision = to_numpy(as_finite(model.solve()[0], "the solution of model")).ravel()
        except RuntimeError as error:
            kind = UnboundedError if "unbounded" in str(error).lower() else ValueError
            raise kind(f"model found no decision: {str(error).lower()}") from error
        whole = decision.round() + 0.0
        return np.where(np.abs(decision - whole) <= _INTEGER_TOLERANCE, whole, decision)

    def __getstate__(self) -> dict[str, Any]:
        # Solver handles cannot be pickled, so the model travels as its recipe and its added constraints.
        added = list(getattr(self.model, "_extra_constrs", []))
        return super().__getstate__() | {"model": (self.model.to_spec(), added)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        recipe, added = state["model"]
        model = recipe.build()
        for constraint in added:
            model = model.addConstr(*constraint)
        super().__setstate__(state | {"model": model})


def _copy_of(model: Any) -> Any:
    try:
        return model.copy()
    except TypeError:  # The default copy is a deep one, which a solver handle refuses.
        return model.rebuild()
