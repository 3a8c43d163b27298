import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

import torch_dfot as dfot
from tests.registry import program_from
from torch_dfot import oracles
from torch_dfot.oracles import external


@pytest.fixture
def cp():
    return pytest.importorskip("cvxpy")


@given(seed=st.integers(0, 2**32), integer=st.booleans())
def test_random_programs_match_scipy(seed, integer):
    random = np.random.default_rng(seed)
    inside, upper, equal = random.integers(-1, 2, 6), random.normal(size=(5, 6)), random.integers(-2, 3, (1, 6))
    program = {
        "A_ub": upper,
        "b_ub": upper @ inside + random.integers(0, 2, 5),
        "A_eq": equal,
        "b_eq": equal @ inside,
        "bounds": (-2, 3),
        "integrality": random.integers(0, 2, 6) * integer,
    }
    costs = random.normal(size=(3, 6))
    for cost, decision in zip(costs, oracles.LinearProgram(**program)(costs).numpy(), strict=True):
        assert cost @ decision == pytest.approx(linprog(cost, **program, options={"mip_rel_gap": 0}).fun, abs=1e-5)
        assert (upper @ decision <= program["b_ub"] + 1e-9).all()


@pytest.mark.parametrize("padding", [0, 600])
def test_a_degenerate_vertex_is_one_decision(padding):
    random = np.random.default_rng(0)
    apex, normals = random.uniform(size=4), random.uniform(0.1, 1, (30, 4))
    matrix = sparse.block_diag([normals, sparse.eye_array(padding)]) if padding else normals
    oracle = oracles.LinearProgram(matrix, np.r_[normals @ apex, np.ones(padding)], bounds=(None, None), sense="max")
    decisions = oracle(np.c_[random.uniform(size=(50, 30)) ** 8 @ normals, np.ones((50, padding))])
    assert len(decisions.unique(dim=0)) == 1
    np.testing.assert_allclose(decisions[0, :4], apex, rtol=1e-12)


@pytest.mark.parametrize("gap", [1e-5, 1e-8])
def test_close_vertices_stay_apart(gap):
    oracle = oracles.LinearProgram([[1, 1]], [2 - gap], bounds=(0, 1), sense="max")
    decisions = oracle(np.array([[2.0, 1.0], [1.0, 2.0]]))
    np.testing.assert_allclose(decisions, [[1, 1 - gap], [1 - gap, 1]], rtol=0, atol=1e-15)


def test_tiny_constraints_still_bind():
    assert oracles.LinearProgram([[1e-12, 1e-12]], [1e-12], sense="max")([2.0, 1.0]).tolist() == [1, 0]


def test_a_huge_cost_that_is_worth_paying_is_not_clipped():
    oracle = oracles.LinearProgram(A_eq=[[1, 1, 0]], b_eq=[1], bounds=(0, 1))
    assert oracle(np.array([[2e20, 1e20, 1e9]])).tolist() == [[0, 1, 0]]


def test_a_box_takes_any_dimension():
    box = oracles.LinearProgram(bounds=(-1, 2))
    assert box([1.0, -1.0]).tolist() == [-1, 2]
    assert box([1.0, -1.0, 3.0]).tolist() == [-1, 2, -1]


def test_torch_sparse_constraints():
    oracle = oracles.LinearProgram(A_eq=torch.ones(1, 3).to_sparse(), b_eq=[1])
    assert oracle([3.0, 1.0, 2.0]).tolist() == [0, 1, 0]


def test_duplicates_are_solved_once_and_progress_shows(monkeypatch, capsys):
    oracle, solved = oracles.LinearProgram(bounds=(0, 1)), []
    solve = oracle.solve_scaled
    monkeypatch.setattr(oracle, "solve_scaled", lambda costs: solved.extend(costs) or solve(costs))
    monkeypatch.setattr(external, "_SECONDS_BEFORE_PROGRESS", 0)
    oracle(torch.tensor([[1.0, -1.0], [-1.0, 1.0]]).repeat(50, 1))
    assert len(solved) == 2
    assert "LinearProgram" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ({"A_ub": [[1, 1]], "b_ub": [-1]}, "is infeasible"),
        ({"A_eq": [[2, 2]], "b_eq": [1], "integrality": 1}, "is infeasible"),
        ({"bounds": (1, 0)}, "bounds make the program infeasible"),
        ({"A_ub": [[1, -1]], "b_ub": [1]}, "is unbounded"),
        ({"A_ub": [[1, -1]], "b_ub": [1], "integrality": 1}, "is unbounded"),
        ({"A_ub": [[1, 1]]}, "A_ub and b_ub must be given together"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "A_ub must be a matrix with one row"),
        ({"A_eq": [[1, np.nan]], "b_eq": [1]}, "A_eq must be finite"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "bounds": [(0, 1)] * 3}, "number of variables"),
        ({"bounds": "wide"}, "bounds must be"),
        ({"integrality": [4, 0]}, "integrality must be 0, 1, 2 or 3"),
    ],
)
def test_bad_programs_are_named(program, message):
    with pytest.raises(ValueError, match=message):
        oracles.LinearProgram(**program)([[-1.0, -1.0]])


def test_cvxpy_flattens_row_by_row(cp):
    w = cp.Variable((2, 3), nonneg=True)
    oracle = oracles.Cvxpy(w, [w <= np.arange(6).reshape(2, 3)], sense="max")
    assert oracle(torch.ones(6)).tolist() == [0, 1, 2, 3, 4, 5]


def test_cvxpy_symmetric_bounded_and_helper_variables(cp):
    w, switch = cp.Variable((2, 2), symmetric=True), cp.Variable(boolean=True)
    level = cp.Variable(bounds=[0, 2])
    oracle = oracles.Cvxpy(w, [w >= 0, w <= level, w[0, 0] <= 5 * switch, w[1, 1] <= 1 - switch], "max")
    assert oracle([[1.0, 3.0, -1.0, 1.0], [1.0, -3.0, 1.0, 5.0]]).tolist() == [[2, 2, 2, 0], [0, 0, 0, 1]]


def test_cvxpy_refuses_what_is_not_convex(cp):
    w = cp.Variable(2)
    for constraint in (cp.norm2(w) == 1, cp.norm1(w) >= 1):
        with pytest.raises(ValueError, match="must describe a convex set by cvxpy's DCP rules, and constraint 1 does"):
            oracles.Cvxpy(w, [w <= 1, constraint])
    with pytest.raises(ValueError, match="has no value"):
        oracles.Cvxpy(w, [w <= cp.Parameter()])


@pytest.mark.parametrize(
    ("module", "build", "extra"),
    [("cvxpy", lambda: oracles.Cvxpy(None, []), "cvx"), ("pyepo.model.opt", lambda: oracles.PyEPO(None), "pyepo")],
)
def test_a_missing_extra_gives_the_install_command(monkeypatch, module, build, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        build()


@pytest.mark.parametrize("stated_in", ["matrices", "file", "cvxpy"])
def test_a_covering_problem_names_nonnegative_and_trains_with_it(stated_in, cp):
    w = cp.Variable(2, nonneg=True)
    build = {
        "matrices": lambda **options: oracles.LinearProgram([[-2, -1], [-1, -3]], [-4, -6], **options),
        "file": lambda **options: program_from("min\n a + b\nst\n 2a + b >= 4\n a + 3b >= 6\nend", **options),
        "cvxpy": lambda **options: oracles.Cvxpy(w, [2 * w[0] + w[1] >= 4, w[0] + 3 * w[1] >= 6], **options),
    }[stated_in]
    x, y = torch.tensor([[-0.1, 1.0]], requires_grad=True), [[1.0, 2.0]]
    with pytest.raises(ValueError, match=r"unbounded.*nonnegative=True"):
        dfot.DFLoss(build())(x, y)
    loss, optimizer = dfot.DFLoss(build(nonnegative=True)), torch.optim.Adam([x], 0.05)
    assert loss(x, y).item() == pytest.approx(6 - 4.4)
    for _ in range(20):
        optimizer.zero_grad()
        loss(x, y).backward()
        optimizer.step()
    assert loss(x, y) == 0
