"""Call a PyEPO model, and give it its objective back afterwards."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_dfot.runtime.arrays import to_numpy

# An entry this near to a whole number is made one, so that equal decisions have equal digits. Solvers' round-off is
# smaller, and a vertex's true fractions are larger.
_INTEGER_TOLERANCE = 1e-9


class Answer(NamedTuple):
    """What a model's `solve` returned. The objective is 0 if it gave none."""

    decision: np.ndarray
    objective: float


def set_costs(model: Any, cost: np.ndarray, as_tensor: bool) -> None:
    """For a model from PyEPO's DSL, `cost` has an entry for each of its variables, predicted or not."""
    model._setFullObj(torch.from_numpy(cost.copy()) if as_tensor else cost.copy())


def answer_of(model: Any) -> Answer:
    """Solve it for the costs that it was last given."""
    solution, objective = model.solve()[:2]
    if isinstance(solution, torch.Tensor):
        solution = to_numpy(solution)
    decision = np.array(solution, np.float64).ravel()
    if not math.isfinite(decision.sum()):
        raise ValueError(f"its solve returned {str(solution)[:60]}, and must return finite numbers")
    value = 0.0 if objective is None else float(objective.item() if hasattr(objective, "item") else objective)
    return Answer(decision, value if math.isfinite(value) else 0.0)


def without_round_off(decisions: np.ndarray) -> np.ndarray:
    """With whole numbers in place of the entries that nearly are."""
    whole = decisions.round() + 0.0
    return np.where(np.abs(decisions - whole) <= _INTEGER_TOLERANCE, whole, decisions)


def library_of(value: object) -> str:
    """The package that defines its class."""
    return type(value).__module__.partition(".")[0]


def is_linear_solver(solver: object) -> bool:
    """Whether it is a `pywraplp.Solver` of OR-Tools."""
    return hasattr(solver, "ExportModelToProto")


def uses_cp_sat(model: Any) -> bool:
    """Whether its solver is the constraint solver of OR-Tools."""
    return type(getattr(model, "_model", None)).__name__ == "CpModel"


@contextlib.contextmanager
def objective_restored(model: Any) -> Iterator[None]:
    """Afterwards, the model has the attributes and the objective that it had before."""
    attributes = dict(vars(model))
    restore_objective = _restorer_for(model)
    try:
        yield
    finally:
        restore_objective()
        vars(model).clear()
        vars(model).update(attributes)


def _restorer_for(model: Any) -> Callable[[], object]:
    """A function that gives the model's solver its present objective back."""
    problem: Any = getattr(model, "_model", None)
    if library_of(problem) == "gurobipy":
        problem.update()
        return functools.partial(problem.setObjective, problem.getObjective(), problem.ModelSense)
    if is_linear_solver(problem):
        costs = [(variable, problem.Objective().GetCoefficient(variable)) for variable in problem.variables()]
        return lambda: [problem.Objective().SetCoefficient(*cost) for cost in costs]
    if library_of(problem) == "pyomo" and hasattr(getattr(problem, "cost", None), "store_values"):
        return functools.partial(problem.cost.store_values, problem.cost.extract_values())
    if uses_cp_sat(model):
        return functools.partial(problem.Proto().copy_from, problem.clone().Proto())
    return lambda: None
