import datetime

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

from experiments.tasks import TASKS, real
from experiments.tasks.battery import Battery
from tests.conftest import data_file
from tests.reference import normal

FILES = {"energy": "energy_knapsack.npz", "battery": "pjm_storage_data.csv", "bike": "bike_hour.csv"}


def test_the_battery_solves_its_linear_program():
    prices = torch.cat([1 + normal(20, 24), normal(20, 24, seed=1).round()])  # The whole numbers have ties.
    purchases, running = Battery()(prices), np.tri(24)
    limits = {"A_ub": np.r_[running, -running], "b_ub": np.repeat([2, 0], 24), "bounds": (-0.5, 0.5)}
    assert (purchases * prices).sum(1).tolist() == pytest.approx([linprog(day, **limits).fun for day in prices.numpy()])
    assert purchases.abs().max() == 0.5
    assert purchases.cumsum(1).aminmax() == (0, 2)


@pytest.mark.parametrize("name", TASKS)
def test_a_task_is_repeatable_and_has_many_decisions(name):
    if name in FILES:
        data_file(FILES[name])
    task = TASKS[name]()
    train, test = task.split()
    assert torch.equal(train, TASKS[name]().split()[0])
    assert_close(torch.cat([train, test]).sort(0).values, task.costs.float().sort(0).values)
    assert len(task.oracle(train[:256]).unique(dim=0)) > 32


def test_the_published_files_start_with_their_first_day():
    assert real.battery(data_file(FILES["battery"])).costs[0, :2].tolist() == [54.99, 53.90]
    assert real.bike(data_file(FILES["bike"])).costs[0, :2].tolist() == [16, 40]


def rentals(days=655):
    """Lines like those of the bike data, in which a count is 100 times the day, plus the hour."""
    dates = (datetime.date(2011, 1, 1) + datetime.timedelta(day) for day in range(days))
    return [f"{date},{hour},{100 * day + hour}" for day, date in enumerate(dates) for hour in range(24)]


def read(tmp_path, lines, header="dteday,hr,cnt"):
    (tmp_path / "bike.csv").write_text("\n".join([header, *lines]))
    return real.bike(tmp_path / "bike.csv").costs


def test_hours_are_placed_by_their_number_and_incomplete_days_are_left_out(tmp_path):
    lines = sorted(rentals(656)[:-1], key=lambda line: line.split(",")[1])
    assert torch.equal(read(tmp_path, lines), 100 * torch.arange(655.0).double()[:, None] + torch.arange(24))


@pytest.mark.parametrize(
    ("header", "last_line", "cause"),
    [
        ("dteday,hour,count", "", "no header with the columns hr"),
        ("dteday,hr,cnt", "", "654 complete days of 24 hours, not 655"),
        ("dteday,hr,cnt", "2012-10-16,22,7", "654 complete days"),
        ("dteday,hr,cnt", "2012-10-16,23,many", "line 15721 has 'many' for cnt"),
    ],
)
def test_a_spoilt_file_is_named_with_its_cause(tmp_path, header, last_line, cause):
    with pytest.raises(ValueError, match=rf"bike\.csv cannot be read: .*{cause}"):
        read(tmp_path, [*rentals()[:-1], last_line], header)
