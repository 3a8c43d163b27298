import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.stats import wasserstein_distance

from tests.reference import KINDS, normal, random_problem
from torch_dfot import Decisions, oracles
from torch_dfot.stats import objective_error

TOP_TWO = oracles.TopK(2)


@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_it_is_scipys_distance_between_the_optima_found_by_brute_force(seed, kind):
    problem = random_problem(seed, kind)
    x, y, oracle, a, b = problem.arguments
    best = np.max if oracle.sense == "max" else np.min
    of_x, of_y = (best(points @ problem.vertices.T, 1) for points in (x, y))
    assume(np.average(np.abs(of_y), weights=b) > 0)  # Otherwise the score is refused, which another test shows.
    expected = wasserstein_distance(of_x, of_y, a, b) / np.average(np.abs(of_y), weights=b)
    assert objective_error(x, y, oracle, a, b).item() == pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_scenarios_worth_three_times_too_much_score_two_in_any_units(unit):
    y = unit * normal(50, 4).exp().float()
    score = objective_error((3 * y).requires_grad_(), y, TOP_TWO)
    assert (score.shape, score.dtype, score.requires_grad) == ((), torch.float32, False)
    assert score.item() == pytest.approx(2)


def test_it_sees_a_thin_tail_behind_the_right_mean():
    y = torch.tensor([[1.0, 0.0]] * 9 + [[11.0, 0.0]])
    assert objective_error([[2.0, 0.0]], y, oracles.TopK(1)).item() == pytest.approx(0.9)


def test_markers_and_padding_change_nothing():
    x, y = normal(2, 30, 4)
    expected = objective_error(x, y, TOP_TWO).item()
    marked = (torch.nn.functional.pad(points, (1, 0), value=-1e30) for points in (x, y))
    assert objective_error(*marked, TOP_TWO).item() == pytest.approx(expected)
    padded = torch.cat([x, torch.full((1, 4), 1e30)])
    assert objective_error(padded, y, TOP_TWO, torch.arange(31) < 30).item() == pytest.approx(expected)


def test_a_clipped_cost_counts_as_zero():
    oracle, x, y = oracles.TerrainPath(2, 2), normal(9, 4), normal(9, 4, seed=1).exp()
    assert objective_error(x, y, oracle) == objective_error(x.clamp(min=0), y, oracle)


def test_a_million_points_need_no_table():
    x, y = normal(2, 1_000_000, 3)
    assert 0 < objective_error(x, y, TOP_TWO) < 0.005


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (normal(5, 3), torch.zeros(4, 3), "that is 0 in every row"),
        (Decisions([[1.0, 1.0, 0.0]]), normal(5, 3), "objective_error needs the cost vectors of x"),
        (normal(2, 5, 3), normal(2, 5, 3), r"x must have shape \(points, d\)"),
    ],
)
def test_bad_input_is_named(x, y, message):
    with pytest.raises(ValueError, match=message):
        objective_error(x, y, TOP_TWO)
