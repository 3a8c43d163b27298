"""The calibration and the benchmarks, run for a moment each. Their figures are not tested."""

import pytest
import torch

from experiments import calibration
from experiments.benchmarks import harness, peers
from tests.conftest import data_file
from torch_dfot import solve


def test_the_calibration_tells_rescaling_from_drift():
    torch.manual_seed(0)
    rows = {row["change"]: row for row in calibration.alarms(trials=5)}
    assert rows["all costs × 3"]["drift_test"] < rows["all costs × 3"]["W2 permutation test"] == 1
    assert rows["one cost + 1"]["drift_test"] > 0.5


def test_the_years_of_real_data_are_compared(energy_file):
    data_file("pjm_storage_data.csv"), data_file("bike_hour.csv")
    energy, *others = calibration.years(trials=0)
    assert (energy["p_value"], energy["used more"], len(others)) == (0.001, "08:30, 08:00", 2)


def test_a_benchmark_accepts_only_the_right_answer():
    workload = harness.vertex_workload(200)
    value = solve(*workload).value
    for table in (peers.full_table(workload), peers.reduced_table(workload)):
        harness.require_agreement(value, peers.pot_exact(table))
    with pytest.raises(AssertionError):
        harness.require_agreement(value, value * (1 + 1e-7))
