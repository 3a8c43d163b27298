"""Detect a stored problem that was damaged by a cast or by weight averaging, or that would change its meaning.

Some tools cast or average a whole state dict, and with it the tensors that state an oracle's problem. Checkpoints of
versions up to 0.2.0 may be damaged too, since their oracles kept the problem in buffers.

So each stored tensor is compared with the oracle's current one. If they differ only by a little rounding, the oracle
keeps its own. If the difference is one that half precision or averaging would make, the load is refused. Any other
difference means that the stored problem is another problem, which is loaded.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy

# Averaging a float64 number with itself moves it by less than this share, even over a million steps.
_FLOAT64_DRIFT = 1e-10
# A cast to float32, or a mean of a few such copies, moves a number by less than this share.
_FLOAT32_DRIFT = 1e-6


def changed_tensors(stored: Mapping[str, Tensor], current: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the stored tensors that differ from the current ones, or raise `ValueError` if they are damaged copies."""
    pairs = {}
    for name, tensor in stored.items():
        own = current[name]
        if own.layout == torch.strided and not (own.is_meta or own.is_complex()):
            pairs[name] = (tensor.cpu(), own.cpu())
    unchanged = {name for name, pair in pairs.items() if _is_same_but_for_drift(*pair)}

    # The stored dtype does not show a cast to half precision, since FSDP saves the rounded values in the full dtype.
    for dtype in (torch.bfloat16, torch.float16):
        if len(unchanged) < len(pairs) and all(_is_rounded_copy(*pair, dtype) for pair in pairs.values()):
            raise ValueError(f"it is this oracle's own, rounded to {dtype}")
    for name in sorted(pairs.keys() - unchanged):
        _check_not_averaged(name, *pairs[name])
    return {name: tensor for name, tensor in stored.items() if name not in unchanged}


def check_same_meaning(stored: Mapping[str, Any], own: Mapping[str, Any], tensors_differ: bool, kind: str) -> None:
    """Raise `ValueError` if stored tensors would mean another problem under the oracle's labels, such as its sense."""
    names = own["variable_names"]
    stored_names = stored["variable_names"]
    is_reordered = names and stored_names and names != stored_names and set(names) == set(stored_names)
    for label in sorted(own.keys() & stored.keys()):
        if stored[label] != own[label] and (tensors_differ or is_reordered):
            raise ValueError(
                f"the stored problem has the {label} {stored[label]!s:.100}, and this {kind} oracle has "
                f"{own[label]!s:.100}; build the oracle as the stored one was built"
            )


def checksum_of(tensors: Mapping[str, Tensor], text: str = "") -> int:
    checksum = zlib.crc32(text.encode())
    for tensor in tensors.values():
        if not tensor.is_meta:
            checksum = zlib.crc32(to_numpy(tensor.to_dense()).tobytes(), checksum)
    return checksum


def _is_same_but_for_drift(stored: Tensor, current: Tensor) -> bool:
    share_a_narrow_dtype = stored.dtype == current.dtype and stored.dtype != torch.float64
    if share_a_narrow_dtype or not stored.is_floating_point():
        return torch.equal(stored, current)
    drift = _FLOAT64_DRIFT if stored.dtype == torch.float64 else _FLOAT32_DRIFT
    return torch.allclose(stored.double(), current.double(), rtol=drift, atol=0.0, equal_nan=True)


def _is_rounded_copy(stored: Tensor, current: Tensor, dtype: torch.dtype) -> bool:
    """Return whether `stored` is what casting a model to `dtype` makes of `current`. A cast leaves integers alone."""
    rounded = current.to(dtype) if stored.is_floating_point() else current
    return torch.equal(stored.double(), rounded.double())


def _check_not_averaged(name: str, stored: Tensor, current: Tensor) -> None:
    """Raise `ValueError` for the traces of averaging: NaN for an infinity, and fractional or truncated integers."""
    if stored.isnan().any() and not current.isnan().any():
        raise ValueError(f"{name} holds NaN")
    if current.is_floating_point():
        return
    if not torch.equal(stored.to(current.dtype).double(), stored.double()):
        raise ValueError(f"{name} must hold whole numbers")
    if _is_truncated(stored.long().flatten(), current.long().flatten()):
        raise ValueError(f"{name} holds this oracle's own numbers, with some cut down by one")


def _is_truncated(stored: Tensor, current: Tensor) -> bool:
    """Return whether `stored` holds the integers of `current`, with some values moved one step towards zero.

    Averaging can turn 7 into 6.9999, which is then stored as 6. That happens to every 7 in the tensor, so the value
    vanishes and merges with its neighbour, as when two nodes of a graph become one.
    """
    is_lowered = stored == current - current.sign()
    is_kept = stored == current
    if not (is_lowered | is_kept).all():
        return False

    # Flags that went from 1 to 0 state another problem, and are no damage.
    lowered = current[is_lowered & (current.abs() > 1)]
    kept = current[is_kept]
    merges_with_a_neighbour = torch.isin(lowered - lowered.sign(), kept).any()
    is_lowered_everywhere = not torch.isin(lowered, kept).any()
    return bool(merges_with_a_neighbour and is_lowered_everywhere)
