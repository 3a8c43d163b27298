"""Choose the solver for a batch of square tables, which may lie on any device.

On a CUDA device with Triton, tables with equal masses are solved where they are. All others go to the host. We cannot
test on every GPU, so the kernel must first agree with the host's exact solver.
"""

import functools
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import from_numpy
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.transfers import to_host
from torch_dfot.solvers.dispatch import solve_table
from torch_dfot.solvers.matching.cpu import targets_of_sources
from torch_dfot.solvers.plans import Entries, Plan
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.table import CostTable

# The kernel keeps a row of the table in registers, which limits its length.
LARGEST_ASSIGNMENT = 1024
# This many tables of the kernel's first answer are solved again on the host. Their mean costs must agree to this share
# of a table's largest entry.
_CHECKED_TABLES = 8
_AGREEMENT = 1e-9

_KERNEL_DEVICES = ("cuda",)
_EXACT = Settings()
# The kernel is compiled for each device and each power of two of a table's size. These are the ones that have agreed.
_trusted: set[tuple[torch.device, int]] = set()
_has_failed = False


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


def has_kernel(device: torch.device) -> bool:
    """Return whether `assign` can be expected to answer on this device."""
    return device.type in _KERNEL_DEVICES and not _has_failed and _has_triton()


def assign(tables: Tensor) -> Assignment | None:
    """Solve float64 tables (P, k, k) with equal masses by the kernel, or return None if it cannot serve them."""
    global _has_failed
    size = tables.shape[-1]
    if size > LARGEST_ASSIGNMENT or not has_kernel(tables.device):
        return None
    version = (tables.device, (size - 1).bit_length())
    if version in _trusted:
        return _launch(tables)

    # A random table goes first, since the user's may be so tied that any answer is right.
    generator = torch.Generator().manual_seed(0)
    probe = torch.rand(1, size, size, dtype=torch.float64, device=CPU, generator=generator)
    tables = torch.cat([probe.to(tables.device), tables])
    try:
        target, f = _launch(tables)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler, its driver and their tools all have errors of their own.
        cause = f"does not run here ({type(error).__name__}: {error})"
    else:
        if _agrees_with_host(tables[:_CHECKED_TABLES], target[:_CHECKED_TABLES]):
            _trusted.add(version)
            return Assignment(target[1:], f[1:])
        cause = "gave other answers than the host's solver"

    _has_failed = True
    warn(f"the GPU kernel for matching {cause}, so the host takes over. That is as exact, but slower", RuntimeWarning)
    return None


@functools.cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def _launch(tables: Tensor) -> Assignment:
    """Run the kernel. Its module is imported only now, because that imports Triton."""
    from torch_dfot.solvers.matching.cuda import launch

    return Assignment(*launch(tables))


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
        target, source, moved = plan if isinstance(plan, Entries) else _entries_of(plan)
        dense[target, source] = moved / np.bincount(source, moved)[source]
    return from_numpy(plans, tables.device)


def _entries_of(plan: Plan) -> Entries:
    """Return the positive entries of an entropic plan, on the host."""
    source, target, mass = to_host(*plan.entries())
    return Entries(target, source, mass)
