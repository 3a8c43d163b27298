"""Bring tensors to the host, and let checks travel with them.

Reading any number from an accelerator makes the host wait until the device has finished all its work. So within
`deferring_checks`, a check leaves its verdict on the device, and the next transfer brings it along.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy_same_dtype

# Within `deferring_checks`, this holds each flag that is still unread, and what to do if it is set.
_unread: ContextVar[list[tuple[Tensor, Callable[[], object]]] | None] = ContextVar("unread", default=None)


@contextlib.contextmanager
def deferring_checks() -> Iterator[None]:
    """Put off the checks of tensors on an accelerator until the next `to_host`, or the end of the block."""
    token = _unread.set([])
    try:
        yield
    finally:
        try:
            to_host()  # If the block has failed, bad input may be the cause, and its error takes precedence.
        finally:
            _unread.reset(token)


def is_deferred(tensor: Tensor) -> bool:
    """Return whether a check of this tensor would be put off, so that the caller goes on even if it fails."""
    return not tensor.is_cpu and _unread.get() is not None


def when(flag: Tensor, react: Callable[[], object]) -> None:
    """Call `react` if the 0-d `flag` is set: now, or when the flag reaches the host."""
    unread = _unread.get()
    if unread is not None and not flag.is_cpu:
        unread.append((flag, react))
    elif flag:
        react()


def to_host(*tensors: Tensor) -> list[np.ndarray]:
    """Return tensors of one device as arrays, in one transfer that also completes the deferred checks."""
    unread = _unread.get() or []
    checks = unread.copy()
    unread.clear()

    parts = [*tensors, *(flag for flag, _ in checks)]
    if len(parts) > 1 and not parts[0].is_cpu:
        flat_parts = [part.detach().to(parts[0].device, torch.float64).flatten() for part in parts]
        pieces = torch.cat(flat_parts).cpu().split([part.numel() for part in parts])
        parts = [piece.view(part.shape).to(part.dtype) for piece, part in zip(pieces, parts, strict=True)]

    for flag, (_, react) in zip(parts[len(tensors) :], checks, strict=True):
        if flag:
            react()
    return [to_numpy_same_dtype(part) for part in parts[: len(tensors)]]
