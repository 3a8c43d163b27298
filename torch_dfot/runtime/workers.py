"""Worker processes that each keep a copy of one module, on joblib's pool."""

import gc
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

from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.entry import warn

# Each worker has one core.
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# A worker looks so often whether its parent was killed, which leaves no time to end the workers.
_SECONDS_BETWEEN_LOOKS = 0.5

# In a worker: the pickled module, until the first task puts the module itself in its place.
_held: Any = None


def cores_for_this_rank() -> int:
    """The cores that this process may use, divided among the ranks that its launcher started on this machine."""
    from joblib import cpu_count

    ranks = os.environ.get("LOCAL_WORLD_SIZE") or os.environ.get("WORLD_SIZE") or 1
    return max(1, cpu_count() // int(ranks))


class Workers:
    """They start at the first `map`, and end with this object or with the process. `label` names the module."""

    def __init__(self, module: nn.Module, count: int, label: str) -> None:
        self.count = count
        self._label = label
        self._pickled = _pickled(module, label)
        self._lock = threading.Lock()
        self._pool: Any = None

    def map(self, task: Callable[[Any, Any], Any], parts: Sequence[Any]) -> list[Any]:
        """`task(module, part)` for each part, in order. The first part that fails raises its error here."""
        from joblib.externals.loky import BrokenProcessPool

        with self._lock:
            pool = self._pool = self._pool or self._new_pool()
            try:
                futures = [pool.submit(_run, task, part) for part in parts]
                wait(futures)  # Even after an error, so that no part is left to delay the next call.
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
        for _, caught in outcomes:
            for message, category in caught:
                warn(message, category)
        return [result for result, _ in outcomes]

    def _new_pool(self) -> Any:
        from joblib.externals.loky import ProcessPoolExecutor

        settings = self._pickled, os.getpid(), torch.get_default_dtype()
        pool = ProcessPoolExecutor(self.count, initializer=_start, initargs=settings, env=_ENVIRONMENT)
        self._finalizer = weakref.finalize(self, _shut_down, pool, os.getpid())
        return pool

    def _kill(self) -> None:
        self._finalizer.detach()
        self._pool.shutdown(kill_workers=True)
        self._pool = None


def _shut_down(pool: Any, owner: int) -> None:
    """It waits, since a process that is forked while the pool shuts down can hang at its own exit."""
    if os.getpid() == owner:  # A forked child must leave its parent's workers alone.
        pool.shutdown()


def _pickled(module: nn.Module, label: str) -> bytes:
    """With its lambdas and closures, which `pickle` alone refuses."""
    import cloudpickle

    try:
        return cloudpickle.dumps(module)
    except Exception as error:
        raise ValueError(
            f"{label} cannot be sent to worker processes: {error}. If a function uses a solver's model, a lock or an "
            "open file, let it make that itself at its first call"
        ) from error


def _start(pickled: bytes, parent: int, default_dtype: torch.dtype) -> None:
    from tqdm import tqdm

    global _held
    _held = pickled
    tqdm.set_lock(threading.RLock())  # Its default is a semaphore, which a killed worker would leak.
    # A terminal sends Ctrl-C to every process. The parent gets it too, and ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    torch.set_default_dtype(default_dtype)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)


def _run(task: Callable[[Any, Any], Any], part: Any) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    """The task's result and its warnings. The module is loaded here, so that a failure reaches the caller."""
    global _held
    if isinstance(_held, bytes):
        _held = pickle.loads(_held).to(CPU)
        # The pool collects garbage every second, and would go through all that torch and the solvers have imported.
        gc.freeze()
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = task(_held, part)
        except Exception as error:
            if not _survives_pickling(error):
                raise RuntimeError(f"{type(error).__name__}: {error}") from error
            raise
    return result, [(str(warning.message), warning.category) for warning in caught]


def _survives_pickling(error: Exception) -> bool:
    """One that does not would break the whole pool on its way back."""
    import cloudpickle

    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True
