"""The long experiments, run for a moment each. Their figures are not tested."""

import math

import pytest
import torch

from experiments import calibration
from experiments.benchmarks import harness, peers
from torch_dfot import solve


@pytest.mark.parametrize(
    ("task", "method"),
    [
        ("grid sampler", "spo+"),
        ("energy sampler", "MMD"),
        ("energy forecaster", "softmax"),
        ("energy forecaster", "MSE"),
    ],
)
def test_a_cell_of_the_study(task, method, request):
    pytest.importorskip("lightning")
    from experiments.study.trial import Cell, run_cell

    if "energy" in task:
        request.getfixturevalue("energy_file")
    runs = run_cell(Cell(task, "small", method), seeds=2, step_share=0.01)
    assert [run["seed"] for run in runs] == [0, 1]
    assert runs[0]["distance"] != runs[1]["distance"]
    assert all(0 < run["distance"] < math.inf and ("regret" in run) == ("forecaster" in task) for run in runs)


def test_every_method_of_the_study_has_the_same_tuning_budget():
    from experiments.study.methods import methods, settings

    assert {len(settings(name, kind)) for kind in (False, True) for name in methods(kind)} == {9}


def test_the_calibration_tells_rescaling_from_drift():
    torch.manual_seed(0)
    rows = {row["change"]: row for row in calibration.alarms(trials=5)}
    assert rows["all costs × 3"]["drift_test"] < rows["all costs × 3"]["W2 permutation test"] == 1
    assert rows["one cost + 1"]["drift_test"] > 0.5


def test_a_benchmark_accepts_only_the_right_answer():
    workload = harness.vertex_workload(200)
    value = solve(*workload).value
    for table in (peers.full_table(workload), peers.reduced_table(workload)):
        harness.require_agreement(value, peers.pot_exact(table))
    with pytest.raises(AssertionError):
        harness.require_agreement(value, value * (1 + 1e-7))
