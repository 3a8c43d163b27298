"""Exact transport for a table in torch. On an accelerator, only the targets near a boundary go to the host.

As in `solve.py`, a subsample places the boundaries between the sources. The targets deep inside a cell then send
one of themselves to stand for them all, and the host solves for those and for the rest. If its potentials leave every
such target in its cell, its certificate holds for the whole problem. Otherwise the band is widened.
"""

import torch
from torch import Tensor

from torch_dfot.runtime.arithmetic import sum_by_index
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.runtime.shards import Shards
from torch_dfot.solvers.exact.band import sampling_radius
from torch_dfot.solvers.exact.solve import BAND_DEVIATIONS, FEW_SOURCES, SAMPLE_RATIO, solve_exact
from torch_dfot.solvers.plans import ROUNDING_MASS, SparsePlan, plan_on
from torch_dfot.solvers.solution import TorchSolution
from torch_dfot.solvers.table import CostTable
from torch_dfot.solvers.thinning import thin_tensor

# The host takes a whole problem with up to this many targets, in all or for each source: its band would hold most of
# them. They are guesses, as no GPU was timed.
_HOST_TARGETS = 30_000
_HOST_TARGETS_PER_SOURCE = 1_000
# The band is tried at these multiples of its usual radius. After that, the host takes the whole problem.
_WIDENINGS = (1, 2, 8)


def has_narrow_band(m: int, k: int) -> bool:
    """Return whether few of m targets lie near a boundary between k sources."""
    return k <= FEW_SOURCES and m > max(_HOST_TARGETS, _HOST_TARGETS_PER_SOURCE * k)


def solve_exactly(table: CostTable, a: Tensor, b: Tensor, max_iter: int | None, shards: Shards) -> TorchSolution:
    """Solve one problem, in at most `max_iter` paths or pivots for each part that goes to the host."""
    if b.is_cpu or not shards.all_here or not has_narrow_band(*table.shape):
        return _solve_on_host(table, a, b, max_iter, shards)

    index, weights = thin_tensor(b, SAMPLE_RATIO)
    sample = table.with_targets(index)
    rough_f = solve_exactly(sample, a, weights / weights.sum(), None, shards).f
    for widening in _WIDENINGS:
        radius = sampling_radius(sample, to_numpy(rough_f), widening * BAND_DEVIATIONS)
        cell, is_near = _cells(table, rough_f, from_numpy(radius, b.device))
        (near,) = (is_near & (b > 0)).nonzero(as_tuple=True)
        is_far = ~is_near & (b > 0)
        (far,) = is_far.nonzero(as_tuple=True)

        # The first far target of each cell carries the mass of them all. A cell without any gets a target of no mass.
        far_cell = cell.masked_fill(~is_far, -1)
        deputies = torch.stack([(far_cell == source).byte().argmax() for source in range(len(a))])
        band_b = torch.cat([b[near], sum_by_index(cell[far], b[far], len(a))])
        band = _solve_on_host(table.with_targets(torch.cat([near, deputies])), a, band_b, max_iter, shards)

        source, target, mass = band.plan.entries()
        is_deputy = target >= len(near)
        has_left = is_deputy & (source != target - len(near)) & (mass > ROUNDING_MASS)
        g, would_leave = _potentials(table, band.f, cell)
        if not band.converged or has_left.any() or would_leave[far].any():
            continue
        sources = torch.cat([cell[far], source[~is_deputy]])
        targets = torch.cat([far, near[target[~is_deputy]]])
        masses = torch.cat([b[far], mass[~is_deputy]])
        return band._replace(plan=SparsePlan(sources, targets, masses, (len(a), len(b))), g=g)
    return _solve_on_host(table, a, b, max_iter, shards)


def _solve_on_host(table: CostTable, a: Tensor, b: Tensor, max_iter: int | None, shards: Shards) -> TorchSolution:
    batch = solve_exact(table.as_arrays().problem(None), to_numpy(a)[None], to_numpy(b)[None], max_iter, shards)
    plan = plan_on(b.device, batch.plans[0], (len(a), len(b)))
    f = from_numpy(batch.f[0], b.device)
    g = from_numpy(batch.g[0], b.device)
    return TorchSolution(plan, f, g, 0.0, batch.duality_gap[0], batch.marginal_error[0], batch.converged)


def _cells(table: CostTable, f: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Return each target's best source, and whether moving each potential by its `radius` could change that."""
    cells = []
    are_near = []
    for _, block in table.blocks():
        least, cell = block.sub_(f).min(1)
        candidates = block.sub_(least[:, None]) < radius[cell, None] + radius
        cells.append(cell)
        are_near.append(candidates.sum(1) > 1)
    return torch.cat(cells), torch.cat(are_near)


def _potentials(table: CostTable, f: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """Return the target potentials that go with `f`, and whether each target has a better source than its `cell`."""
    potentials = []
    savings = []
    for rows, block in table.blocks():
        own = cell[rows, None]
        paid = block.gather(1, own)
        # Differences are taken first, since huge potentials would swallow the costs.
        saving = ((paid - block) - (f[own] - f)).amax(1)
        potentials.append((paid - f[own])[:, 0] - saving)
        savings.append(saving)
    return torch.cat(potentials), ~(torch.cat(savings) <= 0)
