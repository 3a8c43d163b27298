"""Whole solves against the peers, and awkward inputs against plain ones."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

import torch_dfot as dfot
from experiments.benchmarks import peers
from experiments.benchmarks.harness import (
    Workload,
    comparison,
    fastest,
    knapsack_workload,
    race,
    released_package,
    require_agreement,
    timed,
    vertex_workload,
)
from experiments.report import Row
from experiments.tasks import TASKS

_TOLERANCE = 1e-6  # The L1 error in the marginals to which both sides of an entropic race must solve.
_FLOAT32_AGREEMENT = 1e-6  # How near to ours the value of a peer that solves in float32 must be.


def exact() -> Iterator[Row]:
    """Exact solves."""
    for case, workload, form, target in [
        ("5,000, K = 16", vertex_workload(5000), "n×m", 500),
        ("20,000, K = 16", vertex_workload(20_000), "reduced", 55),
        ("20,000, K = 256, d = 16", vertex_workload(20_000, 256, 16), "reduced", 12),
        ("2,000, all distinct", knapsack_workload(2000), "n×m", 1 / 1.1),
        ("100, all distinct", knapsack_workload(100), "n×m", 0),
        ("20, K ≤ 16", vertex_workload(20), "n×m", 1 / 3),
    ]:
        peer, run = peers.fastest_exact((peers.full_table if form == "n×m" else peers.reduced_table)(workload))
        ours, theirs = race(_solver(workload), run)
        require_agreement(ours.answer.value, theirs.answer)
        yield comparison(f"exact, {case}", f"{peer}, {form}", ours, theirs, target)

    x, y, oracle = workload = vertex_workload(1_000_000)
    vertices = oracle.get_buffer("vertices")
    ours, theirs = race(_solver(workload), lambda: [(points @ vertices.T).argmin(1) for points in (x, y)])
    f = ours.answer.source_potentials
    g = ours.answer.target_potentials
    require_agreement(ours.answer.value, f.mean() + g.mean())
    yield comparison("exact, 1,000,000, K = 16", "two torch argmins", ours, theirs, 1 / 2)

    x, y, oracle = workload = vertex_workload(128, batch=(64,))
    tables = [peers.full_table(Workload(*pair, oracle)) for pair in zip(x, y, strict=True)]
    ways = {"as they are": tables, "transposed": [table.transposed() for table in tables]}
    solvers = {
        "POT": peers.pot_exact,
        "linear_sum_assignment": lambda table: peers.scipy_assignment(table.cost),
        "lapjvs": lambda table: peers.lapjvs(table.cost),
    }
    for (peer, solver), target in zip(solvers.items(), (5, 0, 0), strict=True):
        _, run = fastest({way: functools.partial(_each, solver, own) for way, own in ways.items()})
        ours, theirs = race(_solver(workload), run)
        require_agreement(ours.answer.value, theirs.answer, _FLOAT32_AGREEMENT if peer == "lapjvs" else 1e-9)
        yield comparison("exact, 64 problems of 128", f"a loop over {peer}", ours, theirs, target)


def exact_release() -> Iterator[Row]:
    """An exact solve against 0.2.0's, in many short turns, as the margin is within a shared machine's noise."""
    x, y, oracle = vertex_workload(20_000)
    with released_package("0.2.0") as old:
        old_oracle = old.oracles.Vertices(oracle.vertices)
        # Only the values are kept, since 0.2.0 is slower while its last result is still in memory.
        calls = (lambda: dfot.solve(x, y, oracle).value, lambda: old.solve(x, y, old_oracle).value)
        ours, theirs = race(*calls, budget=0.05, turns=100)
    require_agreement(ours.answer, theirs.answer)
    yield comparison("exact, 20,000, K = 16", "0.2.0", ours, theirs, 2)


def matchings() -> Iterator[Row]:
    """Exact solves in which nearly all decisions are distinct, against the quickest solver of assignments."""
    cases = [(f"{n:,} correlated", knapsack_workload(n, 0.9), 1.5) for n in (256, 1000, 3000)]
    cases += [(f"{n:,} independent", knapsack_workload(n), 0) for n in (256, 2000)]
    for name in ("energy", "battery"):
        task = TASKS[name]()
        days = torch.cat(task.split()).double()
        half = len(days) // 2
        cases.append((f"{half:,} real days of {name}", Workload(days[:half], days[half : 2 * half], task.oracle), 0))
    for (case, workload, target), table_timed in itertools.product(cases, (True, False)):
        peer, run = peers.fastest_assignment(workload, table_timed=table_timed)
        ours, theirs = race(_solver(workload), run)
        require_agreement(ours.answer.value, theirs.answer, _FLOAT32_AGREEMENT)
        yield comparison(case, peer + ", with oracle and table" * table_timed, ours, theirs, target * table_timed)


def entropic() -> Iterator[Row]:
    """Entropic solves, to the same L1 error in the marginals."""
    for case, workload, eps, every_library, target in [
        ("20,000, K = 16", vertex_workload(20_000), 0.01, False, 10),
        ("2,000, all distinct", knapsack_workload(2000), 0.1, True, 1.5),
        ("2,000, all distinct", knapsack_workload(2000), 0.3, True, 1.5),
        ("2,000, all distinct", knapsack_workload(2000), 1.0, True, 0),
    ]:
        table = peers.reduced_table(workload)
        peer, theirs = peers.fastest_sinkhorn(table, eps, _TOLERANCE, every_library)
        ours = timed(_solver(workload, eps=eps, tol=_TOLERANCE))
        require_agreement(ours.answer.regret, (np.asarray(theirs.answer) * table.cost).sum(), 1e-4)
        yield comparison(f"entropic, {case}, ε = {eps:g}", peer, ours, theirs, target)


def variants() -> Iterator[Row]:
    """Each awkward input's time, over that of the plain one."""
    for case, workload, eps in [
        ("exact, 20,000", vertex_workload(20_000), 0.0),
        ("exact, 1,000,000", vertex_workload(1_000_000), 0.0),
        ("exact, 20,000, K = 256", vertex_workload(20_000, 256, 16), 0.0),
        ("exact, 2,000, all distinct", knapsack_workload(2000), 0.0),
        ("entropic, 20,000", vertex_workload(20_000), 0.01),
    ]:
        x, y, oracle = workload
        generator = torch.Generator().manual_seed(1)
        a, b = torch.rand(2, len(x), dtype=torch.float64, generator=generator)
        ordered = [points[oracle(points).unique(dim=0, return_inverse=True)[1].argsort()] for points in (x, y)]
        solver = functools.partial(_solver, eps=eps)
        calls = {
            "robust": solver(workload, mode="robust"),
            "float32": solver(Workload(x.float(), y.float(), oracle)),
            "weights": solver(workload, a=a, b=b),
            "sorted": solver(Workload(ordered[0], ordered[1], oracle)),
            "10 values": solver(Workload(x, y[torch.randint(10, (len(y),), generator=generator)], oracle)),
            "integers": solver(Workload(x.round(), y.round(), oracle)),
        }
        plain, *others = race(solver(workload), *calls.values(), budget=0.15)
        timings = dict(zip(calls, others, strict=True))
        require_agreement(timings["sorted"].answer.value, plain.answer.value, 1e-7)
        ratios = {name: timing.seconds / plain.seconds for name, timing in timings.items()}
        yield {"case": case, "plain (ms)": 1e3 * plain.seconds, **ratios}


def _each(solver: Callable[[peers.Table], float], tables: list[peers.Table]) -> list[float]:
    return list(map(solver, tables))


def _solver(workload: Workload, **options: Any) -> Callable[[], dfot.Result]:
    return functools.partial(dfot.solve, *workload, **options)
