"""Answers from other libraries, on the full n×m problem, and the random problems to ask them about."""

from dataclasses import dataclass

import numpy as np
import ot
import torch
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist, pdist

from torch_dfot import oracles, solve

MODES = ["optimistic", "robust", "independent"]
# Every solver: exact, entropic and the product plan.
SOLVERS = [("optimistic", 0.0), ("robust", 0.0), ("independent", 0.0), ("optimistic", 0.3), ("robust", 0.3)]
KINDS = ["plain", "weighted", "tied", "duplicated", "sorted", "heavy-tailed", "zero-weights"]


@dataclass
class Problem:
    x: np.ndarray
    y: np.ndarray
    vertices: np.ndarray
    sense: str
    a: np.ndarray | None
    b: np.ndarray | None

    @property
    def oracle(self):
        return oracles.Vertices(self.vertices, self.sense)

    @property
    def arguments(self):
        return self.x, self.y, self.oracle, self.a, self.b

    @property
    def masses(self):
        given = [np.ones(len(p)) if w is None else w for p, w in ((self.x, self.a), (self.y, self.b))]
        return [w / w.sum() for w in given]

    @property
    def cost(self):
        sign = 1 if self.sense == "min" else -1
        scores = sign * self.y @ self.vertices.T
        return (scores - scores.min(1, keepdims=True)).T[(sign * self.x @ self.vertices.T).argmin(1)]

    def solve(self, mode="optimistic", eps=0.0, **options):
        return solve(*self.arguments, mode, eps, **options)

    def reference(self, mode, eps=0.0):
        (a, b), cost, sign = self.masses, self.cost, -1 if mode == "robust" else 1
        if mode == "independent":
            return a @ cost @ b
        return sign * (pot_entropic(a, b, sign * cost, eps)[0] if eps else highs(a, b, sign * cost))


def random_problem(seed, kind="weighted", n=None, m=None, k=None, d=None):
    random = np.random.default_rng(seed)
    n, m, k, d = (given or random.integers(1, top) for given, top in ((n, 14), (m, 14), (k, 8), (d, 5)))
    if kind == "tied":
        x, y, vertices = (random.integers(-1, 2, (count, d)) * 1.0 for count in (n, m, k))
    else:
        x, y, vertices = (random.normal(size=(count, d)) for count in (n, m, k))
        x += 0.3
    if kind == "duplicated":
        y = y[random.integers(0, min(m, 10), m)]
    if kind == "sorted":
        x, y = (points[np.argsort((points @ vertices.T).argmin(1))] for points in (x, y))

    def weights(count):
        if kind == "zero-weights":
            return np.r_[1.0, random.integers(0, 3, count - 1)]
        sigma = {"weighted": 1, "heavy-tailed": 4}.get(kind)
        return sigma and random.lognormal(0, sigma, count)

    return Problem(x, y, vertices, ["min", "max"][random.integers(2)], weights(n), weights(m))


def highs(a, b, cost):
    n, m = cost.shape
    sums = sparse.vstack([sparse.kron(sparse.eye(n), np.ones((1, m))), sparse.kron(np.ones((1, n)), sparse.eye(m))])
    # Masses are scaled up, because HiGHS's tolerances are absolute.
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-10, "presolve": False}
    solution = linprog(cost.ravel(), A_eq=sums.tocsr()[:-1], b_eq=1e3 * np.r_[a, b][:-1], options=options)
    assert solution.status == 0, solution.message
    return solution.fun / 1e3


def pot_exact(a, b, cost):
    rows, label = np.unique(cost, axis=0, return_inverse=True)
    plan, log = ot.emd(np.bincount(label.ravel(), a), b, (rows - rows.min()) / (np.ptp(rows) or 1), 10**8, log=True)
    assert log["result_code"] == 1
    return (plan * rows).sum()


def pot_entropic(a, b, cost, eps):
    """The value and the plan."""
    used, plan = np.ix_(a > 0, b > 0), np.zeros_like(cost)
    plan[used] = ot.sinkhorn(a[a > 0], b[b > 0], cost[used], eps, "sinkhorn_log", 200_000, 1e-11, warn=False)
    assert np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum() < 1e-5
    positive = plan > 0
    return (plan * cost).sum() + eps * plan[positive] @ np.log(plan[positive] / np.outer(a, b)[positive]), plan


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


class Counted(oracles.Function):
    """Counts the cost vectors that an oracle is asked about."""

    def __init__(self, oracle):
        super().__init__(oracle, oracle.sense, nonnegative=oracle.nonnegative)
        self.count = 0

    def minimize(self, costs):
        self.count += len(costs)
        return super().minimize(costs)


def energy_scores(draws, outcomes):
    """Each case's unbiased energy score, by SciPy."""
    cases = zip(draws.detach().numpy(), outcomes.detach().numpy(), strict=True)
    return torch.tensor([cdist(own, outcome[None]).mean() - pdist(own).mean() / 2 for own, outcome in cases])
