"""Choose the solver for a batch of square tables, which may lie on any device.

On a CUDA device with Triton, tables with equal masses are solved where they are. All others go to the host.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import from_numpy
from torch_dfot.runtime.device_kernels import has_kernel, is_trusted, launcher
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.transfers import to_host
from torch_dfot.solvers.dispatch import solve_table
from torch_dfot.solvers.matching.cpu import targets_of_sources
from torch_dfot.solvers.plans import Entries
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.table import CostTable

# The kernel keeps a row of the table in registers, which limits its length.
LARGEST_ASSIGNMENT = 1024
KERNEL = "solvers.matching.cuda:solve_tables"
# This many tables of the kernel's first answer are solved again on the host. Their mean costs must agree to this share
# of a table's largest entry.
_CHECKED_TABLES = 8
_AGREEMENT = 1e-9
_EXACT = Settings()


class Assignment(NamedTuple):
    """The optimal assignments of P tables, each with k targets as its rows and k sources as its columns."""

    target: Tensor  # (P, k): the target that each source is sent to.
    f: Tensor  # (P, k): the sources' dual potentials.


def match(tables: Tensor, mass: Tensor | None = None, settings: Settings = _EXACT) -> Tensor:
    """Return the optimal plans of float64 tables (..., k, k), whose rows are targets of equal mass.

    The columns are the sources, with the masses `mass` (..., k) or with equal ones, and k is at most `LARGEST_TABLE`.
    A plan is each source's target (..., k) if that is all there is to it. Otherwise it is a matrix (..., k, k), whose
    column i holds the shares in which source i is split among the targets. `partners` reads both forms.
    """
    flat_tables = tables.flatten(0, -3)
    if mass is not None or settings.eps > 0:
        flat_mass = None if mass is None else mass.expand(tables.shape[:-1]).flatten(0, -2)
        return _transport(flat_tables, flat_mass, settings).view(tables.shape)

    assignment = assign(flat_tables)
    if assignment is not None:
        return assignment.target.view(tables.shape[:-1])
    (costs,) = to_host(flat_tables)
    return from_numpy(targets_of_sources(costs), tables.device).view(tables.shape[:-1])


def partners(plans: Tensor, rows: Tensor) -> Tensor:
    """Return for each source the mean of the `rows` (..., k, d) of the targets that a plan of `match` sends it to."""
    if plans.is_floating_point():
        return plans.mT @ rows
    return rows.gather(-2, plans[..., None].expand_as(rows))


def assign(tables: Tensor) -> Assignment | None:
    """Solve float64 tables (P, k, k) with equal masses by the kernel, or return None if it cannot serve them."""
    size = tables.shape[-1]
    if size > LARGEST_ASSIGNMENT or not has_kernel(KERNEL, tables.device):
        return None

    def trial() -> tuple[Tensor, Tensor]:
        # A random table goes first, since the user's may be so tied that any answer is right.
        probe = np.random.default_rng(0).random((1, size, size))
        checked = torch.cat([from_numpy(probe, tables.device), tables[: _CHECKED_TABLES - 1]])
        target, _ = launcher(KERNEL)(checked)
        return checked, target

    version = (tables.device, (size - 1).bit_length())
    if not is_trusted(KERNEL, version, trial, lambda answer: _agrees_with_host(*answer)):
        return None
    return Assignment(*launcher(KERNEL)(tables))


def _agrees_with_host(tables: Tensor, target: Tensor) -> bool:
    """Return whether each source has a target of its own, and the assignments cost what the host's plans do."""
    costs, targets = map(torch.from_numpy, to_host(tables, target))
    size = costs.shape[-1]
    if not (targets.sort().values == torch.arange(size, device=CPU)).all():
        return False

    is_finite = costs.isfinite().flatten(1).all(1)  # An overflow is not the kernel's fault.
    costs = costs[is_finite]
    paid = costs.gather(1, targets[is_finite, None]).mean((1, 2))
    least = (_transport(costs, None, _EXACT) * costs).sum((1, 2)) / size
    return bool((paid - least <= _AGREEMENT * costs.abs().amax((1, 2))).all())


def _transport(tables: Tensor, mass: Tensor | None, settings: Settings) -> Tensor:
    """Return the plans of tables (P, k, k) as matrices of shares, from the solvers that `solve` uses."""
    count, size, _ = tables.shape
    equal_mass = np.full((count, size), 1 / size)
    costs, source_mass = (*to_host(tables), equal_mass) if mass is None else to_host(tables, mass)
    solution = solve_table(CostTable(costs), source_mass, equal_mass, settings, device=tables.device)

    plans = np.zeros(tables.shape)
    for dense, plan in zip(plans, solution.plans, strict=True):
        if isinstance(plan, Entries):
            target, source, moved = plan
        else:
            source, target, moved = to_host(*plan.entries())
        dense[target, source] = moved / np.bincount(source, moved)[source]
    return from_numpy(plans, tables.device)
