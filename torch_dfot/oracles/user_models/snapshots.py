"""Exact copies of a PyEPO model, with all its attributes.

PyEPO's own copy of a Gurobi model matches variables by name, and leaves any attribute but `x` pointing at the old
model. A snapshot pickles the whole object instead, and records each of Gurobi's variables by its position.
Gurobi's model itself cannot be pickled, so the snapshot keeps a private copy of it beside the pickle.
"""

import io
import operator
import pickle
import tempfile
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, Self

from torch_dfot.oracles.user_models.calls import library_of

_VARIABLES = operator.methodcaller("getVars")
_CONSTRAINTS = operator.methodcaller("getConstrs")
# Gurobi's MPS files lose names that repeat, and put lazy constraints last. So these attributes travel beside the file.
_GUROBI_ATTRIBUTES = {"VarName": _VARIABLES, "ConstrName": _CONSTRAINTS, "Lazy": _CONSTRAINTS}
# Gurobi writes its problem and its parameters to these files, whose extensions choose the formats.
_PROBLEM_FILE = "problem.mps"
_PARAMETER_FILE = "problem.prm"


class Snapshot(NamedTuple):
    """An unchanging record of a model, from which any number of exact copies can be built.

    `content` is the model's pickle. Classes, functions and Gurobi's problem stay outside it, in `references`, so that
    even lambdas and local classes can be copied.
    """

    content: bytes
    references: list[Any]

    @staticmethod
    def of(model: Any) -> "Snapshot":
        """Record the model. Raise if it holds anything else that cannot be pickled, such as a solver of OR-Tools."""
        content = io.BytesIO()
        pickler = _Pickler(content, model)
        pickler.dump(model)
        return Snapshot(content.getvalue(), pickler.references)

    def build(self) -> Any:
        return _Unpickler(io.BytesIO(self.content), self.references).load()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        references = list(self.references)
        for position, value in enumerate(references):
            # `pickle` itself refuses a lambda or a nested function, which cannot be imported by its name.
            if isinstance(value, FunctionType) and "<" in value.__qualname__:
                import cloudpickle

                references[position] = _Call(pickle.loads, cloudpickle.dumps(value))
        return {"content": self.content, "references": references}


class _Call(NamedTuple):
    """A placeholder that unpickles as `function(argument)`."""

    function: Any
    argument: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, (self.argument,)


class _GurobiProblem:
    """A private copy of a Gurobi model, which pickles as the files that Gurobi writes."""

    def __init__(self, problem: Any) -> None:
        problem.update()
        self._problem = problem.copy()

    def copy(self) -> Any:
        return self._problem.copy()

    def __getstate__(self) -> dict[str, Any]:
        problem = self.copy()
        state = {}
        for attribute, parts_of in _GUROBI_ATTRIBUTES.items():
            state[attribute] = problem.getAttr(attribute, parts_of(problem))

        problem.setAttr("Lazy", problem.getConstrs(), 0)  # The file then keeps the constraints in their order.
        with tempfile.TemporaryDirectory() as folder:
            for name in (_PROBLEM_FILE, _PARAMETER_FILE):
                path = Path(folder, name)
                problem.write(str(path))
                state[name] = path.read_bytes()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        import gurobipy

        with tempfile.TemporaryDirectory() as folder:
            for name in (_PROBLEM_FILE, _PARAMETER_FILE):
                Path(folder, name).write_bytes(state[name])
            silent_environment = gurobipy.Env(params={"OutputFlag": 0})
            self._problem = gurobipy.read(str(Path(folder, _PROBLEM_FILE)), silent_environment)
            self._problem.read(str(Path(folder, _PARAMETER_FILE)))

        for attribute, parts_of in _GUROBI_ATTRIBUTES.items():
            self._problem.setAttr(attribute, parts_of(self._problem), state[attribute])
        self._problem.update()


class _Pickler(pickle.Pickler):
    """Pickles one model, with its objects of Gurobi and Pyomo, and collects in `references` what stays outside."""

    def __init__(self, file: io.BytesIO, model: Any) -> None:
        super().__init__(file)
        self.references: list[Any] = []
        self._model = model
        problem = getattr(model, "_model", None)
        # These stand for the lists of Gurobi's variables and constraints, which a copy then fetches only once.
        self._parts = {"Var": _Call(_VARIABLES, problem), "Constr": _Call(_CONSTRAINTS, problem)}

    def persistent_id(self, value: Any) -> int | None:
        """Return the position in `references` of a value that stays outside the pickle, and None for any other."""
        if not isinstance(value, type | FunctionType | _GurobiProblem):
            return None
        for position, reference in enumerate(self.references):
            if reference is value:
                return position
        self.references.append(value)
        return len(self.references) - 1

    def reducer_override(self, value: Any) -> Any:
        """Return how to rebuild a solver's object, as `__reduce__` would, or `NotImplemented` to pickle it as usual."""
        if library_of(value) == "gurobipy":
            return self._reduced_for_gurobi(value)
        is_models_solver = value is getattr(self._model, "_solverfac", None)
        if library_of(value) == "pyomo" and is_models_solver:
            return _pyomo_solver, (self._model.solver, dict(value.options))
        # Pyomo has no more use for the rule that built a component, whose closure may hold anything.
        if library_of(value) == "pyomo" and type(value).__name__.endswith("CallInitializer"):
            return type(None), ()  # It unpickles as None.
        return NotImplemented

    def _reduced_for_gurobi(self, value: Any) -> Any:
        """Return how to rebuild an object of Gurobi, so that it belongs to the copy of the problem."""
        match type(value).__name__:
            case "Model" if value is self._model._model:
                problem = _GurobiProblem(value)
                # Callbacks find their data in attributes that the user adds to the model.
                added_names = vars(value).keys() - vars(problem.copy()).keys()
                added = {name: vars(value)[name] for name in added_names}
                # Unpickling calls `problem.copy()`, and then `_add_attributes` with that copy and `added`.
                return operator.methodcaller("copy"), (problem,), added, None, None, _add_attributes
            case "Var" | "Constr" as kind if value.index >= 0:
                return operator.getitem, (self._parts[kind], value.index)
            case "MVar" | "MConstr":
                return type(value).fromlist, (value.tolist(),)
            case "LinExpr":
                terms = [(value.getCoeff(term), value.getVar(term)) for term in range(value.size())]
                return _linear_expression, (type(value), terms, value.getConstant())
            case "tupledict":
                return type(value), (list(value.items()),)
            case "tuplelist":
                return type(value), (list(value),)
        raise pickle.PicklingError(f"a {type(value).__name__} of Gurobi cannot be copied")


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, references: list[Any]) -> None:
        super().__init__(file)
        self._references = references

    def persistent_load(self, position: int) -> Any:
        return self._references[position]


# Stored snapshots name the functions below.
def _add_attributes(problem: Any, added: dict[str, Any]) -> None:
    vars(problem).update(added)


def _linear_expression(kind: type, terms: list[tuple[float, Any]], constant: float) -> Any:
    return kind(terms) + constant


def _pyomo_solver(name: str, options: dict[str, Any]) -> Any:
    """Return a new Pyomo solver with these options, made as PyEPO makes it."""
    from pyomo.opt import SolverFactory

    solver = SolverFactory(name, solver_io="python") if name == "gurobi" else SolverFactory(name)
    solver.options.update(options)
    return solver
