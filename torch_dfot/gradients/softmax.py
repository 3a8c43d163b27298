"""A softmax over the batch's decisions, times their dual potentials.

A decision's potential is what moving mass to it would add to the distance. So if each point chose among the batch's
decisions by a softmax of its objective, its expected potential would be a smooth stand-in for its part of the distance.
The oracle is not called.

The softmax is the entropy-smoothed argmin of Blondel, Martins and Niculae (2020), Learning with Fenchel-Young losses.
"""

import numpy as np
import torch

from torch_dfot.gradients.frame import Frame
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.solvers.table import CostTable

# The gradients at both temperatures are added, in units of spread. The cold one places a boundary, and the warm one
# finds a distant decision. They were chosen by training on the study's grid and energy tasks.
_TEMPERATURES = (0.2, 0.7)


def softmax(frame: Frame) -> np.ndarray:
    """The gradient of `Σ_k softmax_k(−x·w_k/τ)·f[k]`, over the decisions of both x and y."""
    potentials = frame.transport.potentials_at(frame.decisions) / frame.mean_target_spread
    slopes = frame.deviations * -(len(potentials) ** 0.5)
    # The table is the size of the solver's, and takes exponentials, so it is kept where the plan is.
    points, f, slopes_there = (from_numpy(part, frame.transport.device) for part in (frame.points, potentials, slopes))
    gradient = torch.zeros_like(points)
    for rows, scores in CostTable(points, slopes_there).blocks():
        for temperature in _TEMPERATURES:
            chances = (scores / temperature).softmax(1)
            gradient[rows].addmm_(chances.mul_(f - (chances @ f)[:, None]), slopes_there)
    return to_numpy(gradient)
