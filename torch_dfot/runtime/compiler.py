"""The use of Numba itself. It is imported at the first call of a kernel, since that takes a second."""

import contextlib
import functools
import logging
import traceback
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from torch_dfot.runtime.kernel_identity import digest_of, globals_of
from torch_dfot.runtime.kernels import kernel

_COMPILING = "torch_dfot is compiling its kernels, which takes a few seconds. Later runs load them from a cache."


def dispatcher_for(root: kernel, *, cached: bool = True, trimmed: bool = True, from_python: bool = True) -> Any:
    """A function that compiles at its first call.

    If it is `trimmed`, what it has no need of is left out, as all of that takes time to compile. This takes options
    that Numba does not document.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    if trimmed:
        options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": not from_python}
    function = _with_compiled_callees(root.function, trimmed)
    if cached:
        # Numba names a function's cache files after this.
        function.__qualname__ += f"_{digest_of(root, options)}"
        with contextlib.suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
            return numba.njit(function, cache=True, **options)
    return numba.njit(function, **options)


def arose_in_numba(error: Exception) -> bool:
    """Whether an error came from compiling, loading or saving a kernel, which has then not begun to run."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(module.startswith("numba.") for module in modules)


def working_dispatcher(root: kernel, failed: Any, arguments: tuple[Any, ...], error: Exception) -> Any:
    """A dispatcher that is compiled for these arguments, after the one that `failed` for them with this `error`.

    A damaged cache is written anew. One that cannot be written is done without, and so are undocumented options.
    """
    signature = tuple(map(numba.typeof, arguments))
    _delete_cache_files(failed)
    candidates = [
        failed,  # If only saving went wrong, it already holds the code.
        dispatcher_for(root, cached=False),
        dispatcher_for(root, trimmed=False),
        dispatcher_for(root, trimmed=False, cached=False),
    ]
    for candidate in candidates:
        with contextlib.suppress(Exception):
            candidate.compile(signature)
            if isinstance(error, OSError):
                _say_once(f"torch_dfot cannot cache its kernels, so every run will compile them: {error.strerror}.")
            return candidate
    raise error


def _with_compiled_callees(function: FunctionType, trimmed: bool) -> FunctionType:
    """A copy of the function, in whose globals each kernel that it calls has become a dispatcher."""
    callees = {
        name: _callee(value, trimmed) for name, value in globals_of(function).items() if isinstance(value, kernel)
    }
    return FunctionType(function.__code__, function.__globals__ | callees, function.__name__, function.__defaults__)


@functools.cache
def _callee(called: kernel, trimmed: bool) -> Any:
    # Its code is cached with that of its callers.
    return dispatcher_for(called, cached=False, trimmed=trimmed, from_python=False)


def _delete_cache_files(dispatcher: Any) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):  # It may have no cache, or a read-only one.
        for file in Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.py_func.__qualname__}-*.nb[ic]"):
            file.unlink(missing_ok=True)


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("torch_dfot").warning(message)


def _watch_compilations() -> None:
    from numba.core import event

    class WhileCompiling(event.Listener):
        """Says once why a call is slow."""

        def on_start(self, started: event.Event) -> None:
            if _is_ours(started):
                _say_once(_COMPILING)

        def on_end(self, ended: event.Event) -> None:
            pass

    event.register("numba:compile", WhileCompiling())


def _is_ours(compilation: Any) -> bool:
    with contextlib.suppress(AttributeError, KeyError, TypeError):
        return compilation.data["dispatcher"].py_func.__module__.startswith("torch_dfot.")
    return False


# Numba's events are meant for its own developers, and may change. Without them, kernels compile in silence.
with contextlib.suppress(AttributeError, ImportError, TypeError, ValueError):
    _watch_compilations()
