"""Copies of a PyEPO model, by whichever way its solver allows. None is trusted before it is checked.

A snapshot is exact, but OR-Tools allows none. PyEPO copies such a model by building it again, which loses whatever was
done straight to its `_model`. So the solver's own record of the problem is kept, and written over each new copy that
differs from it.
"""

import contextlib
from typing import Any

from torch_dfot.oracles.user_models.calls import is_linear_solver, uses_cp_sat
from torch_dfot.oracles.user_models.snapshots import Snapshot


def fresh_copy(model: Any, edits: bytes | str | None) -> Any:
    """A copy that has solved nothing yet. `edits` comes from `edits_of`."""
    if not (uses_cp_sat(model) or is_linear_solver(getattr(model, "_model", None))):
        return unpacked(packed(model))
    try:
        copy = model.copy()
    except TypeError:  # The default copy is a deep one, which a solver handle refuses.
        copy = unpacked(_recipe(model))
    if isinstance(edits, bytes):
        _write_linear_record(copy._model, edits)
    elif isinstance(edits, str):
        blank = type(copy._model)().Proto()
        blank.parse_text_format(edits)
        copy._model.Proto().copy_from(blank)
    return copy


def edits_of(model: Any) -> bytes | str | None:
    """The solver's record of an OR-Tools model, if a copy would differ from it."""
    record = _record(model)
    return None if record is None or record == _record(fresh_copy(model, None)) else record


def packed(model: Any) -> Any:
    """The model in a form that pickles: a snapshot, or else its recipe and its added constraints."""
    # A user's attributes may fail to pickle with any error.
    with contextlib.suppress(Exception):
        return Snapshot.of(model)
    return _recipe(model)


def unpacked(stored: Any) -> Any:
    """The inverse of `packed`. Earlier releases stored a model that pickles as it is."""
    if isinstance(stored, Snapshot):
        return stored.build()
    if not isinstance(stored, tuple):
        return stored
    recipe, added = stored
    model = recipe.build()
    if uses_cp_sat(model):  # It keeps them in its own units, and `addConstr` would convert them once more.
        model._extra_constrs = list(added)
        return model.copy()
    for constraint in added:
        model = model.addConstr(*constraint)
    return model


def _recipe(model: Any) -> tuple[Any, list[Any]]:
    return model.to_spec(), list(getattr(model, "_extra_constrs", []))


def _record(model: Any) -> bytes | str | None:
    if uses_cp_sat(model):
        return str(model._model.Proto())
    if not is_linear_solver(getattr(model, "_model", None)):
        return None
    from ortools.linear_solver.linear_solver_pb2 import MPModelProto

    model._model.ExportModelToProto(record := MPModelProto())
    return record.SerializeToString()


def _write_linear_record(solver: Any, serialised: bytes) -> None:
    """In place, since loading a record would free the variables that the model holds."""
    from ortools.linear_solver.linear_solver_pb2 import MPModelProto

    record = MPModelProto.FromString(serialised)
    variables = solver.variables()
    variables += [solver.NumVar(0, 0, "") for _ in record.variable[len(variables) :]]
    for variable, stated in zip(variables, record.variable, strict=False):
        variable.SetBounds(stated.lower_bound, stated.upper_bound)
        variable.SetInteger(stated.is_integer)
        solver.Objective().SetCoefficient(variable, stated.objective_coefficient)
    solver.Objective().SetOffset(record.objective_offset)
    for constraint in solver.constraints():
        constraint.SetBounds(-solver.infinity(), solver.infinity())
    for stated in record.constraint:
        constraint = solver.Constraint(stated.lower_bound, stated.upper_bound)
        for index, coefficient in zip(stated.var_index, stated.coefficient, strict=True):
            constraint.SetCoefficient(variables[index], coefficient)
