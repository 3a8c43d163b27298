"""Call a PyEPO model, and give it its objective back afterwards."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_dfot.runtime.arrays import to_numpy

# An entry this near to a whole number is rounded to it, so that equal decisions have equal digits. Solvers'
# round-off is smaller, and a vertex's true fractions are larger.
_INTEGER_TOLERANCE = 1e-9


class Answer(NamedTuple):
    """The decision and the objective that a model's `solve` returned. The objective is 0 if it gave no finite one."""

    decision: np.ndarray
    objective: float


def set_costs(model: Any, cost: np.ndarray, as_tensor: bool) -> None:
    """Give the model one cost vector. For one from PyEPO's DSL, it has an entry for each variable, predicted or not."""
    cost = cost.copy()
    model._setFullObj(torch.from_numpy(cost) if as_tensor else cost)


def answer_of(model: Any) -> Answer:
    """Solve the model for the costs that it was last given. Raise a `ValueError` if its decision is not finite."""
    solution, objective = model.solve()[:2]
    if isinstance(solution, torch.Tensor):
        solution = to_numpy(solution)
    decision = np.array(solution, np.float64).ravel()
    if not math.isfinite(decision.sum()):
        raise ValueError(f"its solve returned {str(solution)[:60]}, and must return finite numbers")

    if hasattr(objective, "item"):  # It is an array or a tensor with one entry.
        objective = objective.item()
    objective = 0.0 if objective is None else float(objective)
    return Answer(decision, objective if math.isfinite(objective) else 0.0)


def without_round_off(decisions: np.ndarray) -> np.ndarray:
    """Round the entries that are whole numbers but for round-off, and leave the others as they are."""
    whole = decisions.round() + 0.0  # Adding zero turns -0.0 into 0.0.
    return np.where(np.abs(decisions - whole) <= _INTEGER_TOLERANCE, whole, decisions)


def library_of(value: object) -> str:
    """Return the name of the top-level package that defines the value's class, such as "gurobipy"."""
    return type(value).__module__.partition(".")[0]


def is_linear_solver(solver: object) -> bool:
    """Return whether `solver` is a `pywraplp.Solver`, the linear solver of OR-Tools."""
    return hasattr(solver, "ExportModelToProto")


def uses_cp_sat(model: Any) -> bool:
    """Return whether the model's solver is CP-SAT, the constraint solver of OR-Tools."""
    return type(getattr(model, "_model", None)).__name__ == "CpModel"


@contextlib.contextmanager
def objective_restored(model: Any) -> Iterator[None]:
    """On leaving this context, give the model back the attributes and the objective that it had on entering."""
    problem: Any = getattr(model, "_model", None)
    with contextlib.ExitStack() as on_exit:  # It runs its callbacks in reverse order.
        on_exit.callback(vars(model).update, dict(vars(model)))
        on_exit.callback(vars(model).clear)
        if library_of(problem) == "gurobipy":
            problem.update()
            on_exit.callback(problem.setObjective, problem.getObjective(), problem.ModelSense)
        elif is_linear_solver(problem):
            objective = problem.Objective()
            for variable in problem.variables():
                on_exit.callback(objective.SetCoefficient, variable, objective.GetCoefficient(variable))
        elif library_of(problem) == "pyomo" and hasattr(getattr(problem, "cost", None), "store_values"):
            on_exit.callback(problem.cost.store_values, problem.cost.extract_values())
        elif uses_cp_sat(model):
            on_exit.callback(problem.Proto().copy_from, problem.clone().Proto())
        yield
