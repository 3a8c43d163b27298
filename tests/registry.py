"""Every oracle, on a problem small enough to list its decisions by brute force."""

import itertools
from dataclasses import dataclass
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


def positive_part(values):
    return values > 0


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

    def costs(self, count, seed=0, tied=False):
        random, shape = np.random.default_rng(seed), (count, self.decisions.shape[1])
        return torch.tensor(random.integers(-1, 3, shape) * 1.0 if tied else random.normal(0.3, 1, shape))


MATCHINGS = np.array([np.eye(3)[list(order)].ravel() for order in itertools.permutations(range(3))])
PACKINGS = subsets(6, lambda w: w @ WEIGHTS <= CAPACITY)
CASES = {
    "vertices": Case(lambda: oracles.Vertices(VERTICES), VERTICES),
    "vertices-max": Case(lambda: oracles.Vertices(VERTICES.tolist(), sense="max"), VERTICES),
    "simplex": Case(lambda: oracles.TopK(1, "min"), np.eye(4)),
    "top-2": Case(lambda: oracles.TopK(2), subsets(5, lambda w: w.sum() == 2)),
    "grid": Case(lambda: oracles.GridShortestPath(2, 3), paths(GRID_EDGES, 0, 5)),
    "dag": Case(lambda: oracles.ShortestPath(EDGES, 7, 5), paths(EDGES, 7, 5)),
    "knapsack": Case(lambda: oracles.Knapsack(WEIGHTS, CAPACITY), PACKINGS),
    "knapsack-real": Case(lambda: oracles.Knapsack(REAL_WEIGHTS, 3.3), subsets(6, lambda w: w @ REAL_WEIGHTS <= 3.3)),
    "assignment": Case(lambda: oracles.Assignment(3), MATCHINGS),
    "newsvendor": Case(lambda: oracles.Newsvendor([8, 9, 10], 3, 2), np.eye(3)),
    "lp": Case(lambda: oracles.LinearProgram(*POLYGON), corners(*POLYGON)),
    "lp-sparse": Case(
        lambda: oracles.LinearProgram(sparse.csr_array(POLYGON[0]), POLYGON[1], sense="max"), corners(*POLYGON)
    ),
    "mip": Case(lambda: oracles.LinearProgram(*POLYGON, integrality=[1, 0, 0]), mixed_corners()),
    "cvxpy-matching": Case(cvxpy_matching, MATCHINGS[MATCHINGS[:, 1] == 0]),
    "cvxpy-ball": Case(cvxpy_ball, 3 * subsets(3, lambda w: True) - 1.5),
    "pyepo-path": Case(lambda: oracles.PyEPO(pyepo_model("shortestPathModel", (2, 3))), paths(GRID_EDGES, 0, 5), False),
    "pyepo-knapsack": Case(lambda: oracles.PyEPO(pyepo_model("knapsackModel", [WEIGHTS], [CAPACITY])), PACKINGS, False),
    "function": Case(lambda: oracles.Function(positive_part, "max"), subsets(3, lambda w: True), False),
}
