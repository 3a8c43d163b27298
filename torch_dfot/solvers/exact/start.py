"""Potentials to start from, for a dense table whose targets are too few to subsample.

Any potentials lead to the same optimal value, so all that these rough methods and their constants decide is speed.
"""

import numpy as np
import torch

from torch_dfot.runtime.kernels import kernel

# Sinkhorn's stages, as ratios of ε to the cost scale, and the sweeps in each. The `tuning` benchmark times them.
_EPS_STAGES, _SWEEPS = (1 / 16, 1 / 64, 1 / 200), 10
# Exponents are clamped here, so that the product of two entries is still a normal float32. Subnormal ones are slow.
_LEAST_FLOAT32_EXPONENT = -30.0
# The targets that the cost scale is measured on. A rough figure will do.
_PROBED_TARGETS = 32
# Each bisection is a pass over the table. Five place a potential to 3% of its range, finer than the guess is good.
_BISECTIONS = 5


def rough_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For many sources: a few float32 Sinkhorn sweeps at a falling ε."""
    table = torch.from_numpy(cost)
    probe = table[:: max(1, len(cost) // _PROBED_TARGETS)]
    cost_scale = (probe - probe.amin(1, keepdim=True)).median().item()
    if not cost_scale > 0:
        return np.zeros(len(a))
    reduced = table.new_empty(cost.shape, dtype=torch.float32)
    # A few rows at a time, so that no second float64 table is made.
    for rows, out in zip(table.split(64), reduced.split(64), strict=True):
        out.copy_((rows - rows.amin(1, keepdim=True)).div_(cost_scale))
    source_mass, target_mass = torch.from_numpy(a).float(), torch.from_numpy(b).float()
    f, gibbs = reduced.amin(0), torch.empty_like(reduced)
    for eps in _EPS_STAGES:
        torch.sub(f, reduced, out=gibbs)
        gibbs.sub_(gibbs.amax(1, keepdim=True)).div_(eps).clamp_(min=_LEAST_FLOAT32_EXPONENT).exp_()
        scaling = source_mass
        for _ in range(_SWEEPS):
            scaling = source_mass / ((target_mass / (gibbs @ scaling)) @ gibbs)
        f = f + eps * scaling.log().nan_to_num_(0.0, 0.0, _LEAST_FLOAT32_EXPONENT)
    potentials = f.double().numpy() * cost_scale
    return potentials if np.isfinite(potentials).all() else np.zeros(len(a))


@kernel
def filling_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For a batch of small tables: raise each source until it would nearly fill, if the others stayed at zero."""
    (m, k_count), low = cost.shape[1:], np.zeros(a.shape)
    above, step, won = np.empty((m, k_count)), np.empty(k_count), np.empty(k_count)
    for p in range(len(cost)):
        step[:] = 0.0
        for j in range(m):
            least = np.inf
            for k in range(k_count):
                least = min(least, cost[p, j, k]) if a[p, k] > 0 else least
            for k in range(k_count):
                above[j, k] = cost[p, j, k] - least
                step[k] += b[p, j] * above[j, k]
        for _ in range(_BISECTIONS):
            for k in range(k_count):
                step[k], won[k] = step[k] / 2, 0.0
            level = low[p] + step
            for j in range(m):
                weight = b[p, j]
                for k in range(k_count):
                    won[k] += weight if above[j, k] <= level[k] else 0.0
            for k in range(k_count):
                low[p, k] = level[k] if won[k] < a[p, k] else low[p, k]
    return low
