"""Programs as people write them: in millions, with cents, with big M, in float32."""

import itertools
import threading

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, linprog

from tests.programs import check_battery, check_program
from torch_dfot import ConvergenceError, oracles
from torch_dfot.oracles import LinearProgram
from torch_dfot.oracles.programs import branches, highs

SEEDS_THAT_FOUND_A_FAULT = [
    *(217, 787),  # Bounds of 1e20 set the units.
    *(606, 720),  # Shrinking a redundant row magnified its rounding.
    *(670, 820, 1672),  # HiGHS crashed on coefficients 1e16 apart.
]
SUMS = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]


def decide(oracle, costs):
    return oracle(np.array(costs, float)).tolist()


def lot_sizing(demand, big_m):
    periods = len(demand)
    one, zero = np.eye(periods), np.zeros((periods, periods))
    return {
        "A_ub": np.c_[-big_m * one, one, zero],
        "b_ub": np.zeros(periods),
        "A_eq": np.c_[zero, one, np.eye(periods, k=-1) - one],
        "b_eq": demand,
        "bounds": [(0, 1)] * periods + [(0, None)] * 2 * periods,
        "integrality": [1] * periods + [0] * 2 * periods,
    }


@pytest.mark.parametrize("seed", [*range(48), *SEEDS_THAT_FOUND_A_FAULT])
def test_a_seeded_program_agrees_with_its_reference(seed):
    assert check_program(seed) in ("SciPy", "enumeration", "infeasible", "unbounded")


def test_a_thousand_battery_days():
    assert check_battery(0) == "1,000 days"


@pytest.mark.parametrize("budget", [1e-9, 2**20, 1e6 + 0.01, 1e10, 1e15])
def test_a_budget_of_any_size_binds(budget):
    assert decide(LinearProgram([[1, 1]], [budget], sense="max"), [1, 2]) == [0, budget]


def test_supplies_with_cents_balance():
    oracle = LinearProgram(A_eq=SUMS, b_eq=[1200000.1, 2300000.2, 1500000.1, 2000000.2])
    assert decide(oracle, [1, 2, 3, 1]) == pytest.approx([1200000.1, 0, 300000, 2000000.2], rel=1e-14, abs=0)


def test_a_cent_is_seen_beside_billions():
    oracle = LinearProgram(A_eq=SUMS, b_eq=[5e9 + 0.01, 4e9, 5e9, 4e9 + 0.01])
    assert decide(oracle, [1, 2, 3, 1]) == pytest.approx([5e9, 0.01, 0, 4e9], rel=0, abs=1e-5)
    with pytest.raises(ValueError, match="is infeasible"):
        LinearProgram(A_eq=SUMS, b_eq=[5e9 + 0.01, 4e9, 5e9, 4e9])([1, 2, 3, 1])


def test_lot_sizing_in_millions():
    costs = [11e6, 13e6, 10e6, 1, 1.7, 1, 0.1, 0.3, 0.5]
    oracle = LinearProgram(**lot_sizing([7421769.1, 3396407.2, 14478686.5], 25296863))
    assert np.dot(decide(oracle, costs), costs) == pytest.approx(42_427_978.12, abs=0.01)


@pytest.mark.parametrize("big_m", [1e7, 1e10, 1e15])
def test_a_big_m_changes_no_plan(big_m):
    random = np.random.default_rng(0)
    demand, costs = random.uniform(1, 9, 12).round(2), random.uniform(1, 2, 36) * np.repeat([8, 1, 0.3], 12)
    expected = linprog(costs, **lot_sizing(demand, demand.sum()), options={"mip_rel_gap": 0}).x
    assert decide(LinearProgram(**lot_sizing(demand, big_m)), costs) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("big_m", [1e3, 1e10])
def test_jobs_that_a_big_m_keeps_apart_follow_smiths_rule(big_m):
    lengths, weights, pairs = np.array([3, 1, 4, 2]), [1, 2, 5, 3.1], list(itertools.combinations(range(4), 2))
    rows, limits = np.zeros((12, 10)), []
    for k, (i, j) in enumerate(pairs):
        rows[2 * k : 2 * k + 2, [i, j, 4 + k]] = [[1, -1, big_m], [-1, 1, -big_m]]
        limits += [big_m - lengths[i], -lengths[j]]
    oracle = LinearProgram(rows, limits, bounds=[(0, None)] * 4 + [(0, 1)] * 6, integrality=[0] * 4 + [1] * 6)
    assert decide(oracle, weights + [0] * 6)[:4] == [7, 0, 3, 1]


def test_a_battery_day_that_stalls_the_primal_simplex():
    totals = np.tril(np.ones((24, 24)))
    program = {"A_ub": np.r_[totals, -totals], "b_ub": np.repeat([2.0, 0], 24), "bounds": (-0.5, 0.5)}
    prices = [4.25, 3.3, 1.27, 0.97, -1.41, -0.91, -2.17, -2.66, -2.83, -1.89, -0.59, 0.95]
    prices += [1.94, 1.85, 2.33, 1.36, 1.83, 1.91, 1.88, 1.64, 1.6, 2.38, 2.52, 1.91]
    assert np.dot(decide(LinearProgram(**program), prices), prices) == pytest.approx(linprog(prices, **program).fun)


@pytest.mark.parametrize(
    ("row", "limit", "options", "costs", "expected"),
    [
        ([1, -1e10], 0, {"bounds": (0, 1), "integrality": [1, 1]}, [-1, 5], [0, 0]),
        ([1, -1e10], 0, {"bounds": (0, 1), "integrality": [0, 1]}, [-1, 0.5], [1, 1]),
        ([1, -1e10], 0, {"bounds": [(0, None), (0, 1)], "integrality": [0, 1]}, [-1, 0.5], [1e10, 1]),
        ([1, 1e13], 1, {"bounds": [(0, 100), (0, 1)]}, [-1, 1], [1, 0]),
        ([1, -1], 0.5, {"bounds": (0, 1e9), "integrality": 1}, [-2, 1], [1e9, 1e9]),
        ([6e9, 4e9 + 0.01], 1e10, {"bounds": (0, 1), "integrality": 1}, [-2, -1], [1, 0]),
    ],
)
def test_rows_whose_numbers_lie_far_apart(row, limit, options, costs, expected):
    assert decide(LinearProgram([row], [limit], **options), costs) == expected


@given(seed=st.integers(0, 2**32))
def test_units_change_no_decision(seed):
    random = np.random.default_rng(seed)
    matrix, limits, costs = random.uniform(size=(4, 6)), random.uniform(1, 2, 4), -random.uniform(size=6)
    rows, units = 10 ** random.uniform(-8, 8, 4), 10 ** random.uniform(-8, 8, 6)
    found = decide(LinearProgram(rows[:, None] * matrix * units, rows * limits), costs * units)
    assert units * found == pytest.approx(linprog(costs, matrix, limits).x, abs=1e-9)


def test_entries_that_are_zero_but_for_rounding_are_zero():
    angles = np.arange(4) * np.pi / 2
    oracle = LinearProgram(np.c_[np.cos(angles), np.sin(angles)], [1e6, 0, 0, 5], bounds=(None, None))
    assert decide(oracle, [[-1, -1], [1, 1]]) == [[1e6, 0], [0, -5]]


@pytest.mark.parametrize("weights", [[0.1, 0.2, 0.7], [1 / 3, 1 / 3, 0.7], [1234.56, 7654.33, 1e4]])
def test_items_in_float32_fit_as_they_were_written(weights):
    narrow, capacity = torch.tensor(weights), weights[0] + weights[1]
    whole = {"bounds": (0, 1), "integrality": 1, "sense": "max"}
    for oracle in (oracles.Knapsack(narrow, capacity), LinearProgram(narrow[None], [capacity], **whole)):
        assert decide(oracle, [1, 1, 1]) == [1, 1, 0]
    assert decide(oracles.Knapsack(narrow, capacity * (1 - 1e-6)), [1, 2, 1]) == [0, 1, 0]


def test_bounds_in_float32_add_up():
    oracle = LinearProgram(A_eq=torch.ones(1, 10), b_eq=[1], bounds=torch.tensor([0.1, 1]))
    assert decide(oracle, range(10)) == [0.1] * 10
    oracle = LinearProgram(A_eq=torch.ones(1, 3), b_eq=[1], bounds=torch.tensor([1 / 3, 1]))
    assert decide(oracle, range(3)) == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("total", [1e-4, 1, 1e8])
def test_marginals_in_float32_balance(total):
    generator, rows = torch.Generator().manual_seed(0), np.r_[np.eye(6).repeat(6, 1), np.tile(np.eye(6), 6)]
    for _ in range(5):
        logits = 4 * torch.randn(2, 6, generator=generator)
        costs, exact = torch.rand(36, generator=generator).numpy(), logits.double().softmax(1).flatten().numpy()
        found = np.array(decide(LinearProgram(A_eq=rows, b_eq=total * logits.softmax(1).flatten()), costs))
        assert costs @ found / total == pytest.approx(linprog(costs, A_eq=rows, b_eq=exact).fun, abs=1e-6)


def test_thirds_written_to_ten_digits_add_up():
    for integrality in (0, 1):
        oracle = LinearProgram(A_eq=[[0.3333333333] * 3], b_eq=[1], bounds=(0, 1), integrality=integrality)
        assert decide(oracle, [1, 2, 3]) == [1, 1, 1]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, np.array([1, 2, 3])), [1, 2, 3]),
        ((torch.zeros(3), torch.tensor([1, 2, 3])), [1, 2, 3]),
        ((None, [1, 2, 3]), [1, 2, 3]),
        (Bounds(0, [1, 2, 3]), [1, 2, 3]),
        (np.array([[0, 1], [np.nan, 2], [0, np.nan]]), [1, 2, 7]),
        ([(0, 1), (0, 2), (0, 1e30)], [1, 2, 7]),
    ],
)
def test_bounds_read_as_they_are_written(bounds, expected):
    assert decide(LinearProgram([[1, 1, 1]], [10], bounds=bounds, sense="max"), [3, 2, 1]) == expected


@given(seed=st.integers(0, 2**32))
def test_variables_that_may_also_be_zero_match_scipy(seed):
    random = np.random.default_rng(seed)
    lower, costs = random.uniform(0.5, 3, 4).round(1), random.normal(size=4)
    program = {"A_ub": random.uniform(0.2, 1, (2, 4)), "b_ub": [3, 4], "integrality": random.integers(2, 4, 4)}
    expected = linprog(costs, **program, bounds=np.c_[lower, np.full(4, 50)], options={"mip_rel_gap": 0}).fun
    for upper in (50, None):
        assert costs @ decide(LinearProgram(**program, bounds=(lower, upper)), costs) == pytest.approx(
            expected, abs=1e-5
        )


def test_a_large_sparse_program_in_millions():
    random = np.random.default_rng(0)
    matrix, costs = sparse.random_array((500, 700), density=0.01, rng=0), -random.uniform(size=700)
    limits = random.uniform(1, 2, 500)
    found = decide(LinearProgram(matrix, 1e7 * limits, bounds=(0, 1e7)), costs)
    assert costs @ found / 1e7 == pytest.approx(linprog(costs, matrix, limits, bounds=(0, 1)).fun, rel=1e-9)


@pytest.mark.parametrize("lie", ["Infeasible", "Unbounded", "Unknown", "a worse vertex", "an infeasible point"])
def test_what_highs_says_is_not_taken_on_trust(monkeypatch, lie):
    propose, lies_left = highs.Highs.propose, [1]

    def lying(self, costs, largest_cost):
        found = propose(self, costs, largest_cost)
        if costs.any() and lies_left[0]:
            lies_left[0] -= 1
            found.points[:] = {"a worse vertex": 0.0, "an infeasible point": 9.0}.get(lie, np.nan)
            found.statuses[:] = ["Optimal" if " " in lie else lie] * len(costs)
        return found

    monkeypatch.setattr(highs.Highs, "propose", lying)
    oracle = LinearProgram([[1, 2], [3, 1]], [4, 7], sense="max")
    assert decide(oracle, [1, 1]) == [2, 1]
    if " " not in lie:
        lies_left[0] = 1000
        with pytest.raises(ConvergenceError, match=f"proven optimal .statuses: {lie}"):
            oracle([1, 1])


@pytest.mark.parametrize("integrality", [0, 1])
def test_the_users_own_highs_may_choose_its_threads(integrality):
    import highspy

    def own_solve():
        solver = highspy.Highs()
        solver.silent()
        solver.setOptionValue("threads", 4)
        solver.maximize(solver.addVariable(0, 3))
        return solver.getObjectiveValue()

    def take_turns():
        for _ in range(2):
            results.extend([decide(LinearProgram([[1]], [2], integrality=integrality), [-1])[0], own_solve()])

    results = []
    (thread := threading.Thread(target=take_turns)).start()
    thread.join()
    assert results == [2, 3, 2, 3]


@pytest.mark.parametrize("statuses", [["Infeasible", "SolveError"], ["SolveError", "Infeasible"]])
def test_one_search_alone_does_not_make_a_program_infeasible(monkeypatch, statuses):
    left = iter(statuses)
    monkeypatch.setattr(branches.Branch, "propose", lambda self, cost, *limits: (cost * np.nan, next(left)))
    with pytest.raises(ConvergenceError, match="status SolveError"):
        LinearProgram([[2, 2]], [3], integrality=1, sense="max")([1, 2])
