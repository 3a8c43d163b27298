"""`LinearProgram` against a loop over highspy, on large sparse LPs whose costs move by up to a fifth.

The programs are generated plans of production, and any MPS files in the folder `netlib` of `$DFOT_DATA_DIR`.
"""

import functools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import torch
from scipy import sparse

from experiments.benchmarks.harness import race, require_agreement
from experiments.report import Row
from torch_dfot import oracles

_BATCH = 8
# The numbers of periods and of goods in each generated plan.
_PLANS = ((12, 30), (24, 40), (40, 50))
_MOST_TIME = 2.0  # As a multiple of highspy's, when it starts each solve afresh.
_PLAN_TO_READ = (100, 80)
_MOST_TO_READ = 10.0  # As a multiple of highspy's time.


def production_plan(periods: int, goods: int) -> dict[str, Any]:
    """The arguments of an LP with the traits of Netlib's: a staircase, mixed units, free work and huge penalties.

    In each period, a good is made by one of two recipes from other goods, kept in stock, or bought at a penalty.
    """
    random = np.random.default_rng(0)
    identity = sparse.eye_array(goods)
    inputs = [sparse.triu(sparse.random_array((goods, goods), density=6 / goods, rng=random), 1) / 4 for _ in range(2)]
    balance = sparse.hstack([identity - inputs[0], identity - inputs[1], -identity, identity])
    carried = sparse.hstack([0 * identity, 0 * identity, 0.98 * identity, 0 * identity])
    work = sparse.random_array((goods // 3, 2 * goods), density=0.1, rng=random)
    machines = sparse.hstack([work, sparse.coo_array((goods // 3, 2 * goods))])
    units = sparse.diags_array(np.tile(10.0 ** random.integers(-2, 3, 4 * goods), periods))
    prices = random.lognormal(0, 1, (periods, 4, goods)) * np.array([1, 1, 0.05, 1e3])[:, None]
    prices[:, :3] *= random.random((periods, 3, goods)) < 0.6
    each_period = sparse.eye_array(periods)
    return {
        "A_ub": sparse.kron(each_period, machines) @ units,
        "b_ub": np.tile(work.sum(axis=1), periods) * random.uniform(0.5, 1.5, periods * (goods // 3)),
        "A_eq": (sparse.kron(each_period, balance) + sparse.kron(sparse.eye_array(periods, k=-1), carried)) @ units,
        "b_eq": random.lognormal(0, 0.5, periods * goods) * (random.random(periods * goods) < 0.6),
        "objective": prices.ravel() @ units,
    }


def rows() -> Iterator[Row]:
    """One thread a side. highspy is also timed from its last basis, where its ties depend on the earlier solves."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        for periods, goods in _PLANS:
            path = Path(folder, f"plan {periods}×{goods}.mps")
            _write(production_plan(periods, goods), path)
            yield _row(path)
    yield from map(_row, sorted(Path(os.environ.get("DFOT_DATA_DIR", "."), "netlib").glob("*.mps")))
    torch.set_num_threads(threads)


def reading() -> Iterator[Row]:
    """The time to read one plan of production in each format, against highspy's."""
    with tempfile.TemporaryDirectory() as folder:
        for ending in ("lp", "mps"):
            path = Path(folder, f"plan.{ending}")
            _write(production_plan(*_PLAN_TO_READ), path)
            ours, theirs = race(
                functools.partial(oracles.LinearProgram.from_file, path), functools.partial(_highs, path)
            )
            ratio = ours.seconds / theirs.seconds
            megabytes = path.stat().st_size / 1e6
            yield {
                "format": ending,
                "MB": megabytes,
                "ours (s)": ours.seconds,
                "÷ highspy": ratio,
                "met": ratio <= _MOST_TO_READ,
            }


def _row(path: Path) -> Row:
    oracle = oracles.LinearProgram.from_file(path, progress=False)
    assert oracle.objective is not None
    objective = oracle.objective.numpy()
    random = np.random.default_rng(0)

    def draw() -> np.ndarray:
        return objective * random.uniform(0.8, 1.2, (_BATCH, len(objective)))

    afresh, warm = (functools.partial(_loop, _highs(path), starts_afresh) for starts_afresh in (True, False))
    ours, theirs, warm_theirs = race(oracle, afresh, warm, draw=draw)
    costs = draw()
    require_agreement((costs * oracle(costs).numpy()).sum(1), (costs * afresh(costs)).sum(1), 1e-7)
    ratio = ours.seconds / theirs.seconds
    return {
        "program": path.stem,
        "rows": len(oracle.row_limits),
        "columns": len(objective),
        "ours (ms a solve)": 1e3 * ours.seconds / _BATCH,
        "÷ highspy": ratio,
        "÷ warm highspy": ours.seconds / warm_theirs.seconds,
        "met": ratio <= _MOST_TIME,
    }


def _highs(path: Path | None = None) -> Any:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    if path is not None:
        solver.readModel(str(path))
    return solver


def _write(plan: dict[str, Any], path: Path) -> None:
    solver = _highs()
    matrix = sparse.vstack([plan["A_ub"], plan["A_eq"]], format="csr")
    count = matrix.shape[1]
    solver.addVars(count, np.zeros(count), np.full(count, np.inf))
    solver.changeColsCost(count, np.arange(count), plan["objective"])
    lower = np.r_[np.full(len(plan["b_ub"]), -np.inf), plan["b_eq"]]
    upper = np.r_[plan["b_ub"], plan["b_eq"]]
    solver.addRows(len(lower), lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    solver.writeModel(str(path))


def _loop(solver: Any, starts_afresh: bool, costs: np.ndarray) -> np.ndarray:
    columns = np.arange(costs.shape[1], dtype=np.int32)
    decisions = []
    for cost in costs:
        if starts_afresh:
            solver.clearSolver()
        solver.changeColsCost(len(cost), columns, cost)
        solver.run()
        decisions.append(solver.getSolution().col_value)
    return np.array(decisions)
