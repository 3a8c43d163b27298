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
    if "_embed" in state:  # A coupling holds its measures as tensors.
        state = state | {side: _measure(state[side], "device measure") for side in ("_source", "_target")}
    if isinstance(listed := state.get("settings"), list | tuple):  # The callback kept settings for each mode.
        settings = listed[0] if listed else {LABEL: "settings"}
        state = state | {"modes": tuple(own.mode for own in listed), "settings": settings}
    return {name: _part(value) for name, value in state.items()}


def _part(old: Any) -> Any:
    """Return a private part in the plain format if its fields have changed, and anything else as it is."""
    if type(old) is functools.partial:
        return {LABEL: "partial", "function": old.func, "arguments": [_part(own) for own in old.args]}
    if not type(old).__module__.startswith("torch_dfot."):
        return old
    match type(old).__name__:
        case "Draws":
            return _renamed(old, "draws", _generator="generator")
        case "Estimator":
            return _renamed(old, "estimator", _anchor="_base_f", _tilt="_log_weights", _folded="_closed_sums")
        case "GibbsPlan":
            return _renamed(old, "gibbs plan", anchor="base_f", tilt="log_weights")
        case "Rows" if type(old.potentials) is not functools.partial:  # A W2 coupling's are a tensor's copy.
            return _renamed(old, "rows") | {"potentials": _array(old.potentials()).copy}
        case "Rows":
            return _renamed(old, "rows")
        case "Transport":
            plan = _plan(old.plan)
            solved = {"plan": plan, "eps": old.eps, "f": _array(old.f), "g": _array(old.g)}
            return {LABEL: "transport", **_problem_of(old), **solved}
        case "TransportBatch":
            solved = {"settings": old.settings, "solution": _solution(old.solution)}
            return {LABEL: "transport batch", **_problem_of(old), **solved}
    return old


def _renamed(old: Any, label: str, **new_names: str) -> dict[str, Any]:
    return {LABEL: label} | {new_names.get(name, name): _part(value) for name, value in vars(old).items()}


def _array(tensor: Any) -> Any:
    return tensor.numpy(force=True).copy()


def _measure(old: Any, label: str = "measure") -> dict[str, Any]:
    fields = {name: getattr(old, name) for name in ("points", "weights", "decisions", "choice")}
    if label == "measure":
        fields = {name: _array(tensor) for name, tensor in fields.items()} | {"device": old.points.device}
    return {LABEL: label, **fields, "logged": vars(old).get("logged", False), "names": vars(old).get("names")}


def _problem_of(old: Any) -> dict[str, Any]:
    """Return what a solved problem, or a batch of them, was solved for."""
    fields = vars(old.problem)
    grouping = {name: _array(getattr(fields["grouping"], name)) for name in ("decisions", "mass", "index")}
    problem = {
        LABEL: "problem",
        "source": _measure(fields["source"]),
        "grouping": {LABEL: "grouping", **grouping},
        "target": _measure(fields["target"]),
        "target_points": _array(fields.get("target_points", fields.get("targets"))),
        "sign": fields["sign"],
    }
    return {"problem": problem, "oracle": old.oracle, "shards": old.shards}


def _plan(old: Any, problem: Any = ...) -> Any:
    """Return a plan, or that of one `problem` of a batch. An exact one was a set of padded tensors."""
    if type(old).__name__ != "SparsePlan":
        return _part(old)
    positive = old.mass[problem] > 0
    fields = {name: _array(getattr(old, name)[problem][positive]) for name in ("target", "source", "mass")}
    return {LABEL: "entries", **fields}


def _solution(old: Any) -> dict[str, Any]:
    is_list = isinstance(old.plans, list)
    plans = [_plan(old.plans[p]) if is_list else _plan(old.plans, p) for p in range(len(old.f))]
    evidence = {name: getattr(old, name).tolist() for name in ("duality_gap", "marginal_error")}
    potentials = {"f": _array(old.f), "g": _array(old.g)}
    return {LABEL: "solution", "plans": plans, **potentials, "eps": old.eps, **evidence, "converged": old.converged}
