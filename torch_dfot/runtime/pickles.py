"""Keep the pickles of earlier releases loading. A pickle names each class by its module, and each field by its name."""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

# Modules that a release's pickles name, and where their classes and functions are now.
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


def renamed_fields(**current_names: str) -> Callable[[Class], Class]:
    """Class decorator: when unpickling, give each field that is named by a keyword the name in its value."""

    def restore(self: object, state: dict[str, Any]) -> None:
        vars(self).update({current_names.get(name, name): value for name, value in state.items()})

    def decorate(kind: Class) -> Class:
        kind.__setstate__ = restore  # type: ignore[attr-defined]
        return kind

    return decorate
