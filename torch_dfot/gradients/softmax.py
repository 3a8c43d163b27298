"""A softmax over the batch's decisions, times their dual potentials."""

import torch
from torch import Tensor

from torch_dfot.gradients.frame import Frame
from torch_dfot.solvers.table import CostTable

TEMPERATURE = 0.3


def softmax(frame: Frame) -> Tensor:
    """The gradient of `Σ_k softmax_k(−x·w_k/τ)·f[k]`, over the decisions of both x and y."""
    potentials = frame.transport.potentials_at(frame.decisions) / frame.target_spread
    slopes = frame.deviations * (-(len(potentials) ** 0.5) / TEMPERATURE)
    gradient = torch.empty_like(frame.points)
    for rows, scores in CostTable(frame.points, slopes).blocks():
        chances = scores.softmax(1)
        torch.mm(chances.mul_(potentials - (chances @ potentials)[:, None]), slopes, out=gradient[rows])
    return gradient
