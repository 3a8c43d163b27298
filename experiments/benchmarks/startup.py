"""What a new process pays before its first answer. This module must import nothing heavy itself."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any


def rows() -> Iterator[dict[str, Any]]:
    """Each call's first time in one process: with an empty kernel cache, and then with a full one."""
    from experiments.benchmarks.harness import in_new_process

    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        empty, *later = (in_new_process(measure, environment=environment) for _ in range(4))
    for step, seconds in empty.items():
        cached = statistics.median(run[step] for run in later)
        ratio = seconds / statistics.median(run["import torch"] for run in (empty, *later))
        yield {"step": step, "compiling (s)": seconds, "times torch's import": ratio, "cached (s)": cached}


def measure() -> dict[str, float]:
    """The seconds of the imports, and of each call that needs kernels that those before it did not."""
    start = time.perf_counter()
    import torch

    times = {"import torch": time.perf_counter() - start}

    def clock(step: str, call: Callable[[], object]) -> None:
        start = time.perf_counter()
        call()
        times[step] = time.perf_counter() - start

    import torch_dfot as dfot

    clock("load torch_dfot", lambda: dfot.solve)
    oracles = dfot.oracles
    x, y = torch.rand(2, 20_000, 40, generator=torch.Generator().manual_seed(0))
    grid = oracles.GridShortestPath(5, 5)
    batch = (x[:256].requires_grad_(), y[:256])
    ring = [(node, (node + step) % 20) for node in range(20) for step in (1, 2)]
    calls: dict[str, Callable[[], object]] = {
        "a first DFLoss step": lambda: dfot.DFLoss(grid)(*batch).backward(),
        "a step with realism=0": lambda: dfot.DFLoss(grid, realism=0)(*batch).backward(),
        "20,000 points": lambda: dfot.solve(x, y, grid).source_potentials,
        "2,000 distinct decisions": lambda: dfot.solve(x[:2000], y[:2000], oracles.TopK(20)),
        "Vertices": lambda: oracles.Vertices(x[:16])(y[:9]),
        "Knapsack": lambda: oracles.Knapsack(x[0], 5.0)(y[:9]),
        "Knapsack with two limits": lambda: oracles.Knapsack(x[:2], [5.0, 5.0])(y[:9]),
        "ShortestPath": lambda: oracles.ShortestPath(ring, 0, 10, directed=False)(y[:99]),
        "SpanningTree": lambda: oracles.SpanningTree(ring)(y[:9]),
        "TravellingSalesman": lambda: oracles.TravellingSalesman(9)(y[:9, :36]),
        "LinearProgram": lambda: [*map(oracles.LinearProgram(x[:3], x[3, :3], sense="max"), y[:900].split(300))],
    }
    for step, call in calls.items():
        clock(step, call)
    return times
