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

Returned = TypeVar("Returned")

# `work` is a caller's estimate of a task's nanoseconds, and need only be right to a factor of a few.
_THREAD_WORK = 1_000_000  # A thread must get a millisecond of it, or the hand-over is a large part of its time.
_CHUNK_WORK = 50_000_000  # A Ctrl-C may wait this long, which a person does not notice.

# To start an index that is handed to another kernel. With a literal, Numba would compile that kernel a second time.
ZERO: Any = np.int64(0)
NOWHERE: Any = np.int64(-1)

# How to stop each long call that is under way. A Ctrl-C reaches the main thread only, which uses them all.
_cancels: dict[Future[Any], Callable[[], object]] = {}


class kernel:
    """Decorator: compile with Numba at the first call, so that importing the package stays cheap.

    A kernel may use other kernels and constants by their own names, but not as attributes of their modules.
    Users wait for the compiler, so prefer plain loops: one `np.argsort` takes as long to compile as five kernels.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = cast(FunctionType, function)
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
            from torch_dfot.runtime.compiler import arose_in_numba, working_dispatcher

            if not arose_in_numba(error):
                raise
            dispatcher = self._dispatcher = working_dispatcher(self, dispatcher, args, error)
        return dispatcher(*args)


def run_in_chunks(task: Callable[..., object], count: int, work: float, *args: Any, threaded: bool = True) -> None:
    """Call `task(start, stop, *args)` over `range(count)` on `torch.get_num_threads()` threads.

    `work` estimates the nanoseconds that one item takes. Chunks are short, because Python
    only sees a Ctrl-C between them.
    """
    if count * work < 2 * _THREAD_WORK:
        task(0, count, *args)
        return
    threads = min(torch.get_num_threads() if threaded else 1, count, int(count * work / _THREAD_WORK)) or 1
    size = max(1, min(-(-count // threads), int(_CHUNK_WORK / max(work, 1))))
    for first in range(0, count, size * threads):
        own, *others = ((at, min(at + size, count)) for at in range(first, count, size)[:threads])
        pending = [_pool(os.getpid(), threads - 1).submit(task, *span, *args) for span in others]
        try:
            task(*own, *args)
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
    # Keyed by process: a forked child inherits its parent's pool, but not the threads.
    return ThreadPoolExecutor(workers, thread_name_prefix="torch_dfot")


def run_interruptibly(
    work: float, task: Callable[..., Returned], *args: Any, cancel: Callable[[], object] | None = None
) -> Returned:
    """Run one indivisible compiled call of about `work` nanoseconds, and stay open to Ctrl-C.

    A long call goes to a daemon thread. An interrupt ends it by `cancel`, or else leaves it behind.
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
        _cancel([] if cancel is None else [outcome])
        raise
    return outcome.result()


def _cancel(futures: list[Future[Any]]) -> None:
    while wait(futures, timeout=0.01).not_done:
        for cancel in list(_cancels.values()):
            cancel()
