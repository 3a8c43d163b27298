"""Nearly optimal potentials for a dense table with many sources, where no subsample can supply them."""

import numpy as np
import torch

_EPS_OVER_SPREAD = (1 / 16, 1 / 64, 1 / 200)
_SWEEPS = 10
_LEAST_EXPONENT = -30.0
_PROBE_ROWS = 32


def rough_potentials(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A few float32 Sinkhorn sweeps at a falling ε. Only the speed of the exact solve depends on them."""
    table = torch.from_numpy(cost)
    probe = table[:: max(1, len(cost) // _PROBE_ROWS)]
    spread = (probe - probe.amin(1, keepdim=True)).median().item()
    if not spread > 0:
        return np.zeros(len(a))
    reduced = torch.empty(cost.shape, dtype=torch.float32)
    for rows, out in zip(table.split(64), reduced.split(64), strict=True):
        out.copy_((rows - rows.amin(1, keepdim=True)).div_(spread))
    source_mass, target_mass = torch.from_numpy(a).float(), torch.from_numpy(b).float()
    f, kernel = reduced.amin(0), torch.empty_like(reduced)
    for eps in _EPS_OVER_SPREAD:
        torch.sub(f, reduced, out=kernel)
        kernel.sub_(kernel.amax(1, keepdim=True)).div_(eps).clamp_(min=_LEAST_EXPONENT).exp_()
        scaling = source_mass
        for _ in range(_SWEEPS):
            scaling = source_mass / ((target_mass / (kernel @ scaling)) @ kernel)
        f = f + eps * scaling.log().nan_to_num_(0.0, 0.0, _LEAST_EXPONENT)
    potentials = f.double().numpy() * spread
    return potentials if np.isfinite(potentials).all() else np.zeros(len(a))
