"""`oracle.constraints`, against the decisions that brute force lists."""

import pickle

import numpy as np
import pytest
import torch

from tests.registry import CASES
from torch_dfot import oracles

cp = pytest.importorskip("cvxpy")

INEXACT = [name for name, case in CASES.items() if not case.has_relaxation]
INEXACT += ["roads", "streets", "terrain", "tree", "tour"]
CONTINUOUS = ["storage", "storage-lossy", "lp", "lp-sparse", "lp-file", "mip", "cvxpy-ball"]


def least(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve("HIGHS" if problem.is_lp() or problem.is_mixed_integer() else "CLARABEL")


@pytest.mark.parametrize("name", [name for name in CASES if name not in INEXACT])
def test_the_set_is_the_oracles(name):
    case = CASES[name]
    w = cp.Variable(case.decisions.shape[1])
    constraints = case.build().constraints(w)
    for costs in case.costs(4).numpy():
        assert least(costs @ w, constraints) == pytest.approx((case.decisions @ costs).min(), abs=1e-6)
    for decision in case.decisions[:8]:
        assert least(cp.norm1(w - decision), constraints) == pytest.approx(0, abs=1e-6)

    # A point between the decisions is feasible only if they need not be whole.
    middle = case.decisions.mean(0)
    nearest = least(cp.norm1(w - middle), constraints)
    if name not in CONTINUOUS:
        assert nearest == pytest.approx(np.abs(case.decisions - middle).sum(1).min(), abs=1e-6)
    elif name == "mip":
        assert w.value[0] == pytest.approx(round(w.value[0]))
        assert nearest > 0.1
    else:
        assert nearest == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", INEXACT)
def test_a_relaxation_is_not_passed_off_as_the_set(name):
    case = CASES[name]
    with pytest.raises(ValueError, match="cannot state its feasible set exactly"):
        oracles.Cached(case.build()).constraints(cp.Variable(case.decisions.shape[1]))


def test_a_subclass_that_solves_another_problem_is_refused():
    class WithoutFirst(oracles.TopK):
        def minimize(self, costs):
            return super().minimize(costs.index_fill(1, torch.tensor([0]), 1e30))

    with pytest.raises(ValueError, match="WithoutFirst oracle cannot state"):
        WithoutFirst(1).constraints(cp.Variable(3))


class OwnMatrix(oracles.Oracle):
    def __init__(self):
        super().__init__()
        self.register_buffer("constraints", torch.eye(2))

    def minimize(self, costs):
        return self.constraints[costs.argmin(1)]


def test_a_subclass_may_still_call_its_own_tensor_constraints():
    oracle = pickle.loads(pickle.dumps(OwnMatrix().cpu()))
    oracle.load_state_dict({"constraints": 2 * torch.eye(2)})
    assert oracle([[3.0, 1.0]]).tolist() == [[0, 2]]


CURVED = {
    "second-order": lambda w: [cp.norm(w - 0.2) <= 1, cp.sum(w) == 1, w[0] >= -0.1],
    "exponential": lambda w: [cp.sum(cp.entr(w)) >= 0.8, cp.sum(w) == 1],
    "power": lambda w: [cp.PowCone3D(w[0], w[1], w[2], 0.3), w[:2] <= 1],
    "powers": lambda w: [cp.PowConeND(w, cp.Constant(0.5), np.array([0.2, 0.3, 0.5])), w <= 2],
    "semidefinite": lambda w: [cp.bmat([[1, w[0], w[1]], [w[0], 2, w[2]], [w[1], w[2], 3]]) >> 0],
}


@pytest.mark.parametrize("name", CURVED)
def test_a_curved_set_is_the_one_that_was_written(name):
    written, w = cp.Variable(3), cp.Variable(3)
    oracle = pickle.loads(pickle.dumps(oracles.Cvxpy(written, CURVED[name](written))))
    for costs in np.random.default_rng(0).normal(size=(3, 3)):
        expected = least(costs @ written, CURVED[name](written))
        assert least(costs @ w, oracle.constraints(w)) == pytest.approx(expected, abs=1e-5)


def test_a_matrix_is_flattened_row_by_row():
    w = cp.Variable((2, 3))
    costs = np.array([[5.0, 1, 9], [7, 2, 3]])
    least(cp.sum(cp.multiply(costs, w)), oracles.Assignment(2, columns=3).constraints(w))
    np.testing.assert_allclose(w.value, [[0, 1, 0], [0, 0, 1]], atol=1e-9)


def test_a_semi_continuous_variable_skips_its_gap():
    w = cp.Variable(2)
    constraints = oracles.LinearProgram(bounds=(3, 5), integrality=[2, 0]).constraints(w)
    assert least(cp.norm1(w - 1), constraints) == pytest.approx(1 + 2)


@pytest.mark.parametrize(
    ("weights", "capacity", "most"),
    [([3e-9, 2e-9, 2e-9], 4e-9, 2), (torch.tensor([10000.1, 20000.2, 9e4]), torch.tensor(30000.3), 2)],
    ids=["tiny units", "float32"],
)
def test_a_knapsack_holds_what_the_oracle_packs(weights, capacity, most):
    w = cp.Variable(3)
    oracle = oracles.Knapsack(weights, capacity)
    assert -least(-cp.sum(w), oracle.constraints(w)) == pytest.approx(most) == oracle([1.0, 1, 1]).sum()


def test_a_changed_oracle_states_its_present_set():
    w = cp.Variable(2)
    oracle = oracles.Storage(2, 1)
    oracle.constraints(w)
    oracle.power.fill_(0.25)
    assert least(-cp.sum(w), oracle.constraints(w)) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("variable", "message"), [(np.zeros(9), "real cvxpy Variable"), (cp.Variable(4), r"variable must have shape")]
)
def test_a_wrong_variable_is_named(variable, message):
    with pytest.raises(ValueError, match=message):
        oracles.Assignment(3).constraints(variable)
