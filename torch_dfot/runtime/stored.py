"""Pickle a public class as a format number and plain data, so that no private class is named in a user's file.

A private part is stored as a dict of its fields, under a label that never changes. So moving or renaming its class
needs only a new path in `_PARTS`. Changing its fields needs a new `FORMAT`, and a step in `old_formats.py`.
"""

import copy
import functools
import operator
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import torch

from torch_dfot.runtime.old_formats import LABEL, upgraded

FORMAT = 3
_FORMAT_KEY = "torch_dfot format"
_PARTS = {
    "added attributes": "oracles.user_models.snapshots:_add_attributes",
    "answer": "oracles.user_models.calls:Answer",
    "behaviour": "oracles.user_models.examination:Behaviour",
    "column order": "runtime.frames:ColumnOrder",
    "cost table": "solvers.table:CostTable",
    "decision embedding": "distance:_embed",
    "device measure": "problem.measure:DeviceMeasure",
    "draws": "semidiscrete.target:Draws",
    "entries": "solvers.plans:Entries",
    "estimator": "semidiscrete.estimator:Estimator",
    "feature embedding": "couplings.wasserstein:_embed",
    "gather": "lightning.metrics:_gather_as_float64",
    "gibbs plan": "solvers.plans:GibbsPlan",
    "grouping": "problem.reduction:Grouping",
    "gurobi problem": "oracles.user_models.snapshots:_GurobiProblem",
    "linear expression": "oracles.user_models.snapshots:_linear_expression",
    "measure": "problem.measure:Measure",
    "one process": "runtime.shards:Shards",
    "pool": "oracles.pooled:Pool",
    "probe": "oracles.user_models.examination:Probe",
    "problem": "problem.reduction:Problem",
    "product plan": "solvers.plans:ProductPlan",
    "pyomo solver": "oracles.user_models.snapshots:_pyomo_solver",
    "rows": "couplings.rows:Rows",
    "settings": "solvers.settings:Settings",
    "snapshot": "oracles.user_models.snapshots:Snapshot",
    "solution": "solvers.solution:Solution",
    "sparse plan": "solvers.plans:SparsePlan",
    "time limit": "oracles.programs.integer:TimeLimit",
    "transport": "problem.transport:Transport",
    "transport batch": "problem.transport:TransportBatch",
}
_LABELS = {f"torch_dfot.{path}": label for label, path in _PARTS.items()}


class Stored:
    """Comes first among the bases of a public class that holds private parts."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {name: stored_form(value) for name, value in state.items()} | {_FORMAT_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        found = state.pop(_FORMAT_KEY, 0)
        if found > FORMAT:
            raise ValueError(f"this {type(self).__name__} was stored by a later release of torch_dfot; upgrade it")
        if found < FORMAT:
            state = upgraded(state)
        restore = getattr(super(), "__setstate__", vars(self).update)
        restore({name: _rebuilt(value) for name, value in state.items()})


@dataclass
class _Part:
    """Holds a private part in a state. It pickles as a dict, and a copy simply gets a copy of the part."""

    label: str
    value: Any

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.value, memo)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ({LABEL: self.label} | {name: stored_form(own) for name, own in self._fields().items()},)

    def _fields(self) -> dict[str, Any]:
        value = self.value
        if self.label == "partial":
            return {"function": value.func, "arguments": list(value.args)}
        if self.label == "device":  # As a tensor, it follows the `map_location` of `torch.load`.
            return {"tensor": torch.empty(0, device=value)}
        fields = value.__getstate__() or getattr(value, "_asdict", dict)()
        caches = [name for name in fields if isinstance(getattr(type(value), name, None), functools.cached_property)]
        kept = {name: own for name, own in fields.items() if name not in caches}
        return {name: _Part("device", own) if isinstance(own, torch.device) else own for name, own in kept.items()}


def stored_form(value: Any) -> Any:
    """Return what stands for a value in a state: the value itself, unless it is or holds a private part."""
    kind = value if isinstance(value, FunctionType) else type(value)
    if label := _LABELS.get(f"{kind.__module__}:{kind.__qualname__}"):
        return _Part(label, value)
    if kind is functools.partial and any(isinstance(stored_form(own), _Part) for own in (value.func, *value.args)):
        return _Part("partial", value)
    return _with_each(stored_form, value)


def _rebuilt(value: Any) -> Any:
    """The inverse of `stored_form`, whether or not a pickle lay between."""
    if isinstance(value, _Part):
        return value.value
    if type(value) is not dict or LABEL not in value:
        return _with_each(_rebuilt, value)
    fields = {name: _rebuilt(own) for name, own in value.items()}
    label = fields.pop(LABEL)
    if label == "partial":
        return functools.partial(fields["function"], *fields["arguments"])
    if label == "device":
        return fields["tensor"].device
    kind = pkgutil.resolve_name(f"torch_dfot.{_PARTS[label]}")
    if isinstance(kind, FunctionType):
        return kind
    if issubclass(kind, tuple):
        return kind(**fields)
    part = object.__new__(kind)
    getattr(part, "__setstate__", vars(part).update)(fields)
    return part


def _with_each(change: Callable[[Any], Any], value: Any) -> Any:
    """Change each entry of a list or a tuple. One in which nothing changes stays the same object."""
    if type(value) not in (list, tuple):
        return value
    changed = list(map(change, value))
    return value if all(map(operator.is_, changed, value)) else type(value)(changed)
