"""What halving and doubling each of the solvers' speed constants does, on a problem that the constant affects.

A constant that is a threshold gets a problem that lies on it, so that the two changes choose different methods.
"""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any
from unittest.mock import patch

import torch

import torch_dfot as dfot
from experiments.benchmarks.harness import Workload, knapsack_workload, race, require_agreement, vertex_workload
from experiments.report import Row
from torch_dfot.solvers import table
from torch_dfot.solvers.entropic import newton, sinkhorn
from torch_dfot.solvers.entropic import solve as entropic
from torch_dfot.solvers.exact import auction, band, pricing, rough
from torch_dfot.solvers.exact import solve as exact

# For each problem and its ε, the constants to vary. The vertex workloads have a cost scale near 1.
_CASES: list[tuple[str, Callable[[], Workload], float, dict[ModuleType, str]]] = [
    (
        "200,000, K = 16",
        lambda: vertex_workload(200_000),
        0.0,
        {exact: "SAMPLE_RATIO BAND_DEVIATIONS", band: "_PROBE_SIZE", table: "_CPU_BLOCK_ENTRIES"},
    ),
    ("4,000, K = 100", lambda: vertex_workload(4000, 100), 0.0, {exact: "_DIRECT_TARGETS_PER_SOURCE"}),
    (
        "60,000, K = 240",
        lambda: vertex_workload(60_000, 240, 16),
        0.0,
        {exact: "_DIRECT_TARGETS_PER_SOURCE_IF_MANY"},
    ),
    ("2,500, K = 16", lambda: vertex_workload(2500), 0.0, {auction: "_MOST_BIDDERS_PER_SOURCE_PAIR"}),
    ("120, all distinct", lambda: knapsack_workload(120), 0.0, {auction: "_BIDDERS_PER_SOURCE"}),
    (
        "20,000, K = 1,000",
        lambda: vertex_workload(20_000, 1000, 16),
        0.0,
        {rough: "_SAMPLED_TARGETS_PER_SOURCE _FEWEST_ARCS"},
    ),
    (
        "3,000, all distinct",
        lambda: knapsack_workload(3000),
        0.0,
        {
            pricing: "_FIRST_ARCS _ARCS_PER_ROUND _FIRST_CAP",
            rough: "_SAMPLE_RATIO _SPARSE_ARCS _SPARSE_EPS_STAGES _SPARSE_SWEEPS _REACH",
        },
    ),
    (
        "100,000, K = 16",
        lambda: vertex_workload(100_000),
        0.01,
        {entropic: "_SAMPLE_RATIO", newton: "_PRODUCT_ROWS"},
    ),
    ("8,000, K = 16", lambda: vertex_workload(8000), 0.01, {entropic: "_SAMPLED_TARGETS"}),
    (
        "20,000, K = 100",
        lambda: vertex_workload(20_000, 100),
        0.01,
        {entropic: "_SAMPLED_TARGETS_PER_SOURCE", table: "_NARROW_SOURCES"},
    ),
    ("2,000, K = 16", lambda: vertex_workload(2000), 0.1, {entropic: "_SCALING_BELOW"}),
    ("2,000, K = 16", lambda: vertex_workload(2000), 0.03, {entropic: "_CHEAP_EXACT_BELOW"}),
    ("2,000, K = 190", lambda: vertex_workload(2000, 190), 0.0015, {entropic: "_EXACT_BELOW"}),
    (
        "2,000, K = 190",
        lambda: vertex_workload(2000, 190),
        0.005,
        {
            entropic: "_EPS_RATIO _STAGE_TOLERANCE",
            newton: "_SLOW_RATE _FAST_RATE _CLOSE_ERROR _DAMPING_IF_CLOSE _DAMPING_IF_FAR "
            "_DAMPING_FACTOR_ON_SUCCESS _DAMPING_FACTOR_ON_FAILURE",
        },
    ),
    (
        "1,000, all distinct",
        lambda: knapsack_workload(1000),
        0.1,
        {
            entropic: "_SINKHORN_PASSES_PER_SOURCE",
            sinkhorn: "_HISTORY _DENSE_PASSES _DROPPED_SHARE _SPARSE_SHARE _SPARSE_ROUNDS",
        },
    ),
]


def rows() -> Iterator[Row]:
    """Each time, over that with the constant as it is."""
    for case, build, eps, constants in _CASES:
        workload = build()
        a, b = 0.5 + torch.rand(2, len(workload.x), generator=torch.Generator().manual_seed(0))
        solve = functools.partial(dfot.solve, *workload, a, b, eps=eps)
        for module, name in ((module, name) for module, names in constants.items() for name in names.split()):
            calls = (functools.partial(_with_scaled, solve, module, name, factor) for factor in (1, 0.5, 2))
            plain, halved, doubled = race(*calls, budget=0.1)
            require_agreement([halved.answer.value, doubled.answer.value], [plain.answer.value] * 2, 1e-7)
            yield {
                "constant": f"{module.__name__.removeprefix('torch_dfot.solvers.')}.{name}",
                "case": f"{case}, ε = {eps:g}",
                "as it is (ms)": 1e3 * plain.seconds,
                "halved": halved.seconds / plain.seconds,
                "doubled": doubled.seconds / plain.seconds,
            }


def _with_scaled(call: Callable[[], dfot.Result], module: ModuleType, name: str, factor: float) -> dfot.Result:
    with patch.object(module, name, _scaled(getattr(module, name), factor)):
        return call()


def _scaled(value: Any, factor: float) -> Any:
    return tuple(factor * entry for entry in value) if isinstance(value, tuple) else type(value)(factor * value)
