"""Work around the limits of devices. Exact results need float64, which some devices lack, such as Apple's MPS."""

import torch
from torch import Tensor

CPU = torch.device("cpu")


def lacks_float64(tensor: Tensor) -> bool:
    if tensor.is_cpu or tensor.is_cuda:
        return False
    try:
        torch.zeros((), dtype=torch.float32, device=tensor.device).double()
    except (TypeError, RuntimeError):
        return True
    return False


def on_float64_device(tensor: Tensor) -> Tensor:
    """Move a tensor to the CPU if its device lacks float64. It keeps its dtype, and stays in the autograd graph."""
    return tensor.cpu() if lacks_float64(tensor) else tensor


def cumulative_sums(tensor: Tensor) -> Tensor:
    """Return the cumulative sums along the last dimension, outside the autograd graph."""
    # In deterministic mode, CUDA refuses cumulative sums of floats, so NumPy computes them.
    if torch.are_deterministic_algorithms_enabled():
        totals = tensor.numpy(force=True).cumsum(-1)
        return torch.from_numpy(totals).to(tensor.device)
    return tensor.detach().cumsum(-1)
