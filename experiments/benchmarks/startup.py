"""What a new process pays before its first answer. This module must import nothing heavy itself."""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from typing import Any


def rows() -> Iterator[dict[str, Any]]:
    """With an empty kernel cache, and then with a full one."""
    from experiments.benchmarks.harness import in_new_process

    with tempfile.TemporaryDirectory() as cache:
        runs = [in_new_process(measure, environment=os.environ | {"NUMBA_CACHE_DIR": cache}) for _ in range(6)]
    importing, cached = map(statistics.median, zip(*runs[1:], strict=True))
    yield {"step": "import torch_dfot, after torch", "seconds": importing, "limit": 0.3}
    yield {"step": "first solve of 20,000 points, kernels cached", "seconds": cached, "limit": 2.0}
    yield {"step": "the same, compiling the kernels", "seconds": runs[0][1]}


def measure() -> tuple[float, float]:
    """The seconds of the import, and of the first solve."""
    import torch

    x, y = torch.randn(2, 20_000, 8)
    start = time.perf_counter()
    import torch_dfot as dfot

    imported = time.perf_counter()
    dfot.solve(x + 0.3, y, dfot.oracles.Vertices(torch.randn(16, 8)))
    return imported - start, time.perf_counter() - imported
