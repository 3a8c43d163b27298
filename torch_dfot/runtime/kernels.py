"""How kernels are built and run. In this package, a kernel is always a function that Numba compiles for the CPU."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np
import torch

from torch_dfot.runtime.kernel_identity import KernelSource

Returned = TypeVar("Returned")

# In this module, work is a caller's estimate of a task's time in nanoseconds. It may be off by a factor of a few.

# A thread is used only if it gets this much work. With less, handing the work over takes a large part of the time.
_THREAD_WORK = 1_000_000
# A chunk has at most this much work. A Ctrl-C may have to wait that long, which a person does not notice.
_CHUNK_WORK = 50_000_000

# Use these for 0 and -1 in an index that is passed to another kernel. Numba gives a literal a type of its own, and so
# would compile that kernel a second time.
ZERO: Any = np.int64(0)
NOWHERE: Any = np.int64(-1)

# This maps each long call that is under way to the function that stops it. A Ctrl-C reaches only the main thread, which
# therefore calls them all.
_cancels: dict[Future[Any], Callable[[], object]] = {}


class kernel(KernelSource):
    """A decorator that compiles a function with Numba at its first call, so that importing the package stays cheap.

    A kernel may use other kernels and constants by their own names, but not as attributes of their modules. It releases
    the GIL, and runs on Python's threads and not on Numba's, which keeps it safe in forked workers and open to Ctrl-C.

    Users wait for the compiler, so prefer plain loops over arrays that always have the same types: one `np.argsort`
    takes as long to compile as five kernels. Let NumPy make the large arrays, as its pages are quicker to fill.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(cast(FunctionType, function))
        self.__doc__ = function.__doc__

    @functools.cached_property
    def _dispatcher(self) -> Any:
        from torch_dfot.runtime.compiler import dispatcher_for

        return dispatcher_for(self)

    def __call__(self, *args: Any) -> Any:
        dispatcher = self._dispatcher
        try:
            return dispatcher(*args)
        except Exception as error:
            from torch_dfot.runtime.compiler import working_dispatcher

            dispatcher = working_dispatcher(self, dispatcher, args, error)
            self._dispatcher = dispatcher
        return dispatcher(*args)


def run_in_chunks(task: Callable[..., object], count: int, work: float, *args: Any, threaded: bool = True) -> None:
    """Cut `range(count)` into chunks, and call `task(start, stop, *args)` for each.

    `work` estimates the nanoseconds that one item takes. The chunks run on up to `torch.get_num_threads()` threads, or
    all on the calling one if `threaded` is false. They are short, because Python sees a Ctrl-C only between them.
    """
    total_work = count * work
    if total_work < 2 * _THREAD_WORK:
        task(0, count, *args)
        return

    available_threads = torch.get_num_threads() if threaded else 1
    worthwhile_threads = int(total_work / _THREAD_WORK)
    threads = max(1, min(available_threads, worthwhile_threads, count))
    items_per_thread = (count + threads - 1) // threads
    longest_chunk = int(_CHUNK_WORK / max(work, 1))
    chunk_size = max(1, min(items_per_thread, longest_chunk))

    # In each round, the calling thread takes the first chunk, and each of the pool's threads takes one more.
    for round_start in range(0, count, chunk_size * threads):
        round_stop = min(round_start + chunk_size * threads, count)
        pending = []
        for start in range(round_start + chunk_size, round_stop, chunk_size):
            stop = min(start + chunk_size, count)
            pool = _pool(os.getpid(), threads - 1)
            pending.append(pool.submit(task, start, stop, *args))
        try:
            task(round_start, min(round_start + chunk_size, count), *args)
            for future in pending:
                future.result()
        except KeyboardInterrupt:
            _cancel(pending)
            raise
        finally:
            if pending:
                wait(pending)


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Return the pool of `workers` threads that belongs to the process with this id.

    Each process needs its own, since a forked child inherits its parent's pool, but not the pool's threads.
    """
    return ThreadPoolExecutor(workers, thread_name_prefix="torch_dfot")


def run_interruptibly(
    work: float, task: Callable[..., Returned], *args: Any, cancel: Callable[[], object] | None = None
) -> Returned:
    """Return `task(*args)`, a compiled call of about `work` nanoseconds that cannot be cut up, and stay open to Ctrl-C.

    A long call runs on a daemon thread, while the calling thread waits. An interrupt stops it by calling `cancel`.
    Without `cancel`, it is left to finish in the background.
    """
    if work < _CHUNK_WORK:
        return task(*args)
    outcome: Future[Returned] = Future()

    def run() -> None:
        try:
            outcome.set_result(task(*args))
        except BaseException as error:
            outcome.set_exception(error)

    if cancel is not None:
        _cancels[outcome] = cancel
        outcome.add_done_callback(_cancels.pop)
    threading.Thread(target=run, daemon=True).start()
    try:
        while not wait([outcome], timeout=0.1).done:
            pass
    except KeyboardInterrupt:
        if cancel is not None:
            _cancel([outcome])
        raise
    return outcome.result()


def _cancel(futures: list[Future[Any]]) -> None:
    """Tell every long call that is under way to stop, again and again, until all of `futures` are done."""
    while wait(futures, timeout=0.01).not_done:
        for cancel in list(_cancels.values()):
            cancel()
