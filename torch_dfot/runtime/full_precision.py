"""Keep mixed precision and TF32 out of a decision. They suit a network, but they change which decision is best."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_HAS_NEW_SETTINGS = hasattr(torch.backends, "fp32_precision")
# TF32 is a setting of the whole process. So the first block that begins turns it off, and the last one restores it.
_lock = threading.Lock()
_open_blocks = 0
_restorers = contextlib.ExitStack()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Within this block, autocast is off on `device`, and float32 matrix products are really done in float32."""
    global _open_blocks
    with _lock:
        if _open_blocks == 0:
            _turn_off_tf32()
        _open_blocks += 1
    try:
        is_mixed = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
        with torch.autocast(device.type, enabled=False) if is_mixed else contextlib.nullcontext():
            yield
    finally:
        with _lock:
            _open_blocks -= 1
            if _open_blocks == 0:
                _restorers.close()


def _turn_off_tf32() -> None:
    """Switch matrix products to full precision, and note in `_restorers` how to switch back."""
    # From torch 2.9, each back end has a setting of its own, beside the older one for all.
    libraries: list[Any] = [torch.backends.cuda, torch.backends.mkldnn] if _HAS_NEW_SETTINGS else []
    backends = [library.matmul for library in libraries]
    precision = "highest"
    with contextlib.suppress(RuntimeError):  # torch refuses to read the older setting if a newer one contradicts it.
        precision = torch.get_float32_matmul_precision()
    if precision == "highest" and all(backend.fp32_precision in ("none", "ieee") for backend in backends):
        return

    for backend in backends:
        _restorers.callback(_restore, backend, backend.fp32_precision)
    _restorers.callback(torch.set_float32_matmul_precision, precision)
    torch.set_float32_matmul_precision("highest")


def _restore(backend: Any, precision: str) -> None:
    """Give a back end its precision back. One that inherited it goes on inheriting."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision
