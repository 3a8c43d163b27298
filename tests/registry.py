"""Every oracle, on a problem small enough to list its decisions by brute force."""

import itertools
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import torch
from scipy import sparse

from torch_dfot import oracles

WEIGHTS, CAPACITY = [3.0, 5.0, 7.0, 2.0, 4.0, 3.0], 11.0
REAL_WEIGHTS = [0.31, 1.7, 0.93, 2.41, 1.13, 0.57]
EDGES = [(7, 3), (7, 9), (3, 9), (3, 5), (9, 5), (9, 5), (7, 5), (3, 8), (1, 7)]
GRID_EDGES = [(0, 1), (1, 2), (0, 3), (1, 4), (2, 5), (3, 4), (4, 5)]
ROADS = [(0, 1), (1, 2), (2, 1), (0, 2), (2, 3), (3, 0), (1, 3), (1, 1)]
STREETS = [(0, 1), (2, 1), (0, 2), (3, 2), (1, 3), (1, 3)]
TWO_WEIGHTS, TWO_CAPACITIES = np.array([WEIGHTS, REAL_WEIGHTS]), [CAPACITY, 3.3]
BAND = """Maximize
 gain: a + b + c
Subject To
 band: 1 <= a + 2 b + c <= 3
Bounds
 a <= 2
End
"""
POLYGON = np.array([[1, 2, 0], [3, 1, 1], [0, 1, 3], [1, 1, 1]]) / 3, np.array([1.1, 1.3, 0.9, 0.6])
VERTICES = np.random.default_rng(0).normal(size=(7, 4))


def subsets(dim, keep):
    return np.array([w for w in itertools.product((0.0, 1.0), repeat=dim) if keep(np.array(w))])


def paths(edges, source, target):
    def is_path(w):
        nodes = {node for edge in edges for node in edge}
        outflow = {v: sum(f * ((t == v) - (h == v)) for f, (t, h) in zip(w, edges, strict=True)) for v in nodes}
        return all(outflow[v] == (v == source) - (v == target) for v in nodes)

    return subsets(len(edges), is_path)


def routes(arcs, node, target, visited=()):
    """The paths that visit no node twice, each as a list of the labels of its (tail, head, label) arcs."""
    if node == target:
        return [[]]
    onward = [(head, label) for tail, head, label in arcs if tail == node and head not in (*visited, node)]
    return [[label, *rest] for head, label in onward for rest in routes(arcs, head, target, (*visited, node))]


def indicators(sets, dim):
    return np.unique([np.isin(range(dim), chosen) * 1.0 for chosen in sets], axis=0)


def simple_paths(edges, source, target, directed=True):
    arcs = [(*edge[::way], label) for label, edge in enumerate(edges) for way in ((1,) if directed else (1, -1))]
    return indicators(routes(arcs, source, target), len(edges))


def terrain_paths(rows, cols):
    cells = list(itertools.product(range(rows), range(cols)))
    arcs = [(u, v, cells.index(v)) for u in cells for v in cells if np.abs(np.subtract(u, v)).max() == 1]
    return indicators([[0, *route] for route in routes(arcs, cells[0], cells[-1])], len(cells))


def trees(edges):
    nodes = np.unique(edges)
    incidence = np.array([1.0 * (nodes == tail) - (nodes == head) for tail, head in edges])
    return subsets(len(edges), lambda w: w.sum() == len(nodes) - 1 == np.linalg.matrix_rank(incidence * w[:, None]))


def tours(n):
    pairs = list(itertools.combinations(range(n), 2))
    rounds = (itertools.pairwise((0, *order, 0)) for order in itertools.permutations(range(1, n)))
    return indicators([[pairs.index(tuple(sorted(step))) for step in steps] for steps in rounds], len(pairs))


def corners(matrix, limits):
    """The vertices of {w ≥ 0, matrix·w ≤ limits}, from every choice of tight constraints."""
    dim = matrix.shape[1]
    rows, rhs = np.r_[matrix, -np.eye(dim)], np.r_[limits, np.zeros(dim)]
    choices = [list(c) for c in itertools.combinations(range(len(rows)), dim)]
    points = [np.linalg.solve(rows[c], rhs[c]) for c in choices if abs(np.linalg.det(rows[c])) > 1e-9]
    return np.array([point for point in points if (rows @ point <= rhs + 1e-9).all()])


def mixed_corners():
    matrix, limits = POLYGON
    slices = [(z, corners(matrix[:, 1:], limits - z * matrix[:, 0])) for z in (0, 1)]
    return np.concatenate([np.c_[np.full(len(rest), z), rest] for z, rest in slices])


def storage_program(periods, capacity, power, efficiency=1.0, initial=0.0, final=0.0):
    """The rows and limits of a store's purchases and sales, which are also non-negative."""
    levels = np.kron([efficiency, -1], np.tri(periods))
    floors = np.r_[np.zeros(periods - 1), final]
    limits = np.r_[np.full(periods, capacity - initial), initial - floors, np.full(2 * periods, power)]
    return np.r_[levels, -levels, np.eye(2 * periods)], limits


def storage_case(periods, *arguments):
    trades = corners(*storage_program(periods, *arguments))
    return Case(lambda: oracles.Storage(*arguments), np.unique(trades[:, :periods] - trades[:, periods:], axis=0))


def positive_part(values):
    return values > 0


def cheapest_of_nonnegative(costs):
    assert costs.min() >= 0
    return torch.nn.functional.one_hot(costs.argmin(1), costs.shape[1])


def program_from(text, name="program.lp", **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(text.encode() if isinstance(text, str) else text)
        return oracles.LinearProgram.from_file(Path(folder, name), **options)


def cvxpy_matching():
    cp = pytest.importorskip("cvxpy")
    w = cp.Variable((3, 3), boolean=True)
    return oracles.Cvxpy(w, [cp.sum(w, axis=0) == 1, cp.sum(w, axis=1) == 1, w[0, 1] == 0], sense="max")


def cvxpy_ball():
    cp = pytest.importorskip("cvxpy")
    w = cp.Variable(3)
    return oracles.Cvxpy(w, [cp.norm_inf(w) <= 1.5])


def pyepo_model(name, *args):
    return getattr(pytest.importorskip("pyepo.model"), name)(*args, backend="ortools")


@dataclass
class Case:
    build: Any
    decisions: np.ndarray
    has_relaxation: bool = True
    nonnegative: bool = False

    def costs(self, count, seed=0, tied=False):
        random, shape = np.random.default_rng(seed), (count, self.decisions.shape[1])
        costs = torch.tensor(random.integers(-1, 3, shape) * 1.0 if tied else random.normal(0.3, 1, shape))
        return costs.abs() if self.nonnegative else costs


MATCHINGS = np.array([np.eye(3)[list(order)].ravel() for order in itertools.permutations(range(3))])
PACKINGS = subsets(6, lambda w: w @ WEIGHTS <= CAPACITY)
CASES = {
    "vertices": Case(lambda: oracles.Vertices(VERTICES), VERTICES),
    "vertices-max": Case(lambda: oracles.Vertices(VERTICES.tolist(), sense="max"), VERTICES),
    "simplex": Case(lambda: oracles.TopK(1, "min"), np.eye(4)),
    "top-2": Case(lambda: oracles.TopK(2), subsets(5, lambda w: w.sum() == 2)),
    "grid": Case(lambda: oracles.GridShortestPath(2, 3), paths(GRID_EDGES, 0, 5)),
    "dag": Case(lambda: oracles.ShortestPath(EDGES, 7, 5), paths(EDGES, 7, 5)),
    "roads": Case(lambda: oracles.ShortestPath(ROADS, 0, 3), simple_paths(ROADS, 0, 3), nonnegative=True),
    "streets": Case(
        lambda: oracles.ShortestPath(STREETS, 0, 3, directed=False),
        simple_paths(STREETS, 0, 3, False),
        nonnegative=True,
    ),
    "terrain": Case(lambda: oracles.TerrainPath(2, 3), terrain_paths(2, 3), nonnegative=True),
    "tree": Case(lambda: oracles.SpanningTree(ROADS), trees(ROADS)),
    "tour": Case(lambda: oracles.TravellingSalesman(6), tours(6)),
    "ranking": Case(
        lambda: oracles.Ranking([0.5, 2, 0, 0.5]), np.array(list(itertools.permutations([0.5, 2, 0, 0.5])))
    ),
    "knapsack": Case(lambda: oracles.Knapsack(WEIGHTS, CAPACITY), PACKINGS),
    "knapsack-real": Case(lambda: oracles.Knapsack(REAL_WEIGHTS, 3.3), subsets(6, lambda w: w @ REAL_WEIGHTS <= 3.3)),
    "knapsack-two": Case(
        lambda: oracles.Knapsack(TWO_WEIGHTS, TWO_CAPACITIES),
        subsets(6, lambda w: all(TWO_WEIGHTS @ w <= TWO_CAPACITIES)),
    ),
    "assignment": Case(lambda: oracles.Assignment(3), MATCHINGS),
    "assignment-wide": Case(lambda: oracles.Assignment(2, "max", columns=3), MATCHINGS[:, :6]),
    "storage": storage_case(3, 1.5, 1.0),
    "storage-lossy": storage_case(3, 0.7, 0.4, 0.85, 0.3, 0.2),
    "newsvendor": Case(lambda: oracles.Newsvendor([8, 9, 10], 3, 2), np.eye(3)),
    "lp": Case(lambda: oracles.LinearProgram(*POLYGON), corners(*POLYGON)),
    "lp-sparse": Case(
        lambda: oracles.LinearProgram(sparse.csr_array(POLYGON[0]), POLYGON[1], sense="max"), corners(*POLYGON)
    ),
    "lp-file": Case(lambda: program_from(BAND), corners(np.array([[1, 2, 1], [-1, -2, -1], [1, 0, 0]]), [3, -1, 2])),
    "cached": Case(lambda: oracles.Cached(oracles.Knapsack(WEIGHTS, CAPACITY)), PACKINGS),
    "mip": Case(lambda: oracles.LinearProgram(*POLYGON, integrality=[1, 0, 0]), mixed_corners()),
    "cvxpy-matching": Case(cvxpy_matching, MATCHINGS[MATCHINGS[:, 1] == 0]),
    "cvxpy-ball": Case(cvxpy_ball, 3 * subsets(3, lambda w: True) - 1.5),
    "pyepo-path": Case(lambda: oracles.PyEPO(pyepo_model("shortestPathModel", (2, 3))), paths(GRID_EDGES, 0, 5), False),
    "pyepo-knapsack": Case(lambda: oracles.PyEPO(pyepo_model("knapsackModel", [WEIGHTS], [CAPACITY])), PACKINGS, False),
    "function": Case(lambda: oracles.Function(positive_part, "max"), subsets(3, lambda w: True), False),
    "function-nonnegative": Case(
        lambda: oracles.Function(cheapest_of_nonnegative, nonnegative=True), np.eye(4), False, True
    ),
}
