import pickle

import numpy as np
import pytest
import torch
from scipy.stats import fisher_exact
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles, stats
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.stats.permutations import Permutations
from torch_dfot.tables import Table

SIMPLEX = oracles.TopK(1, "min")
TOP, FIRST = oracles.TopK(1), torch.eye(8)[0]


@pytest.mark.parametrize("scale", [1, 50])
def test_the_drift_test_keeps_its_level(scale):
    p = [
        stats.drift_test(
            normal(90, 4, seed=2 * s), scale * normal(60, 4, seed=2 * s + 1), SIMPLEX, permutations=199
        ).p_value
        for s in range(300)
    ]
    assert 0.12 < np.mean(np.array(p) <= 0.2) < 0.27


def test_the_drift_test_names_what_moved():
    x, y = normal(2, 2000, 3)
    y = y + torch.tensor([0.5, 0.0, -0.5])
    test = stats.drift_test(x, y, oracles.TopK(1))
    assert test.p_value <= 0.002
    assert (test.gained.tolist(), test.lost[-1].tolist()) == ([[1, 0, 0]], [0, 0, 1])
    assert_close(test.change, test.decisions @ (y.argmax(1).bincount() - x.argmax(1).bincount()).double() / 2000)
    assert test.distance == dfot.solve(x, y, oracles.TopK(1)).value
    assert stats.drift_test(x, x, oracles.TopK(1)).p_value == 1


def p_values(change, oracle=TOP, sizes=(100, 100), d=8, logged=False, trials=300):
    """Without the distances, which take most of the time."""
    found = []
    for seed in range(trials):
        x, y = normal(sizes[0], d, seed=2 * seed), change(normal(sizes[1], d, seed=2 * seed + 1))
        measures = checked_measures(oracle, dfot.Decisions(oracle(x)) if logged else x, y)
        found.append(Permutations(*measures, oracle, 1, 99, seed).p_value())
    return np.array(found)


@pytest.mark.parametrize("sizes", [(100, 100), (200, 50)])
@pytest.mark.parametrize(
    "change",
    [lambda y: (2 * y).exp(), lambda y: y + 2 * TOP(y) * FIRST, lambda y: y - 3 * (1 - TOP(y)) * FIRST],
    ids=["monotone", "wider margin", "worse loser"],
)
def test_costs_that_move_without_their_decisions_raise_no_more_alarms(change, sizes):
    assert 0.04 < np.mean(p_values(change, sizes=sizes) <= 0.1) < 0.15


def test_the_costs_help_to_find_a_change_of_spread():
    guided, plain = (np.mean(p_values(lambda y: y * (1 + FIRST), logged=own) <= 0.05) for own in (False, True))
    assert guided > max(0.55, plain + 0.1)


def test_items_that_move_together_are_found_though_none_is_chosen_more():
    def change(y):
        return y + y[:, :1].roll(1) * (torch.arange(12) % 2 - 0.5) * 1.5

    assert np.mean(p_values(change, oracles.TopK(6), d=12, trials=40) <= 0.05) > 0.9


@pytest.mark.parametrize("block", [1, 2])
def test_with_two_decisions_the_p_value_is_fishers(block):
    x, y = (torch.eye(2)[[0] * first + [1] * (12 - first)].repeat_interleave(block, 0) for first in (3, 8))
    found = stats.drift_test(dfot.Decisions(x), y, TOP, block=block, permutations=20_000).p_value
    assert found == pytest.approx(fisher_exact([[3, 9], [8, 4]]).pvalue, abs=0.007)


def test_a_test_prints_a_summary_with_its_floor_and_still_unpacks():
    x, y = (Table(own.numpy(), ("a", "b", "c")) for own in normal(2, 500, 3) + torch.tensor([[[0, 0, 0]], [[1, 0, 0]]]))
    test = pickle.loads(pickle.dumps(stats.drift_test(x, y, TOP)))
    _, distance, _, _, _, _ = test
    assert str(test).splitlines()[:3] == [
        "Decisions have changed (p = 0.001).",
        f"The distance is {distance:.3g}, where sampling noise alone gives {test.floor:.3g}.",
        "More often: {a}",
    ]
    assert "noise" not in str(stats.DriftTest(*test))
