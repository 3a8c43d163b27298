import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

from experiments.tasks import TASKS
from experiments.tasks.battery import Battery
from tests.conftest import data_file
from tests.reference import normal

FILES = {"energy": "energy_knapsack.npz", "battery": "pjm_storage_data.csv", "bike": "bike_hour.csv"}
FILES |= dict.fromkeys(["netherlands", "germany", "sweden", "italy"], "smard_hourly_2023_2025.csv")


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
