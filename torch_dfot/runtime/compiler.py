"""The use of Numba itself. It is imported at the first call of a kernel, since that takes a second."""

import gc
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


def compiled(function: Callable[..., Any], *, allocates: bool, from_python: bool) -> Any:
    """A function that compiles at its first call. What it has no need of is left out, as all of it takes time."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    if not from_python:  # Its code is cached with that of its callers.
        options["no_cpython_wrapper"] = True
        return numba.njit(function, **options)
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(function, **options)


class _WhileCompiling(event.Listener):
    """Says once why a call is slow, and pauses the garbage collector, which would take a tenth of the time.

    Numba holds a lock while it compiles, so events never overlap, though they nest.
    """

    _has_spoken, _was_collecting, _depth = False, False, 0

    def on_start(self, started: event.Event) -> None:
        if not _is_ours(started):
            return
        if not self._has_spoken:
            self._has_spoken = True
            logging.getLogger("torch_dfot").warning(
                "torch_dfot is compiling its kernels, which takes a few seconds. Later runs load them from a cache."
            )
        if self._depth == 0:
            self._was_collecting = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        if _is_ours(ended):
            self._depth -= 1
            if self._depth == 0 and self._was_collecting:
                gc.enable()


def _is_ours(compilation: event.Event) -> bool:
    return (compilation.data["dispatcher"].py_func.__module__ or "").startswith("torch_dfot.")


event.register("numba:compile", _WhileCompiling())
