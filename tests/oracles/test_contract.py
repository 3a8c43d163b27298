"""What every oracle promises: as it is built, and after each of torch's tools has had it."""

import copy
import functools
import io
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, milp
from torch.testing import assert_close

from tests.registry import CASES
from tests.treatments import TREATMENTS


@pytest.fixture(params=CASES, scope="module")
def name(request):
    return request.param


@pytest.fixture
def case(name):
    return CASES[name]


@pytest.fixture(params=["new", *TREATMENTS])
def oracle(request, name):
    return CASES[name].build() if request.param == "new" else treated(name, request.param)


@functools.cache
def treated(name, tool):
    return TREATMENTS[tool](CASES[name].build())


def objective_sign(oracle):
    return 1 if oracle.sense == "min" else -1


@pytest.mark.parametrize("tied", [False, True])
def test_returns_an_optimal_vertex(case, oracle, tied):
    costs = torch.cat([case.costs(30, tied=tied), 0 * case.costs(1)])
    decisions, listed = oracle(costs), torch.tensor(case.decisions)
    signed = objective_sign(oracle) * costs
    assert_close((signed * decisions).sum(1), (signed @ listed.T).amin(1), rtol=0, atol=1e-9)
    assert (decisions[:, None] - listed).abs().amax(2).amin(1).max() < 1e-9


def test_says_whether_it_needs_non_negative_costs(case, oracle):
    assert oracle.nonnegative == case.nonnegative
    if case.nonnegative:
        signed, listed = case.costs(30) - 0.7, torch.tensor(case.decisions)
        decisions, clipped = oracle(signed), signed.clamp(min=0)
        assert torch.equal(decisions, oracle(clipped))
        assert_close((clipped * decisions).sum(1), (clipped @ listed.T).amin(1))
        assert (decisions[:, None] == listed).all(2).any(1).all()


def test_ties_ignore_order_and_history(case, oracle):
    costs = case.costs(24, tied=True)
    first = oracle(costs)
    oracle(case.costs(5, seed=1))
    assert torch.equal(oracle(costs.flip(0)).flip(0), first)
    assert torch.equal(torch.stack([case.build()(cost) for cost in costs[:4]]), first[:4])


@pytest.mark.parametrize(("tied", "factor"), [(True, 2.0**-40), (True, 4.0), (False, 1e-12), (False, 1e12)])
def test_positive_scaling_changes_nothing(case, oracle, tied, factor):
    costs = case.costs(12, tied=tied)
    assert torch.equal(oracle(factor * costs), oracle(costs))


def test_one_vertex_has_one_set_of_digits(case, oracle):
    distinct = oracle(case.costs(40)).unique(dim=0)
    assert len(distinct) == len(distinct.round(decimals=7).unique(dim=0))


@pytest.mark.parametrize("name", [name for name in CASES if np.isclose(CASES[name].decisions[:, 1].min(), 0)])
def test_a_forbidden_choice_does_not_drown_the_rest(case, oracle):
    allowed = torch.tensor(case.decisions[np.isclose(case.decisions[:, 1], 0)])
    signed = case.costs(10)
    marked = signed.clone()
    marked[:, 1] = 1e30
    decisions = oracle(objective_sign(oracle) * marked)
    assert decisions[:, 1].eq(0).all()
    assert_close((signed * decisions).sum(1), (signed @ allowed.T).amin(1), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        (torch.float64, torch.float64),
        (torch.float32, torch.float32),
        (torch.bfloat16, torch.float32),
        (torch.int64, torch.float32),
    ],
)
def test_keeps_dtype_and_leading_dimensions(case, oracle, given, returned):
    costs = case.costs(6, tied=True)
    decisions = oracle(costs.to(given).view(2, 3, -1))
    assert decisions.dtype == returned
    assert torch.equal(decisions, oracle(costs).to(returned).view(2, 3, -1))
    assert oracle(costs[:0]).shape == costs[:0].shape


def test_leaves_its_input_alone_and_cuts_the_graph(case, oracle):
    costs = case.costs(4).requires_grad_()
    assert not oracle(costs).requires_grad
    assert torch.equal(costs, case.costs(4))


def test_survives_copies_casts_and_state_dicts(case, oracle):
    costs = case.costs(8, tied=True)
    expected, file, fresh = oracle(costs), io.BytesIO(), case.build()
    torch.save(oracle.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (copy.deepcopy(oracle), pickle.loads(pickle.dumps(oracle)), fresh, case.build().half()):
        assert torch.equal(twin(costs), expected)


def test_refuses_bad_costs(case, oracle):
    costs = case.costs(2)
    costs[1, 0] = np.nan
    with pytest.raises(ValueError, match=r"costs must be finite, got nan at index \(1, 0\)"):
        oracle(costs)
    with pytest.raises(ValueError, match="costs must have"):
        oracle(torch.ones(2, (oracle.dim or -1) + 1))


def test_relaxation_holds_every_decision(case, oracle):
    dim = case.decisions.shape[1]
    if not case.has_relaxation:
        with pytest.raises(ValueError, match="cannot state its linear relaxation"):
            oracle.relaxation(dim)
        return
    polytope = oracle.relaxation(dim)
    rows = LinearConstraint(polytope.matrix, polytope.row_lower, polytope.row_upper)
    for cost in case.costs(5).numpy():
        padded = np.r_[cost, np.zeros(len(polytope.lower) - dim)]
        relaxed = milp(padded, constraints=rows, bounds=Bounds(polytope.lower, polytope.upper))
        assert relaxed.status == 0
        assert relaxed.fun <= (case.decisions @ cost).min() + 1e-9
