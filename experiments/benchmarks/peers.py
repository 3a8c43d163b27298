"""What a user could assemble from POT, GeomLoss and OTT-JAX. Building their inputs is never timed."""

import functools
import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ot
import torch

import torch_dfot as dfot
from experiments.benchmarks.harness import Workload, timed

# Runs at most this many iterations, and returns the plan.
Sinkhorn = Callable[[int], Any]


class Table(NamedTuple):
    """A transport problem."""

    a: np.ndarray
    b: np.ndarray
    cost: np.ndarray


def full_table(workload: Workload) -> Table:
    """The n×m problem."""
    return Table(ot.unif(len(workload.x)), ot.unif(len(workload.y)), dfot.spo_cost(*workload).numpy())


def reduced_table(workload: Workload) -> Table:
    """The K×m problem."""
    x, y, oracle = workload
    _, first, counts = np.unique(oracle(x).numpy(), axis=0, return_index=True, return_counts=True)
    return Table(counts / len(x), ot.unif(len(y)), dfot.spo_cost(x[first], y, oracle).numpy())


def pot_exact(table: Table) -> float:
    """POT's network simplex."""
    value, log = ot.emd2(*table, numItermax=10**9, log=True)
    if log["result_code"] != 1:
        raise RuntimeError(log["warning"])
    return float(value)


def fastest_sinkhorn(table: Table, eps: float, tol: float, every_library: bool) -> tuple[str, Callable[[], Any]]:
    """The name and the call of the fastest method that brings the marginals within `tol` in L1.

    A method gets as many iterations as fit in twice the best time so far.
    """
    methods: dict[str, Sinkhorn] = {
        f"POT {name} ({backend})": functools.partial(_pot_sinkhorn, table, eps, tol, name, backend)
        for name in ("sinkhorn", "sinkhorn_stabilized", "sinkhorn_log")
        for backend in ("NumPy", "torch")
    }
    if every_library:
        methods["GeomLoss"] = functools.partial(_geomloss_sinkhorn, table, eps)
        if importlib.util.find_spec("ott") is None:
            raise ImportError('OTT-JAX is not installed; run: pip install ".[bench]"')
        methods |= {f"OTT-JAX ({name})": _ott_sinkhorn(table, eps, tol, name == "log") for name in ("kernel", "log")}

    finishers, best_seconds = [], 30.0
    for name, method in methods.items():
        with warnings.catch_warnings(action="ignore"):
            short, longer = (timed(functools.partial(method, count), budget=0).seconds for count in (10, 30))
            run = functools.partial(method, 10 + int(40 * best_seconds / max(longer - short, short / 10)))
            start, plan = time.perf_counter(), np.asarray(run())
            seconds = time.perf_counter() - start
            error = np.abs(plan.sum(1) - table.a).sum() + np.abs(plan.sum(0) - table.b).sum()
            print(f"  {name}: marginal error {error:.1e} after {seconds:.2f} s", flush=True)
            if error <= tol and (seconds := min(seconds, timed(run, 0.5).seconds)) < best_seconds:
                finishers.append((name, run))
                best_seconds = seconds
    return finishers[-1]


def _pot_sinkhorn(table: Table, eps: float, tol: float, method: str, backend: str, iterations: int) -> Any:
    arrays = table if backend == "NumPy" else map(torch.from_numpy, table)
    # POT stops on the L2 error of the column sums.
    return ot.sinkhorn(*arrays, eps, method, iterations, tol / math.sqrt(len(table.b)), warn=False)


def _geomloss_sinkhorn(table: Table, eps: float, iterations: int) -> Any:
    from geomloss.ot import solve

    a, b, cost = map(torch.from_numpy, table)
    return solve(cost, reg=eps, a=a, b=b, max_iter=iterations).plan


def _ott_sinkhorn(table: Table, eps: float, tol: float, log_domain: bool) -> Sinkhorn:
    import jax
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    jax.config.update("jax_enable_x64", True)
    arrays = [jax.numpy.asarray(array) for array in table]

    @functools.partial(jax.jit, static_argnums=0)
    def plan(iterations: int, a: Any, b: Any, cost: Any) -> Any:
        geometry = Geometry(cost, epsilon=eps)
        return solve(geometry, a, b, threshold=tol, lse_mode=log_domain, max_iterations=iterations).matrix

    return lambda iterations: plan(iterations, *arrays).block_until_ready()
