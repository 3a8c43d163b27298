"""Exact copies of a PyEPO model, with all its attributes.

PyEPO's own copy of a Gurobi model matches variables by name, and leaves any attribute but `x` pointing at the old
model. A snapshot pickles the whole object instead, and records each of Gurobi's variables by its position.
"""

import io
import operator
import pickle
import tempfile
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, Self

from torch_dfot.oracles.user_models.calls import library_of

# Gurobi's MPS files lose names that repeat, and put lazy constraints last. So these attributes travel beside the file.
_GUROBI_ATTRIBUTES = {"VarName": "getVars", "ConstrName": "getConstrs", "Lazy": "getConstrs"}


class Snapshot(NamedTuple):
    """Classes and functions stay outside the pickled `content`, so that lambdas and local classes can be copied."""

    content: bytes
    references: list[Any]

    @staticmethod
    def of(model: Any) -> "Snapshot":
        """It raises if the model holds something else that cannot be pickled, such as a solver of OR-Tools."""
        content = io.BytesIO()
        pickler = _Pickler(content, model)
        pickler.dump(model)
        return Snapshot(content.getvalue(), pickler.references)

    def build(self) -> Any:
        """A new model."""
        return _Unpickler(io.BytesIO(self.content), self.references).load()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        references = [_ByValue(own) if _is_local_function(own) else own for own in self.references]
        return {"content": self.content, "references": references}


class _ByValue(NamedTuple):
    """Pickles as its function's code, since `pickle` itself refuses a function that cannot be imported."""

    function: FunctionType

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.function),)


class _GurobiProblem:
    """A private copy of a Gurobi model, which pickles as the files that Gurobi writes."""

    def __init__(self, problem: Any) -> None:
        problem.update()
        self._problem = problem.copy()

    def copy(self) -> Any:
        return self._problem.copy()

    def __getstate__(self) -> dict[str, Any]:
        plain = self.copy()
        state = {name: plain.getAttr(name, getattr(plain, parts)()) for name, parts in _GUROBI_ATTRIBUTES.items()}
        plain.setAttr("Lazy", plain.getConstrs(), 0)
        with tempfile.TemporaryDirectory() as folder:
            for name in ("problem.mps", "problem.prm"):
                plain.write(str(Path(folder, name)))
                state[name] = Path(folder, name).read_bytes()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        import gurobipy

        with tempfile.TemporaryDirectory() as folder:
            for name in ("problem.mps", "problem.prm"):
                Path(folder, name).write_bytes(state[name])
            self._problem = gurobipy.read(str(Path(folder, "problem.mps")), gurobipy.Env(params={"OutputFlag": 0}))
            self._problem.read(str(Path(folder, "problem.prm")))
        for name, parts in _GUROBI_ATTRIBUTES.items():
            self._problem.setAttr(name, getattr(self._problem, parts)(), state[name])
        self._problem.update()


class _PartsOf(NamedTuple):
    """Stands for the list that this method of a Gurobi model returns."""

    problem: Any
    method: str


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, model: Any) -> None:
        super().__init__(file)
        self.references: list[Any] = []
        self._model = model
        problem = getattr(model, "_model", None)
        self._lists = {"Var": _PartsOf(problem, "getVars"), "Constr": _PartsOf(problem, "getConstrs")}

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, type | FunctionType | _GurobiProblem):
            return None
        position = next((place for place, known in enumerate(self.references) if known is value), len(self.references))
        self.references[position : position + 1] = [value]
        return position

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _PartsOf):
            return operator.methodcaller(value.method), (value.problem,)
        if library_of(value) == "gurobipy":
            return self._reduced_for_gurobi(value)
        if library_of(value) == "pyomo" and id(value) == id(getattr(self._model, "_solverfac", None)):
            return _pyomo_solver, (self._model.solver, dict(value.options))
        # Pyomo has no more use for the rule that built a component, whose closure may hold anything.
        if library_of(value) == "pyomo" and type(value).__name__.endswith("CallInitializer"):
            return type(None), ()
        return NotImplemented

    def _reduced_for_gurobi(self, value: Any) -> Any:
        match type(value).__name__:
            case "Model" if value is self._model._model:
                problem = _GurobiProblem(value)
                # Callbacks find their data in attributes that the user adds to the model.
                added = {name: vars(value)[name] for name in vars(value).keys() - vars(problem.copy()).keys()}
                return operator.methodcaller("copy"), (problem,), added, None, None, _add_attributes
            case "Var" | "Constr" as kind if value.index >= 0:
                return operator.getitem, (self._lists[kind], value.index)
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


def _is_local_function(value: object) -> bool:
    return isinstance(value, FunctionType) and "<" in value.__qualname__


def _add_attributes(problem: Any, added: dict[str, Any]) -> None:
    vars(problem).update(added)


def _linear_expression(kind: type, terms: list[tuple[float, Any]], constant: float) -> Any:
    return kind(terms) + constant


def _pyomo_solver(name: str, options: dict[str, Any]) -> Any:
    """A new one, as PyEPO makes it."""
    from pyomo.opt import SolverFactory

    solver = SolverFactory(name, solver_io="python") if name == "gurobi" else SolverFactory(name)
    solver.options.update(options)
    return solver
