"""The storage oracle, against its linear program."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from torch.testing import assert_close

from tests.conftest import data_file
from tests.reference import normal
from tests.registry import storage_program
from torch_dfot import datasets, oracles
from torch_dfot.cli.spec import oracle_from
from torch_dfot.oracles import Storage
from torch_dfot.tables import read_table


def check_against_linprog(prices, *arguments):
    rows, limits = storage_program(prices.shape[1], *arguments)
    net = np.kron([1, -1], np.eye(prices.shape[1]))
    for price, purchases in zip(prices, Storage(*arguments)(prices).numpy(), strict=True):
        assert price @ purchases == pytest.approx(linprog(price @ net, rows, limits).fun, rel=1e-9, abs=1e-9)
        assert linprog(0 * price @ net, rows, limits, net, purchases).status == 0, "no trades have this net purchase"


shares = st.sampled_from([0, 1, 0.5, 1 / 3]) | st.floats(0.01, 1)


@given(st.integers(0, 2**32), st.integers(1, 30), shares, shares.filter(bool), shares.filter(bool), shares, shares)
def test_it_solves_the_linear_program(seed, periods, size, power, efficiency, start, end):
    random = np.random.default_rng(seed)
    prices = random.normal(random.normal(), 2, (3, periods)).round(random.choice([0, 1, 9]))
    capacity = 4 * size
    initial = start * capacity
    final = end * min(capacity, initial + periods * efficiency * power)
    check_against_linprog(prices, capacity, power, efficiency, initial, final)


def test_real_days_with_negative_prices():
    options = {"value": "Germany/Luxembourg", "repair_dst": True}
    prices = read_table(data_file("smard_hourly_2023_2025.csv"), **options).values
    check_against_linprog(prices[prices.min(1).argsort()[:40]], 13.5, 5.0, 0.88, 6.0, 6.0)


def test_it_is_the_battery_of_the_data_set(pjm_file):
    prices = torch.as_tensor(datasets.load_pjm_prices(pjm_file).values)
    assert_close(*((prices * oracle(prices)).sum(1) for oracle in (Storage(2, 0.5), datasets.battery_oracle())))


def test_a_month_of_hours_agrees_with_its_relaxation():
    oracle, prices = Storage(50, 0.7, 0.81, 10, 10), normal(720).numpy() + np.sin(np.arange(720) / 100)
    feasible = oracle.relaxation(720)
    bounds = np.c_[feasible.lower, feasible.upper]
    best = linprog(np.r_[prices, np.zeros(3 * 720)], A_eq=feasible.matrix, b_eq=feasible.row_upper, bounds=bounds)
    assert prices @ oracle(prices).numpy() == pytest.approx(best.fun, rel=1e-10)


@pytest.mark.parametrize(
    ("arguments", "prices", "purchases"),
    [
        ((2, 1), [5, 5, 5], [0, 0, 0]),
        ((2, 1, 1, 1), [0, 0, 0], [0, 0, 0]),
        ((1, 1), [1, 1, 4, 4], [0, 1, 0, -1]),
        ((1, 1, 0.5), [1, 2], [0, 0]),
        ((1, 1, 0.5), [1, 3], [1, -0.5]),
        ((1, 1, 0.75, 1), [-1], [0.25]),
        ((0, 1, 0.75), [-1, 1], [0.25, 0]),
        ((3, 1, 1, 0, 2), [2, 9, 1], [1, 0, 1]),
        ((1e30, 1, 1, 1e20), [2, -1], [-1, 1]),
        ((1, 1e30), [1, 2], [1, -1]),
        ((1, 1e9, 0.5), [1, 3], [2, -1]),
        ((1, 1), [1e308, -1e308, 1e308], [0, 1, -1]),
    ],
)
def test_small_cases_ties_and_extremes(arguments, prices, purchases):
    assert_close(Storage(*arguments)(np.array(prices, float)), torch.tensor(purchases).double(), rtol=1e-15, atol=0)


@pytest.mark.parametrize(("capacity", "power"), [(0.3, 0.1), (0.1 * 3, 0.1), (1, 1 / 3), (torch.tensor(0.3), 0.1)])
def test_a_capacity_of_whole_periods_leaves_no_crumbs(capacity, power):
    assert Storage(capacity, power)(normal(200, 24)).unique().tolist() == [-power, 0, power]


def test_a_schedule_has_one_set_of_digits_for_any_numbers():
    distinct = Storage(np.e, np.pi / 3, 0.9**0.5, 1 / np.e, 0.77)(normal(5000, 5)).unique(dim=0)
    assert 50 < len(distinct) == len(distinct.round(decimals=9).unique(dim=0))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-1, 1), "capacity must be"),
        ((np.inf, 1), "capacity must be a finite"),
        ((1, 0), "power must be"),
        ((1, 1e30, 0.9), "power must be at most 1e.09 times the capacity"),
        ((1, 1, 90), "efficiency must be .* 0.9 for 90%"),
        ((1, 1, 0), "efficiency must be"),
        ((1, 1, 1, 2), r"initial must be .* \[0, 1\]"),
        ((1, 1, 1, 0, 2), r"final must be .* \[0, 1\]"),
        (([1, 2], 1), "capacity must be a single value"),
        ((9, 1, 0.5, 1, 3), "final=3 cannot be reached: from initial=1, 3 periods store at most 1.5 more"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Storage(*arguments)([[1.0, 2.0, 3.0]])


def test_a_state_dict_and_an_assignment_change_the_problem():
    oracle = oracles.Storage(1, 1)
    oracle.load_state_dict(Storage(5, 2, 0.5).state_dict())
    assert oracle([1.0, 3.0]).tolist() == [2, -1]
    oracle.power = torch.tensor(4)
    assert oracle([1.0, 3.0]).tolist() == [4, -2]


def test_the_commands_build_it_from_a_call_and_from_yaml(tmp_path):
    file = tmp_path / "battery.yaml"
    file.write_text("class_path: Storage\ninit_args: {capacity: 2, power: 5e-1, efficiency: 0.9, final: null}\n")
    expected = "Storage(capacity=2, power=0.5, efficiency=0.9, initial=0, final=0)"
    assert [repr(oracle_from(spec)) for spec in ("Storage(2, 0.5, efficiency=0.9)", str(file))] == [expected] * 2
