"""Both methods on both sides of each size at which a solver switches, and the exact one without its starts."""

import functools
import itertools
from collections.abc import Callable, Iterator
from types import ModuleType
from unittest.mock import patch

import numpy as np
import torch

import torch_dfot as dfot
from experiments.benchmarks.harness import Workload, knapsack_workload, require_agreement, timed, vertex_workload
from experiments.report import Row
from experiments.tasks import TASKS
from torch_dfot.solvers.entropic import solve as entropic
from torch_dfot.solvers.exact import auction, pricing
from torch_dfot.solvers.exact import solve as exact
from torch_dfot.solvers.exact.arcs import Arcs, cheapest_arcs
from torch_dfot.solvers.table import CostTable

_NEVER = 10**9  # A switch at this size is never reached.
# Half of a case's size takes it past these switches. The others are set to 1.
_PASSED_AT_HALF = ("_DIRECT_TARGETS", "_AUCTION_FROM", "_NEWTON_SOURCES")


def _many_vertices(n: int) -> Workload:
    return vertex_workload(n, 256, 16)


def rows() -> Iterator[Row]:
    """The time of the method for small sizes, and of the one for large."""
    cases: list[tuple[str, ModuleType, str, Callable[[int], Workload], tuple[int, ...], float, bool]] = [
        ("whole table / band", exact, "_DIRECT_TARGETS", vertex_workload, (1000, 3000, 10_000), 0.0, True),
        ("shortest paths / pricing", exact, "FEW_SOURCES", knapsack_workload, (48, 128, 400), 0.0, True),
        ("the same, one to one", exact, "_STORED_ENTRIES", knapsack_workload, (500, 2000, 4000), 0.0, False),
        ("pricing / shortest paths", exact, "_PATH_TARGETS_PER_SOURCE", _many_vertices, (512, 1024, 4096), 0.0, True),
        ("no start / auction", auction, "_AUCTION_FROM", knapsack_workload, (32, 64, 128), 0.0, False),
        ("Newton / Sinkhorn", entropic, "_NEWTON_SOURCES", knapsack_workload, (64, 200, 600), 0.1, True),
    ]
    for methods, module, constant, build, sizes, eps, weighted in cases:
        for size in sizes:
            a, b = torch.rand(2, size, generator=torch.Generator().manual_seed(0)) if weighted else (None, None)
            x, y, oracle = build(size)
            call = functools.partial(dfot.solve, x, y, oracle, a, b, eps=eps)
            with patch.object(module, constant, _NEVER):
                small = timed(call, 0.5)
            below = size // 2 if constant in _PASSED_AT_HALF else 1
            with patch.object(module, constant, below):
                large = timed(call, 0.5)
            require_agreement(small.answer.value, large.answer.value, 1e-7)
            times = {"first (ms)": 1e3 * small.seconds, "second (ms)": 1e3 * large.seconds}
            yield {"methods": methods, "switch at": getattr(module, constant), "size": size, **times}


def starts() -> Iterator[Row]:
    """The time of an exact solve from zero potentials, over its time with each start."""

    def zeros(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.zeros(a.shape)

    def plain_arcs(table: CostTable, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, Arcs]:
        return np.zeros(len(a)), cheapest_arcs(table, np.zeros(len(a)), table.dense().min(1), 16)

    for start, module, name, stand_in, weighted, sizes in [
        ("auction", exact, "starting_potentials", zeros, False, [(390, 390), (200, 6000)]),
        ("Newton step", exact, "newton_potentials", zeros, False, [(40, 20_000), (40, 300_000)]),
        ("Sinkhorn", pricing, "rough_potentials", plain_arcs, True, [(390, 390), (1500, 1500)]),
    ]:
        for (n, m), data in itertools.product(sizes, ("16 vertices", "knapsack", "energy", "battery")):
            if data == "16 vertices" and start != "Newton step":  # So few decisions reach the band alone.
                continue
            b = 0.5 + torch.rand(m, generator=torch.Generator().manual_seed(0)) if weighted else None
            call = functools.partial(dfot.solve, *_workload(data, n, m), None, b)
            started = timed(call, 0.3)
            with patch.object(module, name, stand_in):
                unstarted = timed(call, 0.3)
            require_agreement(started.answer.value, unstarted.answer.value, 1e-7)
            times = {"with it (ms)": 1e3 * started.seconds, "without": unstarted.seconds / started.seconds}
            yield {"start": start, "data": data, "n": n, "m": m, **times}


def _workload(data: str, n: int, m: int) -> Workload:
    """Synthetic costs; or real days, drawn with replacement and moved by about a twentieth."""
    if data not in TASKS:
        x, y, oracle = knapsack_workload(m, 0.9) if data == "knapsack" else vertex_workload(m)
        return Workload(x[:n] if data == "knapsack" else x, y, oracle)
    task = TASKS[data]()
    generator = torch.Generator().manual_seed(0)
    days = task.costs[torch.randint(len(task.costs), (n + m,), generator=generator)]
    days = days * (1 + 0.05 * torch.randn(days.shape, generator=generator))
    return Workload(days[:n], days[n:], task.oracle)
