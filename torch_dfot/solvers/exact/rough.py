"""Potentials to start from when sources are many: Sinkhorn's method on a sample, and then on the cheapest arcs.

Any potentials lead to the same optimal value, so all that these constants decide is speed. The `tuning` benchmark
times them.
"""

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.devices import CPU
from torch_dfot.solvers.exact.arcs import Arcs, cheapest_arcs
from torch_dfot.solvers.exact.auction import typical_regret
from torch_dfot.solvers.table import CostTable
from torch_dfot.solvers.thinning import thin

# The sample has one source in so many, within these limits, and up to so many targets for each.
_SAMPLE_RATIO, _SAMPLED_SOURCES, _SAMPLED_TARGETS_PER_SOURCE = 6, (256, 1024), 12
# The stages on the sample, as ratios of ε to the cost scale, and the sweeps in each.
_EPS_STAGES, _SWEEPS = (1 / 8, 1 / 32, 1 / 100), 10
# The arcs of each source and target if those are equally many, and at the least.
_SPARSE_ARCS, _FEWEST_ARCS = 16, 4
# The stages on them, as ratios of ε to the typical range of a target's costs there, and the sweeps in each.
_SPARSE_EPS_STAGES, _SPARSE_SWEEPS = (1 / 5, 1 / 20), 20
# A potential moves by at most so many such ranges. Beyond, arcs that were left out would be the cheapest.
_REACH = 1.2
# The arcs are chosen again, up to so often, while the sources within that reach lack this much mass.
_SPARSE_ROUNDS, _UNMET_MASS = 3, 0.02
# Exponents are clamped here, so that the product of two entries is still a normal float32. Subnormal ones are slow.
_LEAST_EXPONENT = -30.0
# The targets that the cost scale is measured on. A rough figure will do.
_PROBED_TARGETS = 32


def rough_potentials(table: CostTable, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, Arcs]:
    """Those of the sources, and the arcs that they were fitted on. All sources and targets must have mass."""
    count = max(_FEWEST_ARCS, round(_SPARSE_ARCS * min(1.0, len(a) / len(b)) ** 0.5))
    f, g = _from_a_sample(table.on(CPU), a, b)
    for _ in range(_SPARSE_ROUNDS):
        arcs = cheapest_arcs(table, f, g, count)
        f, unmet = _on_arcs(arcs, a, b, f)
        if unmet < _UNMET_MASS:
            break
        g = arcs.least(f)
    return f, arcs


def _from_a_sample(table: CostTable, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = int(np.clip(len(a) / _SAMPLE_RATIO, *_SAMPLED_SOURCES))
    per_source = np.clip(len(b) / len(a), 1, _SAMPLED_TARGETS_PER_SOURCE)
    (sources, source_mass), (targets, target_mass) = _sample(a, size), _sample(b, int(size * per_source))
    cost = table.with_targets(targets).with_sources(sources).dense()
    reduced = cost - cost.amin(1, keepdim=True)
    cost_scale = typical_regret(cost.numpy(), len(cost) // _PROBED_TARGETS + 1)
    if not 0 < cost_scale < np.inf:
        return np.zeros(len(a)), np.zeros(len(b))
    reduced = reduced.div_(cost_scale).float()
    f, gibbs, masses = reduced.amin(0), torch.empty_like(reduced), (source_mass.float(), target_mass.float())
    for eps in _EPS_STAGES:
        torch.sub(f, reduced, out=gibbs)
        gibbs.sub_(gibbs.amax(1, keepdim=True)).div_(eps).clamp_(min=_LEAST_EXPONENT).exp_()
        scaling = masses[0]
        for _ in range(_SWEEPS):
            scaling = masses[0] / ((masses[1] / (gibbs @ scaling)) @ gibbs)
        f = f + eps * scaling.log().nan_to_num_(0.0, 0.0, _LEAST_EXPONENT)
    eps = _EPS_STAGES[-1] * cost_scale
    g = _soft_minima(table.with_sources(sources), f.double() * cost_scale, eps)
    f = _soft_minima(table.with_targets(targets).transposed(), g[targets] + eps * target_mass.log(), eps)
    if not (f.isfinite().all() and g.isfinite().all()):
        return np.zeros(len(a)), np.zeros(len(b))
    return f.numpy() + eps * np.log(a), g.numpy()


def _sample(mass: np.ndarray, size: int) -> tuple[Tensor | slice, Tensor]:
    if len(mass) < 2 * size:
        return slice(None), torch.from_numpy(mass)
    index, kept = thin(mass, len(mass) // size)
    return torch.from_numpy(index), torch.from_numpy(kept / kept.sum())


def _soft_minima(table: CostTable, f: Tensor, eps: float) -> Tensor:
    """`−eps·log Σ_k exp((f[k] − C[j, k])/eps)` for each row j."""
    g = f.new_empty(table.shape[0])
    for rows, block in table.blocks():
        least = block.sub_(f).amin(1, keepdim=True)
        total = block.sub_(least).float().div_(-eps).clamp_(min=_LEAST_EXPONENT).exp_().sum(1)
        g[rows] = least[:, 0] - eps * total.log_()
    return g


def _on_arcs(arcs: Arcs, a: np.ndarray, b: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, float]:
    """Better potentials, and the mass that the sources then lack."""
    from scipy.sparse import csr_array

    starts, reduced, given, unmet = arcs.starts, arcs.reduced(f), f, 0.0
    typical_range = np.median(np.maximum.reduceat(reduced, starts[:-1]))
    for eps in typical_range * np.array(_SPARSE_EPS_STAGES if typical_range > 0 else ()):
        with np.errstate(all="ignore"):
            exponents = np.maximum((reduced if f is given else arcs.reduced(f)) / -eps, _LEAST_EXPONENT)
            gibbs, scaling = csr_array((np.exp(exponents), arcs.source, starts), arcs.shape), np.ones(len(a))
            transposed, largest = gibbs.T, np.exp((given + _REACH * typical_range - f) / eps)
            for _ in range(_SPARSE_SWEEPS):
                offered = transposed @ (b / (gibbs @ scaling))
                scaling = np.minimum(a / offered, largest)
            moved = f + eps * np.log(scaling)
        if np.isfinite(moved).all():
            f, unmet = moved, (a - scaling * offered).sum()
    return f, unmet
