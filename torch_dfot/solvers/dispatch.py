"""The one entry point to the solvers: it picks one by the settings, and refuses an unconverged answer."""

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
from torch_dfot.solvers.exact.solve import solve_exact
from torch_dfot.solvers.plans import ProductPlan
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.solution import Solution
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

    The exact solver works in NumPy. The entropic one works on `device`, from the potentials `start` if given.
    """
    if settings.backend == "geomloss":
        shards.require_one_process('backend="geomloss" needs all the data in one process, so it cannot take a group')
    if settings.mode == "independent" or settings.eps > 0:
        tables = table.on(device)
        guesses = [None] * len(a) if start is None else from_numpy(start, device)
        problems = enumerate(zip(from_numpy(a, device), from_numpy(b, device), guesses, strict=True))
        solution = Solution.join([_solve_one(tables.problem(p), *rest, settings, shards) for p, rest in problems])
    else:
        solution = solve_exact(table, a, b, settings.max_iter, shards)
    if settings.strict and not solution.converged:
        advice = "raise max_iter, tol or eps" if settings.eps > 0 else "raise max_iter"
        raise ConvergenceError(
            f"the solver stopped with a marginal error of {max(solution.marginal_error):.2g} and a duality gap "
            f"of {max(solution.duality_gap):.2g}; {advice}, or pass strict=False and read `converged`"
        )
    return solution


def _solve_one(
    table: CostTable, a: Tensor, b: Tensor, start: Tensor | None, settings: Settings, shards: Shards
) -> Solution:
    if settings.mode == "independent":
        return _product(table, a, b, math.inf, shards)
    if a.count_nonzero() == 1:
        return _product(table, a, b, settings.eps, shards)
    if settings.backend == "geomloss":
        start = geomloss_potentials(table, a, b, settings.eps)
    return solve_entropic(table, a, b, settings, start, shards)


def _product(table: CostTable, a: Tensor, b: Tensor, eps: float, shards: Shards) -> Solution:
    """The independent plan, which is also the only one if a single source has all the mass."""
    mean = shards.sum(table.mean_costs(b))
    f = torch.where(a > 0, mean - a @ mean, -math.inf)
    return Solution.of_one(ProductPlan(a, b), f, table.expected_costs(a), eps, gap=0.0, error=0.0, converged=True)
