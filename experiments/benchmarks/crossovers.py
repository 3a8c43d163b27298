"""Both methods on both sides of each size at which a solver switches."""

import contextlib
import functools
from collections.abc import Iterator
from types import ModuleType
from unittest.mock import patch

import torch

import torch_dfot as dfot
from experiments.benchmarks.harness import Workload, knapsack_workload, require_agreement, timed, vertex_workload
from experiments.report import Row
from torch_dfot.solvers.entropic import stages
from torch_dfot.solvers.exact import multiscale, solve, whole

_NEVER = 10**9  # A switch at this size is never reached.


def _many_vertices(n: int) -> Workload:
    return vertex_workload(n, 256, 16)


@contextlib.contextmanager
def _switching_at(module: ModuleType, constant: str, size: int) -> Iterator[None]:
    # The choice for small batches has its own copy of one constant.
    with patch.object(module, constant, size), patch.object(solve, "FEW_SOURCES", whole.FEW_SOURCES):
        yield


def rows() -> Iterator[Row]:
    """The time of the method for small sizes, and of the one for large."""
    for methods, module, constant, build, sizes, eps, weighted in [
        ("whole table / band", multiscale, "DIRECT_TARGETS", vertex_workload, (1000, 3000, 10_000), 0.0, True),
        ("shortest paths / pricing", whole, "FEW_SOURCES", knapsack_workload, (48, 128, 400), 0.0, True),
        ("auction / pricing", whole, "_AUCTION_TARGETS", knapsack_workload, (500, 2000, 4000), 0.0, False),
        (
            "pricing / shortest paths",
            whole,
            "_PATH_TARGETS_PER_SOURCE",
            _many_vertices,
            (1024, 4096, 16_384),
            0.0,
            True,
        ),
        ("Newton / Sinkhorn", stages, "_NEWTON_SOURCES", knapsack_workload, (64, 200, 600), 0.1, True),
    ]:
        for size in sizes:
            a, b = torch.rand(2, size, generator=torch.Generator().manual_seed(0)) if weighted else (None, None)
            call = functools.partial(dfot.solve, *build(size), a, b, eps=eps)
            with _switching_at(module, constant, _NEVER):
                small = timed(call, 0.5)
            with _switching_at(module, constant, 1 if module is whole else size // 2):
                large = timed(call, 0.5)
            require_agreement(small.answer.value, large.answer.value, 1e-7)
            times = {"first (ms)": 1e3 * small.seconds, "second (ms)": 1e3 * large.seconds}
            yield {"methods": methods, "switch at": getattr(module, constant), "size": size, **times}
