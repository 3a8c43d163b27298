"""Where the work happens. Results are exact in float64, which some devices lack, such as Apple's."""

import torch
from torch import Tensor

CPU = torch.device("cpu")


def lacks_float64(tensor: Tensor) -> bool:
    """Whether its device cannot compute in float64."""
    if tensor.is_cpu or tensor.is_cuda:
        return False
    try:
        torch.zeros((), dtype=torch.float32, device=tensor.device).double()
    except (TypeError, RuntimeError):
        return True
    return False


def with_float64(tensor: Tensor) -> Tensor:
    """The tensor where it is, or on the CPU if its device lacks float64. It stays in the graph."""
    return tensor.cpu() if lacks_float64(tensor) else tensor


def running_totals(tensor: Tensor) -> Tensor:
    """`cumsum` along the last dimension, outside the graph. CUDA refuses that for floats in deterministic mode."""
    if torch.are_deterministic_algorithms_enabled():
        return torch.from_numpy(tensor.numpy(force=True).cumsum(-1)).to(tensor.device)
    return tensor.detach().cumsum(-1)
