"""The one entry point to the solvers. It picks a solver by the settings, and refuses an unconverged answer."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_dfot.errors import ConvergenceError
from torch_dfot.runtime.arrays import from_numpy
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.solvers.entropic.geomloss import geomloss_potentials
from torch_dfot.solvers.entropic.solve import solve_entropic
from torch_dfot.solvers.exact.on_device import solve_exactly
from torch_dfot.solvers.exact.solve import solve_exact
from torch_dfot.solvers.plans import ProductPlan
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.solution import Solution, TorchSolution
from torch_dfot.solvers.table import CostTable


def solve_table(
    table: CostTable[np.ndarray],
    a: np.ndarray,
    b: np.ndarray,
    settings: Settings,
    start: np.ndarray | None = None,
    shards: Shards = ALONE,
    device: torch.device = CPU,
) -> Solution:
    """Solve a batch of problems with masses `a` (B, K) and `b` (B, m).

    The exact solver works in NumPy. The entropic one works on `device`, from the potentials `start` (B, K) if they are
    given. If `settings.strict` is set, a solve that stops short of its tolerance raises `ConvergenceError`.
    """
    if settings.backend == "geomloss":
        shards.require_one_process('backend="geomloss" needs all the data in one process, so it cannot take a group')
    if settings.mode != "independent" and settings.eps == 0:
        solution = solve_exact(table, a, b, settings.max_iter, shards)
        _check_converged(solution.converged, max(solution.marginal_error), max(solution.duality_gap), settings)
        return solution

    tables = table.on(device)
    source_masses = from_numpy(a, device)
    target_masses = from_numpy(b, device)
    starts = [None] * len(a) if start is None else from_numpy(start, device)
    solutions = []
    for p in range(len(a)):
        solved = solve_in_torch(tables.problem(p), source_masses[p], target_masses[p], settings, starts[p], shards)
        solutions.append(solved.on_host())
    return Solution.join(solutions)


def solve_in_torch(
    table: CostTable, a: Tensor, b: Tensor, settings: Settings, start: Tensor | None = None, shards: Shards = ALONE
) -> TorchSolution:
    """Solve one problem as `solve_table` does, but from tensors, and leave the solution on their device."""
    eps = math.inf if settings.mode == "independent" else settings.eps
    if eps == 0:
        solution = solve_exactly(table, a, b, settings.max_iter, shards)
    elif settings.mode == "independent" or a.count_nonzero() == 1:  # With one source, no other plan exists.
        mean_costs = shards.sum(table.mean_costs(b))
        f = torch.where(a > 0, mean_costs - a @ mean_costs, -math.inf)
        g = table.expected_costs(a)
        solution = TorchSolution(ProductPlan(a, b), f, g, eps, duality_gap=0.0, marginal_error=0.0, converged=True)
    else:
        if settings.backend == "geomloss":
            start = geomloss_potentials(table, a, b, eps)
        solution = solve_entropic(table, a, b, settings, start, shards)
    _check_converged(solution.converged, solution.marginal_error, solution.duality_gap, settings)
    return solution


def _check_converged(converged: bool, marginal_error: float, duality_gap: float, settings: Settings) -> None:
    if settings.strict and not converged:
        advice = "raise max_iter, tol or eps" if settings.eps > 0 else "raise max_iter"
        raise ConvergenceError(
            f"the solver stopped with a marginal error of {marginal_error:.2g} and a duality gap "
            f"of {duality_gap:.2g}; {advice}, or pass strict=False and read `converged`"
        )
