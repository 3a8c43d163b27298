"""Compile kernels with Numba, and recover when its disk cache or its undocumented options fail.

Numba takes a second to import, so this module is imported only at the first call of a kernel.
"""

import contextlib
import functools
import logging
import traceback
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from torch_dfot.runtime.kernel_identity import KernelSource, digest_of, globals_of

_COMPILING = "torch_dfot is compiling its kernels, which takes a few seconds. Later runs load them from a cache."


def dispatcher_for(root: KernelSource, *, cached: bool = True, trimmed: bool = True, from_python: bool = True) -> Any:
    """Return a Numba dispatcher for a kernel: a function that compiles itself at its first call.

    Args:
        root: the kernel. The kernels that it calls are compiled with it.
        cached: whether to keep the compiled code on disk, if some cache folder is writable.
        trimmed: whether to leave out the wrappers that the kernel does not need, which take time to compile. This uses
            options that Numba does not document.
        from_python: whether Python calls the kernel. If only other kernels do, it needs no wrapper for Python.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    if trimmed:
        options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": not from_python}

    # Numba gets a copy of the function, in whose globals each kernel that it calls is replaced by a dispatcher.
    original = root.function
    namespace = dict(original.__globals__)
    for name, value in globals_of(original).items():
        if isinstance(value, KernelSource):
            namespace[name] = _callee_dispatcher(value, trimmed)
    function = FunctionType(original.__code__, namespace, original.__name__, original.__defaults__)

    if cached:
        # Numba names a function's cache files after its qualified name, so each version of the code gets its own.
        function.__qualname__ += f"_{digest_of(root, options)}"
        with contextlib.suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
            return numba.njit(function, cache=True, **options)
    return numba.njit(function, **options)


def working_dispatcher(root: KernelSource, failed: Any, arguments: tuple[Any, ...], error: Exception) -> Any:
    """Return a dispatcher that is compiled for `arguments`, to replace the one that `failed` on them with `error`.

    The cache files may be damaged, so they are deleted and written anew. If that does not help, the kernel is compiled
    without a cache, then without the undocumented options, and then without either. If all fail, `error` is raised.
    """
    modules = [caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_tb(error.__traceback__)]
    if not any(module.startswith("numba.") for module in modules):  # The kernel ran, and the error is its own.
        raise error

    signature = tuple(map(numba.typeof, arguments))
    with contextlib.suppress(AttributeError, OSError, TypeError):  # It may have no cache, or a read-only one.
        for file in Path(failed.stats.cache_path).glob(f"*.{failed.py_func.__qualname__}-*.nb[ic]"):
            file.unlink(missing_ok=True)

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


@functools.cache
def _callee_dispatcher(callee: KernelSource, trimmed: bool) -> Any:
    """Return the dispatcher through which other kernels call this one. Its code is cached on disk as part of theirs."""
    return dispatcher_for(callee, cached=False, trimmed=trimmed, from_python=False)


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("torch_dfot").warning(message)


# Numba's events are meant for its own developers, and may change. Without them, kernels compile in silence.
with contextlib.suppress(AttributeError, ImportError, TypeError, ValueError):
    from numba.core import event

    class _WhileCompiling(event.Listener):
        """A listener that says once why a call is slow."""

        def on_start(self, started: Any) -> None:
            with contextlib.suppress(AttributeError, KeyError, TypeError):
                if started.data["dispatcher"].py_func.__module__.startswith("torch_dfot."):
                    _say_once(_COMPILING)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", _WhileCompiling())
