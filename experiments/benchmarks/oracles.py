"""Oracles on batches of 256 new cost vectors, against a loop over PyEPO's OR-Tools models or over SciPy."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, milp
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from experiments.benchmarks.harness import (
    KNAPSACK_CAPACITY,
    KNAPSACK_WEIGHTS,
    comparison,
    program,
    race,
    require_agreement,
)
from experiments.report import Row
from torch_dfot import oracles

SolveOne = Callable[[np.ndarray], np.ndarray]
_BATCH = 256
_WARM_BATCHES = 10  # A linear program sees so many before it is timed.


class _Case(NamedTuple):
    name: str
    oracle: oracles.Oracle
    peer: str
    solve_one: SolveOne
    target: float = 0
    tolerance: float = 1e-9
    signed: bool = False  # Whether the costs are normal, not log-normal.
    dim: int = 0  # The number of costs, for an oracle that takes any.


def rows() -> Iterator[Row]:
    """Each oracle against its peer. No cost vector comes twice, as an oracle may learn from it."""
    random = np.random.default_rng(0)
    for case in itertools.chain(_against_pyepo(), _graphs(random), _programs(random)):
        draw = functools.partial(_costs, random, case)
        for _ in range(_WARM_BATCHES):
            case.oracle(draw())
        ours, theirs = race(case.oracle, functools.partial(_loop, case.solve_one), draw=draw)
        costs = draw()
        own, peers = ((costs * np.asarray(w)).sum(1) for w in (case.oracle(costs), _loop(case.solve_one, costs)))
        require_agreement(own, peers, case.tolerance)
        yield comparison(case.name, case.peer, ours, theirs, case.target)


def _costs(random: np.random.Generator, case: _Case) -> np.ndarray:
    draws = random.normal(0, 0.5, (_BATCH, case.oracle.dim or case.dim))
    return draws if case.signed else np.exp(draws)


def _loop(solve_one: SolveOne, costs: np.ndarray) -> np.ndarray:
    return np.array([solve_one(cost) for cost in costs])


def _against_pyepo() -> Iterator[_Case]:
    from pyepo.model import knapsackModel, shortestPathModel

    def solve_one(model: Any, cost: np.ndarray) -> np.ndarray:
        model.setObj(cost)
        return model.solve()[0]

    paths = shortestPathModel((5, 5), backend="ortools")
    packings = knapsackModel([KNAPSACK_WEIGHTS], [KNAPSACK_CAPACITY], backend="ortools")
    for name, oracle, model in [
        ("GridShortestPath, 5×5", oracles.GridShortestPath(5, 5), paths),
        ("Knapsack, 48 items", oracles.Knapsack(KNAPSACK_WEIGHTS, KNAPSACK_CAPACITY), packings),
    ]:
        # OR-Tools stops at a relative gap of 1e-4.
        yield _Case(name, oracle, "PyEPO", functools.partial(solve_one, model), 100, 1e-4)


def _graphs(random: np.random.Generator) -> Iterator[_Case]:
    cells = np.indices((20, 20)).reshape(2, -1).T
    streets = np.argwhere(np.abs(cells[:, None] - cells).sum(2) == 1)
    for_streets = _dijkstra(streets, np.arange(len(streets)))
    yield _Case("ShortestPath, 20×20 two-way grid", oracles.ShortestPath(streets, 0, 399), "dijkstra", for_streets, 5)

    towns = random.random((400, 2))
    starts, neighbours = Delaunay(towns[towns.sum(1).argsort()]).vertex_neighbor_vertices
    roads = np.unique(np.c_[np.arange(400).repeat(np.diff(starts)), neighbours], axis=0)
    for_roads = _dijkstra(roads, np.arange(len(roads)))
    yield _Case("ShortestPath, 400 triangulated towns", oracles.ShortestPath(roads, 0, 399), "dijkstra", for_roads, 5)

    cells = np.indices((12, 12)).reshape(2, -1).T
    steps = np.argwhere(np.abs(cells[:, None] - cells).max(2) == 1)
    for_terrain = _dijkstra(steps, steps[:, 1], always=(0,))
    yield _Case("TerrainPath, 12×12", oracles.TerrainPath(12, 12), "dijkstra", for_terrain, 5)

    links = roads[roads[:, 0] < roads[:, 1]]
    yield _Case("SpanningTree, those towns", oracles.SpanningTree(links), "minimum_spanning_tree", _kruskal(links))
    yield _Case("TravellingSalesman, 20 nodes", oracles.TravellingSalesman(20), "milp with cuts", _cutting_planes(20))


def _programs(random: np.random.Generator) -> Iterator[_Case]:
    weights = random.uniform(3, 8, (3, 32)).round(2)
    limits = LinearConstraint(weights, ub=0.4 * weights.sum(1))
    oracle = oracles.Knapsack(weights, limits.ub)
    yield _Case("Knapsack, 32 items, 3 limits", oracle, "milp", lambda values: _binary(-values, [limits]))
    for name, target in ("5×5 grid", 100), ("dense 10×20", 10), ("battery", 10):
        solve_one = functools.partial(_linprog, arguments := program(name))
        linear = oracles.LinearProgram(**arguments)
        yield _Case(f"LinearProgram, {name}", linear, "linprog", solve_one, target, signed=name == "battery")
    # Without losses, the program needs no variables for the sales, which is `linprog`'s quickest form.
    solve_one = functools.partial(_linprog, program("battery"))
    yield _Case("Storage, that battery", oracles.Storage(2, 0.5), "linprog", solve_one, 2000, signed=True, dim=24)


def _linprog(arguments: dict[str, Any], cost: np.ndarray) -> np.ndarray:
    return linprog(cost, **arguments, options={"presolve": False}).x  # Presolve only slows programs this small.


def _numbered(arcs: np.ndarray, item: np.ndarray) -> tuple[Any, np.ndarray]:
    """A matrix whose data a loop can overwrite, for arcs in sorted order; and the item of each pair of nodes."""
    count = arcs.max() + 1
    graph = sparse.csr_array((np.ones(len(arcs)), tuple(arcs.T.astype(np.int32))), (count, count))
    item_of = np.zeros(graph.shape, int)
    item_of[tuple(arcs.T)] = item
    return graph, item_of


def _dijkstra(arcs: np.ndarray, item: np.ndarray, always: tuple[int, ...] = ()) -> SolveOne:
    """From the first node to the last."""
    graph, item_of = _numbered(arcs, item)

    def solve_one(cost: np.ndarray) -> np.ndarray:
        graph.data = cost[item]
        before = csgraph.dijkstra(graph, indices=0, return_predecessors=True, min_only=True)[1]
        path = [len(before) - 1]
        decision = np.zeros(len(cost))
        while path[-1] != 0:
            path.append(before[path[-1]])
        decision[[*always, *item_of[path[1:], path[:-1]]]] = 1
        return decision

    return solve_one


def _kruskal(links: np.ndarray) -> SolveOne:
    graph, item_of = _numbered(links, np.arange(len(links)))

    def solve_one(cost: np.ndarray) -> np.ndarray:
        graph.data = cost
        return np.bincount(item_of[csgraph.minimum_spanning_tree(graph).nonzero()], minlength=len(cost))

    return solve_one


def _cutting_planes(n: int) -> SolveOne:
    ends = np.array(np.triu_indices(n, 1))
    degrees = LinearConstraint(1.0 * (ends == np.arange(n)[:, None, None]).any(1), 2, 2)

    def solve_one(cost: np.ndarray) -> np.ndarray:
        cuts = [degrees]
        while True:
            tour = _binary(cost, cuts)
            count, part = csgraph.connected_components(sparse.coo_array((np.ones(n), ends[:, tour > 0]), (n, n)), False)
            if count == 1:
                return tour
            cuts += [LinearConstraint(1.0 * ((part[ends] == p).sum(0) == 1), lb=2) for p in range(count)]

    return solve_one


def _binary(cost: np.ndarray, constraints: list[Any]) -> np.ndarray:
    return milp(cost, constraints=constraints, bounds=(0, 1), integrality=1, options={"mip_rel_gap": 0}).x.round()
