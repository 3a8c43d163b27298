import pytest
import torch
from torch.testing import assert_close

from experiments.tasks import TASKS
from tests.conftest import data_file

FILES = {"energy": "energy_knapsack.npz", "battery": "pjm_storage_data.csv", "bike": "bike_hour.csv"}
FILES |= dict.fromkeys(["netherlands", "germany", "sweden", "italy"], "smard_hourly_2023_2025.csv")


@pytest.mark.parametrize("name", TASKS)
def test_a_task_is_repeatable_and_has_many_decisions(name):
    if name in FILES:
        data_file(FILES[name])
    task = TASKS[name]()
    train, test = task.split()
    assert torch.equal(train, TASKS[name]().split()[0])
    assert_close(torch.cat([train, test]).sort(0).values, task.costs.float().sort(0).values)
    assert len(task.oracle(train[:256]).unique(dim=0)) > 32
