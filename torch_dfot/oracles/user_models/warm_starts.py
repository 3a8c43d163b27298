"""Keep a solver from starting at its last answer, which would break ties by what it solved before."""

from typing import Any

import numpy as np

from torch_dfot.oracles.user_models.calls import Answer, is_linear_solver, library_of

# OR-Tools would stop SCIP within 0.01% of the optimum, and SCIP would start from its earlier solutions.
_SCIP_SETTINGS = "limits/gap = 0\nlimits/maxorigsol = 0\nmisc/transsolsorig = FALSE"


def forget_earlier_solves(model: Any) -> None:
    """Make the model's solver start its next solve from scratch, if it is one that can. Glop cannot."""
    solver: Any = getattr(model, "_model", None)
    if hasattr(model, "_solverfac"):  # Pyomo keeps the solver's own model one level down.
        solver = getattr(model._solverfac, "_solver_model", None)

    if library_of(solver) in ("gurobipy", "coptpy"):
        solver.reset()
    elif library_of(solver) == "highspy":
        solver.clearSolver()
    elif is_linear_solver(solver) and solver.SolverVersion().startswith("SCIP"):
        solver.SetSolverSpecificParametersAsString(_SCIP_SETTINGS)


def uses_glop(model: Any) -> bool:
    """Return whether the model's solver is Glop, the simplex method of OR-Tools."""
    solver: Any = getattr(model, "_model", None)
    return is_linear_solver(solver) and solver.SolverVersion().startswith("Glop")


class GlopRequest:
    """A model's problem, as a request that a new instance of Glop solves for each cost vector.

    Glop cannot forget its last answer. This takes a fifth of the time that a new copy of the model would.
    """

    def __init__(self, model: Any) -> None:
        from ortools.linear_solver.linear_solver_pb2 import MPModelRequest

        self._request = MPModelRequest(solver_type=MPModelRequest.GLOP_LINEAR_PROGRAMMING)
        model._model.ExportModelToProto(self._request.model)
        self._positions = [variable.index() for variable in model.x.values()]
        self._variables = [self._request.model.variable[position] for position in self._positions]

    @staticmethod
    def can_serve(model: Any) -> bool:
        """Return whether the model uses Glop through PyEPO's own `setObj` and `solve`, which a request imitates."""
        methods = (type(model).setObj, type(model).solve)
        return uses_glop(model) and all(method.__qualname__.startswith("optOrtModel.") for method in methods)

    def answer(self, cost: np.ndarray) -> Answer:
        """Solve for one cost vector. The decision is rounded to float32, as PyEPO rounds it."""
        from ortools.linear_solver import linear_solver_pb2, pywraplp

        for variable, coefficient in zip(self._variables, cost.tolist(), strict=True):
            variable.objective_coefficient = coefficient
        response = linear_solver_pb2.MPSolutionResponse()
        pywraplp.Solver.SolveWithProto(self._request, response)
        if response.status != linear_solver_pb2.MPSOLVER_OPTIMAL:
            status = linear_solver_pb2.MPSolverResponseStatus.Name(response.status).removeprefix("MPSOLVER_")
            raise RuntimeError(f"OR-Tools found no solution (status {status})")

        decision = np.array(response.variable_value[:], np.float32)[self._positions]
        return Answer(decision.astype(np.float64), response.objective_value)
