"""Read the pickles of 0.1.0 and 0.2.0, which name private classes by their modules.

Such a class only has to exist. Its instance is read as a bag of fields, and turned into what `stored.py` would write.
"""

import functools
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

LABEL = "torch_dfot part"  # The key under which a stored part says what it is.

# Modules that those pickles name, and where their classes and functions are now.
_MOVED_MODULES = {
    "torch_dfot.couplings.divergence": "torch_dfot.divergence",
    "torch_dfot.measure": "torch_dfot.problem.measure",
    "torch_dfot.reduction": "torch_dfot.problem.reduction",
    "torch_dfot.shards": "torch_dfot.runtime.shards",
    "torch_dfot.transport": "torch_dfot.problem.transport",
}
# The classes whose fields have changed, and their labels.
_LABELS = {
    **{name: name.lower() for name in ("Draws", "Estimator", "Grouping", "Measure", "Problem", "Rows", "Solution")},
    **{"GibbsPlan": "gibbs plan", "Transport": "transport", "TransportBatch": "transport batch"},
}
_NEW_NAMES = {
    **{"_anchor": "_base_f", "_tilt": "_log_weights", "_folded": "_closed_sums", "_generator": "generator"},
    **{"anchor": "base_f", "tilt": "log_weights", "targets": "target_points"},
}
_DROPPED = ("part_starts", "seams", "_transports", "value", "target_sums")


class _Alias(ModuleType):
    """Stands for a module, which is imported only when a name is looked up."""

    def __init__(self, former: str, current: str) -> None:
        super().__init__(former)
        self._current = current

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools ask every loaded module for `__file__` and the like.
            raise AttributeError(name)
        return getattr(import_module(self._current), name)


def alias_moved_modules() -> None:
    """Let the former names import. Python looks in `sys.modules` again once it has imported the parent package."""
    for former, current in _MOVED_MODULES.items():
        sys.modules[former] = _Alias(former, current)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a public object in the plain format."""
    if _kind(state.get("_source")) == "Measure":  # A coupling holds its measures as tensors.
        state = state | {
            side: {"logged": False, "names": None} | _fields(state[side]) | {LABEL: "device measure"}
            for side in ("_source", "_target")
        }
    if "extract" in state and isinstance(listed := state.get("settings"), list | tuple):  # One for each of the modes.
        settings = listed[0] if listed else {LABEL: "settings"}
        state = state | {"modes": tuple(own.mode for own in listed), "settings": settings}
    return {name: _part(value) for name, value in state.items()}


def _kind(old: Any) -> str:
    """Return the name of a value's class, if that is one of the package's."""
    return type(old).__name__ if type(old).__module__.startswith("torch_dfot.") else ""


def _part(old: Any) -> Any:
    """Return a private part in the plain format if its fields have changed, and anything else as it is."""
    if type(old) is functools.partial and "Transport" in map(_kind, old.args):
        return {LABEL: "partial", "function": old.func, "arguments": [_part(own) for own in old.args]}
    kind = _kind(old)
    if kind in ("Transport", "TransportBatch"):
        return _in_numpy(old)
    if kind not in _LABELS:
        return old
    fields = {name: _part(value) for name, value in _fields(old).items()}
    if kind == "Rows" and type(old.potentials) is not functools.partial:  # A W2 coupling's were a tensor's copy.
        fields["potentials"] = _in_numpy(old.potentials()).copy
    return fields


def _fields(old: Any) -> dict[str, Any]:
    """Return a part's label, and the fields that it still has, under their present names."""
    kept = {_NEW_NAMES.get(name, name): value for name, value in vars(old).items() if name not in _DROPPED}
    return {LABEL: _LABELS[type(old).__name__]} | kept


def _in_numpy(old: Any) -> Any:
    """Return a solved problem, or a part of one, with arrays in place of the tensors that it had."""
    if hasattr(type(old), "numpy"):
        return old.numpy(force=True).copy()
    if isinstance(old, list):
        return list(map(_in_numpy, old))
    kind = _kind(old)
    if kind == "SparsePlan":  # In a batch, each plan was a padded row.
        parts = [_in_numpy(part).reshape(-1, part.shape[-1]) for part in (old.target, old.source, old.mass)]
        plans = zip(*parts, strict=True)
        entries = [{LABEL: "entries", "target": j[p > 0], "source": k[p > 0], "mass": p[p > 0]} for j, k, p in plans]
        return entries if old.mass.ndim == 2 else entries[0]
    if kind not in ("Grouping", "Measure", "Problem", "Solution", "Transport", "TransportBatch"):
        return _part(old)
    fields = {name: _in_numpy(value) for name, value in _fields(old).items() if name != "table"}
    return fields | {"device": old.points.device} if kind == "Measure" else fields
