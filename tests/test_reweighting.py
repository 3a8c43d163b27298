"""`reweight`, against the convex program as SciPy and cvxpy see it."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import softmax, xlogy
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles, reweighting
from torch_dfot.stats import ReliabilityWarning, distances

ORACLE = oracles.TopK(2)
X = 5 + 1.3 * normal(600, 4)
Y = 5 + normal(300, 4, seed=1) + torch.tensor([0.7, 0, 0, 0])
quiet = pytest.mark.filterwarnings("ignore::torch_dfot.stats.ReliabilityWarning")


def program(x, y, oracle, b=None, realism=0.5):
    """The docstring's objective as `2·w·linear − w·quadratic·w`, from whole tables."""
    b = np.full(len(y), 1 / len(y)) if b is None else b / b.sum()
    views = [lambda c: oracle(c), lambda c: c, lambda c: (c * oracle(c)).sum(1, keepdim=True)]
    shares = np.array([1 - realism, realism, 2 * realism * (1 - realism)])
    linear, quadratic = 0, 0
    for view, share in zip(views, shares / shares.sum(), strict=True):
        u, v = view(x), view(y)
        unit = b @ cdist(v, v) @ b
        linear, quadratic = linear + share * cdist(u, v) @ b / unit, quadratic + share * cdist(u, u) / unit
    return linear, quadratic


def duality_gap(weights, linear, quadratic):
    """A bound on how far the objective is above its least value, from its tangent."""
    weights = weights.numpy()
    best_for_tangent = softmax(-2 * (linear - quadratic @ weights) / 0.001)
    return 0.001 * (xlogy(weights, weights) - xlogy(weights, best_for_tangent.clip(min=1e-300))).sum()


def assert_same_weights(first, second):
    assert (first - second).abs().sum() < 0.002


@quiet
@pytest.mark.parametrize("realism", [0, 0.2, 0.5, 1])
def test_the_weights_are_those_of_a_conic_solver(realism):
    cp = pytest.importorskip("cvxpy")
    x, b = X[:60], np.arange(300.0) % 4
    linear, quadratic = program(x, Y, ORACLE, b, realism)
    # On the simplex, the quadratic term may be measured from the first scenario, which makes it convex.
    gram = quadratic[:, :1] + quadratic[:1] - quadratic
    w = cp.Variable(60)
    energy = 2 * w @ (linear - quadratic[0]) + cp.quad_form(w, cp.psd_wrap(gram))
    cp.Problem(cp.Minimize(1000 * energy - cp.sum(cp.entr(w))), [cp.sum(w) == 1]).solve("CLARABEL")
    assert_same_weights(dfot.reweight(x, Y, ORACLE, b, realism=realism), torch.from_numpy(w.value))


@quiet
@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 400), st.sampled_from([0.0, 1.0, 2.0]), st.sampled_from(["min", "max"]))
def test_the_duality_gap_closes_on_ties_and_heavy_tails(seed, count, tail, sense):
    x = (2 * normal(count, 4, seed=seed)).round() * (tail * normal(count, 1, seed=seed + 1)).exp()
    y = (2 * normal(80, 4, seed=seed + 2) + 0.5).round() * (tail * normal(80, 1, seed=seed + 3)).exp()
    oracle = oracles.TopK(2, sense)
    weights = dfot.reweight(x, y, oracle)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert duality_gap(weights, *program(x, y, oracle)) < 1e-6


def test_weights_recover_the_shares_of_a_mixture_on_held_out_rows():
    centres = 8 * torch.eye(4).double()
    x = centres.repeat(400, 1) + normal(1600, 4)
    y, held_out = centres[torch.tensor([0] * 6 + [1] * 3 + [2]).repeat(100)] + normal(2, 1000, 4, seed=1)
    oracle = oracles.TopK(1)
    weights = dfot.reweight(x, y, oracle)
    assert_close(weights.view(400, 4).sum(0), torch.tensor([0.6, 0.3, 0.1, 0]).double(), atol=0.01, rtol=0)
    drawn = x[weights.multinomial(4000, True, generator=torch.Generator().manual_seed(0))]
    assert dfot.stats.cost_mmd(drawn, held_out) < 0.02 * dfot.stats.cost_mmd(x, held_out)


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1e15])
def test_units_and_the_order_of_the_rows_do_not_matter(unit):
    vertices = torch.eye(4).double()
    weights = dfot.reweight(X, Y, oracles.Vertices(vertices))
    assert_same_weights(dfot.reweight(unit * X.flip(0), unit * Y, oracles.Vertices(1e6 * vertices)).flip(0), weights)


def test_a_common_level_does_not_matter():
    assert_same_weights(dfot.reweight(X + 1e9, Y + 1e9, ORACLE), dfot.reweight(X, Y, ORACLE))


def test_weights_of_the_data_are_counts_and_zeros_are_padding():
    counts = torch.arange(300) % 3
    padded = Y.where(counts[:, None] > 0, 1e12)
    expected = dfot.reweight(X, Y.repeat_interleave(counts, 0), ORACLE)
    assert_same_weights(dfot.reweight(X, padded, ORACLE, counts), expected)


def test_a_forbidden_item_is_left_out():
    x, y = (torch.column_stack([rows, torch.full((len(rows),), -1e30)]) for rows in (X, Y))
    assert_same_weights(dfot.reweight(x, y, ORACLE), dfot.reweight(X, Y, ORACLE))


@pytest.mark.parametrize("row", [0, 7])
def test_a_wild_scenario_gets_no_say(row):
    x = X.clone()
    x[row] *= 1e9
    weights = dfot.reweight(x, Y, ORACLE)
    assert_close(weights @ x, Y.mean(0), atol=0.05, rtol=0)


def test_a_log_gives_the_weights_of_the_decisions_alone():
    log = dfot.Decisions(ORACLE(Y))
    weights = dfot.reweight(X, log, ORACLE)
    assert_same_weights(weights, dfot.reweight(X, Y, ORACLE, realism=0))
    assert_close(weights @ ORACLE(X), ORACLE(Y).mean(0), atol=0.002, rtol=0)
    with pytest.raises(ValueError, match=r"realism=0\.5 needs the cost vectors of y"):
        dfot.reweight(X, log, ORACLE, realism=0.5)
    with pytest.raises(ValueError, match="not feasible"):
        dfot.reweight(X, dfot.Decisions(torch.ones(5, 4)), ORACLE)


def test_data_with_one_decision_take_the_scenarios_that_share_it():
    weights = dfot.reweight(X, dfot.Decisions([[1.0, 1, 0, 0]] * 20), ORACLE)
    assert_close(weights @ ORACLE(X), torch.tensor([1.0, 1, 0, 0]).double(), atol=0.001, rtol=0)


def test_the_data_themselves_get_equal_weights():
    assert_close(dfot.reweight(Y, Y, ORACLE), torch.full((300,), 1 / 300).double())
    assert_close(dfot.reweight(torch.ones(4, 4), torch.ones(3, 4), ORACLE), torch.full((4,), 0.25))


def test_arrays_frames_and_narrow_tensors():
    pd = pytest.importorskip("pandas")
    weights = dfot.reweight(X, Y, ORACLE)
    assert torch.equal(dfot.reweight(X.numpy(), Y.numpy(), ORACLE), weights)
    x, y = (pd.DataFrame(rows.numpy(), columns=list("abcd")) for rows in (X, Y))
    assert torch.equal(dfot.reweight(x, y[list("cadb")], ORACLE), weights)
    with torch.autocast("cpu"):
        narrow = dfot.reweight(X.float().requires_grad_(), Y.float(), ORACLE)
    assert (narrow.dtype, narrow.requires_grad) == (torch.float32, False)
    assert_same_weights(narrow, weights)


@pytest.mark.parametrize(("realism", "solved"), [(0.5, 900), (1, 0)])
def test_each_row_is_solved_at_most_once(realism, solved):
    counts = []

    def solver(costs):
        counts.append(len(costs))
        return ORACLE(costs)

    dfot.reweight(X, Y, oracles.Function(solver, "max"), realism=realism)
    assert sum(counts) == solved


def test_streamed_distances_give_the_same_weights(monkeypatch):
    expected = dfot.reweight(X, Y, ORACLE)
    monkeypatch.setattr(distances, "_TILE", 64)
    monkeypatch.setattr(reweighting, "free_memory", lambda device: 0)
    assert_close(dfot.reweight(X, Y, ORACLE), expected)


@pytest.mark.parametrize("room", [0, 1e9])
@pytest.mark.parametrize(("count", "dim"), [(1, 1), (700, 1), (1, 3), (700, 3), (1024, 3)])
def test_a_distance_matrix_multiplies_as_the_whole_table_does(count, dim, room, monkeypatch):
    points, masses = normal(count, dim).round(decimals=1), normal(count, 2, seed=1)
    matrix = distances.DistanceMatrix(points, room)
    assert_close(matrix @ masses, torch.from_numpy(cdist(points, points)) @ masses)
    if room:
        monkeypatch.delattr(distances, "distances")  # A second product computes none.
    assert_close(matrix @ -masses, torch.from_numpy(cdist(points, points)) @ -masses)


SPIKED = Y * torch.where(torch.arange(300) % 100 == 0, 30, 1)[:, None]
NEEDLES = torch.cat([Y, (X + 50).repeat(12, 1)])


@pytest.mark.parametrize(
    ("x", "y", "finding"),
    [
        (100 * X, Y, r"the costs stay at an energy distance of \d+"),
        (X[ORACLE(X)[:, 0] == 0], Y, r"the decisions stay at an energy distance of 0\.\d+, over 0.013"),
        (X, SPIKED, r"the mean optimal objective is 11.\d, not 15"),
        (NEEDLES, Y, r"scenarios: the effective number of scenarios is 300 of 7,500"),
    ],
    ids=["other units", "missing decisions", "missing spikes", "few good scenarios"],
)
def test_a_poor_fit_is_reported_with_its_figures(x, y, finding):
    with pytest.warns(ReliabilityWarning, match=finding) as caught:
        dfot.reweight(x, y, ORACLE)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_unfinished_fit_raises(monkeypatch):
    monkeypatch.setattr(reweighting, "_MOST_STEPS", 2)
    with pytest.raises(dfot.ConvergenceError):
        dfot.reweight(X, Y, ORACLE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[:0]}, "x must"),
        ({"x": X.where(X > 2, torch.nan)}, "x must be finite"),
        ({"x": X[None]}, "x must have shape"),
        ({"x": dfot.Decisions(ORACLE(X))}, "Decisions have no cost vectors"),
        ({"y": Y[:, :3]}, "same"),
        ({"b": -torch.ones(300)}, "b must"),
        ({"realism": 2}, "realism must"),
        ({"oracle": len}, "oracle must"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dfot.reweight(**{"x": X, "y": Y, "oracle": ORACLE} | change)
