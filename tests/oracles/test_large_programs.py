"""Large sparse programs are proven without running through every method."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from experiments.benchmarks.large_programs import production_plan
from torch_dfot import oracles
from torch_dfot.oracles.programs import linear
from torch_dfot.oracles.programs.highs import Highs

PLAN = production_plan(6, 30)
OBJECTIVE = PLAN.pop("objective")
COSTS = OBJECTIVE * np.random.default_rng(0).uniform(0.8, 1.2, (12, len(OBJECTIVE)))


@pytest.mark.parametrize(
    ("objective", "rows_for_presolve"),
    [(OBJECTIVE, np.inf), (-OBJECTIVE, np.inf), (None, np.inf), (None, 1)],
    ids=["from-objective", "unbounded-objective", "generic", "presolved"],
)
def test_each_start_gives_the_optimum_in_about_one_solve(objective, rows_for_presolve, monkeypatch):
    monkeypatch.setattr(linear, "_ROWS_FOR_PRESOLVE", rows_for_presolve)
    oracle = oracles.LinearProgram(**PLAN, objective=objective)
    oracle(OBJECTIVE)
    solves = []
    propose = Highs.propose
    monkeypatch.setattr(
        Highs, "propose", lambda self, costs, *rest: solves.append(len(costs)) or propose(self, costs, *rest)
    )
    decisions = oracle(COSTS)
    assert sum(solves) <= 1.25 * len(COSTS)
    np.testing.assert_allclose((decisions.numpy() * COSTS).sum(1), [linprog(cost, **PLAN).fun for cost in COSTS], 1e-8)
    assert torch.equal(oracle(COSTS[::-1]).flip(0), decisions)


def test_ties_do_not_depend_on_the_first_cost_that_a_thread_solves():
    used = oracles.LinearProgram(**PLAN)
    decisions = used(COSTS)
    assert torch.equal(decisions, torch.stack([oracles.LinearProgram(**PLAN)(cost) for cost in COSTS]))


def test_an_unbounded_cost_is_confirmed_by_a_ray():
    with pytest.raises(ValueError, match="unbounded"):
        oracles.LinearProgram(**PLAN)(-OBJECTIVE)
