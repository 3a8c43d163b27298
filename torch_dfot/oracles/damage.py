"""Tell whether a stored problem is an oracle's own after a cast or after weight averaging.

State dicts are cast and averaged whole by some tools. Checkpoints of versions up to 0.2.0 may be damaged too, since
their oracles kept the problem in buffers.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

# Averaging a float64 number with itself moves it by less than this share, even over a million steps.
_FLOAT64_DRIFT = 1e-10
# A cast to float32, or a mean of a few such copies, moves it by less than this share.
_FLOAT32_DRIFT = 1e-6


def changed_tensors(stored: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The stored tensors that differ from the oracle's own by more than rounding. Raise `ValueError` for damage."""
    pairs = {name: (tensor.cpu(), own[name].cpu()) for name, tensor in stored.items() if _can_compare(own[name])}
    unchanged = {name for name, pair in pairs.items() if _is_same_but_for_drift(*pair)}
    if len(unchanged) < len(pairs):
        _check_not_rounded(list(pairs.values()))
    for name in sorted(pairs.keys() - unchanged):
        _check_not_averaged(name, *pairs[name])
    return {name: tensor for name, tensor in stored.items() if name not in unchanged}


def _can_compare(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not (tensor.is_meta or tensor.is_complex())


def _is_same_but_for_drift(stored: Tensor, own: Tensor) -> bool:
    if stored.dtype == own.dtype != torch.float64 or not stored.is_floating_point():
        return torch.equal(stored, own)
    drift = _FLOAT64_DRIFT if stored.dtype == torch.float64 else _FLOAT32_DRIFT
    return torch.allclose(stored.double(), own.double(), rtol=drift, atol=0.0, equal_nan=True)


def _check_not_rounded(pairs: list[tuple[Tensor, Tensor]]) -> None:
    """Refuse tensors that are all the oracle's own in half precision. FSDP saves such ones in the full dtype."""
    for dtype in (torch.bfloat16, torch.float16):
        rounded = (own.to(dtype) if stored.is_floating_point() else own for stored, own in pairs)
        if all(torch.equal(stored.double(), cast.double()) for (stored, _), cast in zip(pairs, rounded, strict=True)):
            raise ValueError(f"it is this oracle's own, rounded to {dtype}")


def _check_not_averaged(name: str, stored: Tensor, own: Tensor) -> None:
    """Refuse what averaging leaves behind: NaN for an infinity, and fractions or truncations for whole numbers."""
    if stored.isnan().any() and not own.isnan().any():
        raise ValueError(f"{name} holds NaN")
    if own.is_floating_point():
        return
    if not torch.equal(stored.to(own.dtype).double(), stored.double()):
        raise ValueError(f"{name} must hold whole numbers")
    if _is_truncated(stored.long().flatten(), own.long().flatten()):
        raise ValueError(f"{name} holds this oracle's own numbers, with some cut down by one")


def _is_truncated(stored: Tensor, own: Tensor) -> bool:
    """Whether some numbers are one nearer to zero wherever they stand, and so merge with their neighbours."""
    is_lowered = stored == own - own.sign()
    if not (is_lowered | (stored == own)).all():
        return False
    lowered = own[is_lowered & (own.abs() > 1)]  # Flags that went from 1 to 0 are another problem, and no damage.
    kept = own[stored == own]
    merges = torch.isin(lowered - lowered.sign(), kept).any()
    return bool(merges and not torch.isin(lowered, kept).any())
