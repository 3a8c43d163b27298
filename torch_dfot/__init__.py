"""Losses and distances for decision-focused learning, which compare distributions of cost vectors by their regret."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING as _TYPE_CHECKING

from torch_dfot.runtime import old_formats as _old_formats

__version__ = "0.4.0"

_old_formats.alias_moved_modules()

if _TYPE_CHECKING:
    from torch_dfot.exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Import a public name at its first use, so that `torch-dfot --help` need not wait for torch."""
        if name == "__all__" or (name.isidentifier() and not name.startswith("_")):
            if _find_spec(f"{__name__}.{name}"):
                return _import_module(f"{__name__}.{name}")
            exports = _import_module(f"{__name__}.exports")
            globals().update({public: getattr(exports, public) for public in ("__all__", *exports.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_import_module(f"{__name__}.exports").__all__})
