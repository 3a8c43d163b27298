"""Subsample the targets. The solution for a subsample is a good start for the whole problem."""

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.kernels import kernel

# This is the golden ratio, less 1. Of all numbers, its multiples fill [0, 1) most evenly.
_GOLDEN = 0.6180339887498949
# The threshold from which a target counts as heavy is lowered at most `_THRESHOLD_ROUNDS` times, and only until a round
# would keep more than `_CONVERGED_SHARE` of it. The weights are unbiased at any threshold, so these round figures only
# decide how near the sample comes to its intended size.
_THRESHOLD_ROUNDS = 30
_CONVERGED_SHARE = 0.9


def thin_tensor(b: Tensor, ratio: int) -> tuple[Tensor, Tensor]:
    """Do what `thin` does, on any device. An accelerator keeps the first threshold, and so may keep fewer targets."""
    if b.is_cpu:
        index, weights = thin(to_numpy(b), ratio)
        return torch.from_numpy(index), torch.from_numpy(weights)
    threshold = ratio * b.mean()
    quasi_random = (torch.arange(len(b), dtype=b.dtype, device=b.device) * _GOLDEN).frac()
    (kept,) = (quasi_random * threshold < b).nonzero(as_tuple=True)
    return kept, b[kept].maximum(threshold)


@kernel
def thin(b: np.ndarray, ratio: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep about one target in `ratio`, and return their indices and weights that stand in for `b` without bias.

    Heavy targets, whose mass reaches a threshold, are all kept. A light one is kept with the probability
    `mass / threshold`, and then weighs as much as the threshold. A golden-ratio sequence takes the place of random
    numbers. It is repeatable, and as even on sorted or periodic input as on shuffled input.
    """
    # Find the threshold at which the expected size, `heavy_count + light_mass / threshold`, is the wanted one.
    wanted = len(b) / ratio
    threshold = np.inf
    for _ in range(_THRESHOLD_ROUNDS):
        light_mass = 0.0
        heavy_count = 0
        for weight in b:
            light_mass += weight if weight < threshold else 0.0
            heavy_count += 1 if weight >= threshold else 0
        if light_mass == 0 or heavy_count >= wanted:
            break
        lowered = light_mass / (wanted - heavy_count)
        if lowered > _CONVERGED_SHARE * threshold:
            break
        threshold = lowered

    index = np.empty(len(b), np.int64)
    weights = np.empty(len(b))
    count = 0
    for j in range(len(b)):
        quasi_random = j * _GOLDEN - np.floor(j * _GOLDEN)
        if quasi_random * threshold < b[j]:
            index[count] = j
            weights[count] = max(b[j], threshold)
            count += 1
    return index[:count], weights[:count]
