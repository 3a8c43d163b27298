"""Allow for problem data that were rounded to float32, which is torch's default dtype.

Rounding can change which decisions are feasible: the float32 values of 0.1 and 0.2 add up to more than 0.3.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

# Rounding to float32 moves each side of a constraint by up to half of this share.
FLOAT32_ROUNDING = 2.0**-23
# float32 holds every whole number up to this.
_EXACT_UP_TO = 2.0**24


def was_rounded(value: Any) -> bool:
    """Return whether `value`, or an entry of a list or tuple, holds float32 numbers that may have lost digits.

    Whole numbers up to 2²⁴ and infinities are exact in float32, so they do not count.
    """
    if isinstance(value, list | tuple):
        return any(was_rounded(entry) for entry in value if not isinstance(entry, float | int))
    if getattr(value, "dtype", None) not in (torch.float32, np.float32):
        return False

    if isinstance(value, Tensor):
        stored = value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()
        numbers = stored.numpy(force=True)
    else:
        numbers = np.asarray(value.tocoo().data if hasattr(value, "tocoo") else value)
    numbers = numbers[np.isfinite(numbers)]
    is_fractional = numbers != numbers.round()
    is_too_large = np.abs(numbers) > _EXACT_UP_TO
    return bool((is_fractional | is_too_large).any())


def as_written(numbers: np.ndarray, given: Any) -> np.ndarray:
    """Undo the rounding to float32 of decimals that the user typed, such as 0.1.

    `numbers` is the float64 array that was read from the user's argument `given`. float32 tells all decimals of up to
    six digits apart. So if every number is the float32 value of such a decimal, those decimals are returned. Otherwise
    the numbers were probably computed, and they are returned as they are.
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
