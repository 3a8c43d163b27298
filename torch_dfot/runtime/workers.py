"""Worker processes that each keep a copy of one module, on joblib's pool."""

import gc
import io
import os
import pickle
import signal
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from typing import Any

import torch
from torch import nn

from torch_dfot.runtime.entry import warn

# Each worker has one core, so its numerical libraries get one thread.
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# A parent that is killed has no time to end its workers, so each of them checks this often whether it is still there.
_SECONDS_BETWEEN_CHECKS = 0.5

# In a worker, this holds the pickled module until the first task replaces it by the module itself.
_worker_module: Any = None


def cores_for_this_rank() -> int:
    """Return this process's share of the usable cores, which are divided among the ranks on this machine."""
    from joblib import cpu_count

    ranks = os.environ.get("LOCAL_WORLD_SIZE") or os.environ.get("WORLD_SIZE") or 1
    return max(1, cpu_count() // int(ranks))


class Workers:
    """A pool of `count` processes, each with its own copy of `module`. Messages call the module by `label`.

    The processes start at the first `map`, and end when this object is collected or its process exits.
    """

    def __init__(self, module: nn.Module, count: int, label: str) -> None:
        self.count = count
        self._label = label
        self._pickled = _pickled(module, label)
        self._lock = threading.Lock()
        self._pool: Any = None

    def map(self, task: Callable[[Any, Any], Any], parts: Sequence[Any]) -> list[Any]:
        """Return `task(module, part)` for each part, in order, as computed by the workers.

        The workers' warnings are repeated in this process, and the error of the first part that fails is raised here.
        """
        from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

        with self._lock:
            if self._pool is None:
                parent = os.getpid()
                setup = (self._pickled, parent, torch.get_default_dtype())
                pool = ProcessPoolExecutor(self.count, initializer=_set_up_worker, initargs=setup, env=_ENVIRONMENT)
                self._finalizer = weakref.finalize(self, _shut_down, pool, parent)
                self._pool = pool

            try:
                futures = [self._pool.submit(_run_task, task, part) for part in parts]
                wait(futures)  # Wait for all, even after an error, so that no part is left to delay the next call.
                outcomes = [future.result() for future in futures]
            except BrokenProcessPool as error:
                self._kill()
                raise RuntimeError(
                    f"a worker process for {self._label} died, as when its solver crashes or the system runs out of "
                    "memory. The next call starts new workers; to see the cause, call it without Parallel"
                ) from error
            except KeyboardInterrupt:
                self._kill()
                raise

        for _, caught_warnings in outcomes:
            for message, category in caught_warnings:
                warn(message, category)
        return [result for result, _ in outcomes]

    def _kill(self) -> None:
        """Kill the workers at once. The next `map` starts new ones."""
        self._finalizer.detach()
        self._pool.shutdown(kill_workers=True)
        self._pool = None


def _shut_down(pool: Any, owner: int) -> None:
    """Shut a pool down, if this is the process whose id is `owner`.

    This waits for the workers to end, since a process that is forked meanwhile can hang at its own exit.
    """
    if os.getpid() == owner:  # A forked child must leave its parent's workers alone.
        pool.shutdown()


def _pickled(module: nn.Module, label: str) -> bytes:
    """Pickle a module together with its lambdas and closures, which plain `pickle` refuses."""
    import cloudpickle

    class ForTheCpu(cloudpickle.Pickler):
        """A tensor from a GPU would return there, and each worker would take hundreds of MB to set that GPU up."""

        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, torch.Tensor) and not value.is_cpu:
                on_cpu = value.detach().cpu()
                return (nn.Parameter, (on_cpu, False)) if isinstance(value, nn.Parameter) else (torch.detach, (on_cpu,))
            return super().reducer_override(value)

    file = io.BytesIO()
    try:
        ForTheCpu(file).dump(module)
    except Exception as error:
        raise ValueError(
            f"{label} cannot be sent to worker processes: {error}. If a function uses a solver's model, a lock or an "
            "open file, let it make that itself at its first call"
        ) from error
    return file.getvalue()


def _set_up_worker(pickled: bytes, parent: int, default_dtype: torch.dtype) -> None:
    from tqdm import tqdm

    global _worker_module
    _worker_module = pickled
    tqdm.set_lock(threading.RLock())  # Its default is a semaphore, which a killed worker would leak.
    # A terminal sends Ctrl-C to every process. The parent gets it too, and ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    torch.set_default_dtype(default_dtype)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_CHECKS)
    os._exit(1)


def _run_task(task: Callable[[Any, Any], Any], part: Any) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    """Run a task in a worker, and return its result with the message and category of each warning that it gave.

    The module is unpickled here and not when the worker starts, so that a failure to do so reaches the caller.
    """
    global _worker_module
    if isinstance(_worker_module, bytes):
        _worker_module = pickle.loads(_worker_module)
        # The pool collects garbage every second, and would go through all that torch and the solvers have imported.
        gc.freeze()

    with warnings.catch_warnings(record=True) as caught:
        try:
            result = task(_worker_module, part)
        except Exception as error:
            if not _survives_pickling(error):
                raise RuntimeError(f"{type(error).__name__}: {error}") from error
            raise
    caught_warnings = [(str(warning.message), warning.category) for warning in caught]
    return result, caught_warnings


def _survives_pickling(error: Exception) -> bool:
    """Return whether an error can be sent back to the parent. One that cannot would break the whole pool."""
    import cloudpickle

    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True
