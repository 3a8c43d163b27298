"""Anomaly p-values and regret bounds. Leaving each row out in turn checks their levels exactly."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orth
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import KINDS, normal, random_problem
from torch_dfot import oracles, stats

TOP = oracles.TopK(2)
USUAL, NEW = normal(2, 200, 6) + torch.tensor([3.0, 2, 1, 0, 0, 0])


def by_definition(rows, oracle):
    """The p-value of each row among all of them."""
    decisions, regrets = oracle(rows).numpy(), dfot.spo_cost(rows, rows, oracle).mean(0).numpy()
    lengths = np.linalg.norm(rows @ orth((decisions - decisions[0]).T), axis=1)
    scores = regrets / np.where(lengths > 1e-9, lengths, np.inf)
    return (scores >= scores[:, None] * (1 - 1e-6) - 1e-12).mean(1)


@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_p_values_are_those_of_full_conformal_prediction(seed, kind):
    problem = random_problem(seed, kind, m=9)
    rows, oracle = problem.y, problem.oracle
    found = np.array([stats.anomaly_p_values(np.delete(rows, j, 0), rows[[j]], oracle).item() for j in range(9)])
    assert found == pytest.approx(by_definition(rows, oracle))
    assert (np.sort(found) >= np.arange(1, 10) / 9 - 1e-12).all()


def test_each_new_row_is_judged_on_its_own():
    together = stats.anomaly_p_values(USUAL[:8], NEW[:20], TOP)
    assert_close(together, torch.cat([stats.anomaly_p_values(USUAL[:8], row[None], TOP) for row in NEW[:20]]))


def test_only_a_change_for_decisions_is_an_anomaly():
    plain, scales = stats.anomaly_p_values(USUAL, NEW, TOP), (100 * normal(200, 1, seed=5)).exp()
    assert 0.05 < (plain <= 0.1).double().mean() < 0.15
    for same in (scales * NEW, NEW + 1e6):
        assert_close(stats.anomaly_p_values(USUAL, same, TOP), plain)
    assert stats.anomaly_p_values(USUAL, NEW.flip(1), TOP).median() < 0.01
    assert stats.anomaly_p_values(USUAL, [[0.0] * 6, [5.0] * 6], TOP).tolist() == [1, 1]


def test_a_huge_cost_on_an_item_that_is_never_chosen_hides_nothing():
    reference, new = (torch.nn.functional.pad(rows, (0, 1), value=-1e30) for rows in (USUAL, NEW))
    assert_close(stats.anomaly_p_values(reference, new, TOP), stats.anomaly_p_values(USUAL, NEW, TOP))


@pytest.mark.parametrize(("n", "level", "rank"), [(9, 0.9, 9), (19, 0.95, 19), (99, 0.07, 7), (50, 0.8, 41)])
def test_a_bound_covers_the_left_out_pair_at_its_level(n, level, rank):
    x, y, oracle = normal(n + 1, 30), normal(n + 1, 30, seed=1), oracles.TopK(10)
    others = ~torch.eye(n + 1, dtype=torch.bool)
    bounds = [stats.regret_bound(x[kept], y[kept], oracle, level) for kept in others]
    assert sum(bound.contains(*pair).item() for bound, *pair in zip(bounds, x, y, strict=True)) == rank
    assert bounds[-1].radius == dfot.spo_loss(x[:n], y[:n], oracle).sort().values[rank - 1]


def test_a_set_holds_the_outcomes_that_leave_the_decision_good_enough():
    bound = stats.regret_bound(USUAL, NEW, TOP)
    inside = NEW.topk(2).values.sum(1) - NEW @ TOP(USUAL[0]) <= bound.radius + 1e-12
    assert_close(bound.contains(USUAL[0], NEW), inside)
    assert_close(bound.contains(dfot.Decisions(TOP(USUAL[:1])), NEW), inside)
    assert bound.contains(USUAL, 1e6 * USUAL).all()
    assert stats.regret_bound(dfot.Decisions(TOP(USUAL)), NEW, TOP).radius == bound.radius
    assert str(bound).endswith("with a probability of 90% or more, from 200 pairs.")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.regret_bound(USUAL[:18], NEW[:18], TOP, 0.95), "level=0.95 needs at least 19 pairs, got 18"),
        (lambda: stats.regret_bound(USUAL, NEW, TOP, 90), r"level must be a finite number in \(0, 1\)"),
        (lambda: stats.regret_bound(USUAL[:1], NEW, TOP), "an outcome for each forecast"),
        (lambda: stats.regret_bound(USUAL, NEW, TOP).contains(USUAL[:, :3], NEW[:, :3]), "must have 6 items"),
        (lambda: stats.anomaly_p_values(USUAL, NEW[:, :3], TOP), "reference and new must all have the same d"),
        (lambda: stats.anomaly_p_values(USUAL[:0], NEW, TOP), "reference must hold at least one point"),
        (lambda: stats.anomaly_p_values(USUAL, NEW / 0, TOP), "new must be finite"),
        (lambda: stats.anomaly_p_values(USUAL.abs(), NEW, oracles.TerrainPath(2, 3)), "new must be non-negative"),
        (lambda: stats.anomaly_p_values(USUAL, NEW, oracles.Function(TOP, "min")), "not optimal"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
