"""Problem data in float32, which is torch's default. There 0.1 and 0.2 add up to more than 0.3."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

# Rounding moves each side of a constraint by up to half of this share.
FLOAT32_ROUNDING = 2.0**-23
# float32 holds every whole number up to this.
_EXACT_UP_TO = 2.0**24


def was_rounded(value: Any) -> bool:
    """Whether `value`, or an entry of it, is float32 and may have lost digits to that. Whole numbers have not."""
    if isinstance(value, list | tuple):
        return any(was_rounded(entry) for entry in value if not isinstance(entry, float | int))
    if getattr(value, "dtype", None) not in (torch.float32, np.float32):
        return False
    if isinstance(value, Tensor):
        value = (value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()).numpy(
            force=True
        )
    numbers = np.asarray(value.tocoo().data if hasattr(value, "tocoo") else value)
    numbers = numbers[np.isfinite(numbers)]
    return bool(((numbers != numbers.round()) | (np.abs(numbers) > _EXACT_UP_TO)).any())


def as_written(numbers: np.ndarray, given: Any) -> np.ndarray:
    """`numbers`, which were read from `given`, as the decimals that were typed, if all have at most six digits.

    float32 tells all such decimals apart. Numbers that were computed stay as they are.
    """
    if not was_rounded(given):
        return numbers
    distinct, index = np.unique(numbers, return_inverse=True)
    decimals = np.empty_like(distinct)
    for position, number in enumerate(distinct.tolist()):
        decimals[position] = float(f"{number:.6g}")
        if np.float32(decimals[position]) != np.float32(number):
            return numbers
    return decimals[index].reshape(numbers.shape)
