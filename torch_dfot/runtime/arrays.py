"""The boundary between torch and NumPy. On the CPU the two share memory, and on a device a crossing is a transfer."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.devices import CPU

Array = TypeVar("Array", Tensor, np.ndarray)


def to_numpy(tensor: Tensor | np.ndarray) -> np.ndarray:
    """Return a contiguous array, in float64 if it is floating, so that each kernel compiles for one signature."""
    if isinstance(tensor, Tensor):
        tensor = as_stored(tensor.float() if tensor.dtype is torch.bfloat16 else tensor)  # NumPy lacks that type.
    return tensor.astype(np.float64) if tensor.dtype.char in "ef" else tensor


def as_stored(tensor: Tensor) -> np.ndarray:
    """Return a contiguous array of the tensor's own dtype."""
    if tensor.is_cpu and tensor.is_contiguous() and not tensor.is_neg():
        return (tensor.detach() if tensor.requires_grad else tensor).numpy()  # This takes a third of the time.
    return tensor.contiguous().numpy(force=True)


def from_numpy(array: np.ndarray, device: torch.device) -> Tensor:
    """Return an array as a tensor on `device`."""
    return torch.from_numpy(array) if device == CPU else torch.from_numpy(array).to(device)
