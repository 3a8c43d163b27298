"""Conversions between torch and NumPy. On the CPU the two share memory, and on another device each is a transfer."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.devices import CPU

Array = TypeVar("Array", Tensor, np.ndarray)


def to_numpy(tensor: Tensor | np.ndarray) -> np.ndarray:
    """Return an array, in float64 if it is floating, so that each kernel compiles for one signature.

    A tensor becomes a contiguous array. An array keeps its layout.
    """
    if isinstance(tensor, Tensor):
        if tensor.dtype is torch.bfloat16:  # NumPy lacks this type.
            tensor = tensor.float()
        tensor = to_numpy_same_dtype(tensor)
    is_narrow_float = tensor.dtype.char in "ef"  # These are NumPy's codes for float16 and float32.
    return tensor.astype(np.float64) if is_narrow_float else tensor


def to_numpy_same_dtype(tensor: Tensor) -> np.ndarray:
    """Return a contiguous array of the tensor's own dtype."""
    if tensor.is_cpu and tensor.is_contiguous() and not tensor.is_neg():
        # This shortcut takes a third of the time of the general conversion below.
        detached = tensor.detach() if tensor.requires_grad else tensor
        return detached.numpy()
    return tensor.contiguous().numpy(force=True)


def from_numpy(array: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if device == CPU else tensor.to(device)
