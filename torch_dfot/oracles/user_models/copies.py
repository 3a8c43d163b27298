"""Copy a PyEPO model, in whichever way its solver allows. `stand_in.py` checks a copy before it is trusted.

A snapshot is exact, but OR-Tools allows none. PyEPO copies such a model by building it again, which loses whatever was
done straight to its `_model`. So if a new copy differs from the model, the solver's own serialised record of the
problem is kept, and written over each copy. That record is called the model's *edits*. It is bytes for the linear
solver, and text for CP-SAT.
"""

import contextlib
from typing import Any

from torch_dfot.oracles.user_models.calls import is_linear_solver, uses_cp_sat
from torch_dfot.oracles.user_models.snapshots import Snapshot


def fresh_copy(model: Any, edits: bytes | str | None) -> Any:
    """Return a copy of the model that has solved nothing yet. `edits` comes from `edits_of`."""
    uses_or_tools = uses_cp_sat(model) or is_linear_solver(getattr(model, "_model", None))
    if not uses_or_tools:
        return from_picklable(to_picklable(model))

    try:
        copy = model.copy()
    except TypeError:  # The default copy is a deep one, which a solver handle refuses.
        copy = from_picklable(_recipe(model))
    if isinstance(edits, bytes):
        _write_linear_record(copy._model, edits)
    elif isinstance(edits, str):
        empty_problem = type(copy._model)()
        record = empty_problem.Proto()
        record.parse_text_format(edits)
        copy._model.Proto().copy_from(record)
    return copy


def edits_of(model: Any) -> bytes | str | None:
    """Return the solver's record of an OR-Tools model if a plain copy would differ from it, and otherwise None."""
    record = _record(model)
    is_edited = record is not None and record != _record(fresh_copy(model, edits=None))
    return record if is_edited else None


def to_picklable(model: Any) -> Any:
    """Return the model in a form that pickles: a snapshot if it allows one, and otherwise its recipe."""
    # A user's attributes may fail to pickle with any error.
    with contextlib.suppress(Exception):
        return Snapshot.of(model)
    return _recipe(model)


def from_picklable(stored: Any) -> Any:
    """Build a model from what `to_picklable` returned."""
    if isinstance(stored, Snapshot):
        return stored.build()
    if not isinstance(stored, tuple):  # Earlier releases stored the model itself, if it could be pickled.
        return stored

    specification, added_constraints = stored
    model = specification.build()
    if uses_cp_sat(model):  # It keeps its constraints in its own units, and `addConstr` would convert them once more.
        model._extra_constrs = list(added_constraints)
        return model.copy()
    for constraint in added_constraints:
        model = model.addConstr(*constraint)
    return model


def _recipe(model: Any) -> tuple[Any, list[Any]]:
    """Return what it takes to build the model again: PyEPO's specification, and the constraints from `addConstr`."""
    return model.to_spec(), list(getattr(model, "_extra_constrs", []))


def _record(model: Any) -> bytes | str | None:
    """Return the whole problem as OR-Tools serialises it, or None if the model has another solver."""
    if uses_cp_sat(model):
        return str(model._model.Proto())
    if not is_linear_solver(getattr(model, "_model", None)):
        return None
    from ortools.linear_solver.linear_solver_pb2 import MPModelProto

    record = MPModelProto()
    model._model.ExportModelToProto(record)
    return record.SerializeToString()


def _write_linear_record(solver: Any, serialised: bytes) -> None:
    """Write a record over a solver in place, since loading it would free the variables that the model holds."""
    from ortools.linear_solver.linear_solver_pb2 import MPModelProto

    record = MPModelProto.FromString(serialised)
    variables = solver.variables()
    while len(variables) < len(record.variable):
        variables.append(solver.NumVar(0, 0, ""))
    for variable, stated in zip(variables, record.variable, strict=False):
        variable.SetBounds(stated.lower_bound, stated.upper_bound)
        variable.SetInteger(stated.is_integer)
        solver.Objective().SetCoefficient(variable, stated.objective_coefficient)
    solver.Objective().SetOffset(record.objective_offset)

    # Constraints cannot be removed, so the old ones lose their limits, and the record's are all added.
    for constraint in solver.constraints():
        constraint.SetBounds(-solver.infinity(), solver.infinity())
    for stated in record.constraint:
        constraint = solver.Constraint(stated.lower_bound, stated.upper_bound)
        for index, coefficient in zip(stated.var_index, stated.coefficient, strict=True):
            constraint.SetCoefficient(variables[index], coefficient)
