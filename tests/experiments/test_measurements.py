"""The calibration and the benchmarks, run for a moment each. Their figures are not tested."""

import pytest
import torch
from geomloss import SamplesLoss
from scipy.optimize import linear_sum_assignment

from experiments import calibration
from experiments.benchmarks import gpu, harness, peers
from experiments.tasks.task import Task
from tests.conftest import data_file
from tests.reference import normal
from tests.registry import CASES
from torch_dfot import oracles, solve


def test_the_calibration_tells_rescaling_from_drift():
    torch.manual_seed(0)
    rows = {row["change"]: row for row in calibration.alarms(trials=5)}
    assert rows["all costs × 3"]["drift_test"] < rows["all costs × 3"]["W2 permutation test"] == 1
    assert rows["one cost + 1"]["drift_test"] > 0.5


def test_the_calibration_covers_ties_and_uneven_weights():
    torch.manual_seed(0)
    counts = next(calibration.ties(trials=3))
    assert (counts["data"], counts["covers 0"], counts["distance"] > 0) == ("counts", 1, True)
    assert next(calibration.weights(trials=3))["covered"] > 0


def test_the_years_of_real_data_are_compared(energy_file):
    data_file("pjm_storage_data.csv"), data_file("bike_hour.csv")
    energy, *others = calibration.years(trials=0)
    assert (energy["p_value"], energy["used more"], len(others)) == (0.001, "08:30, 08:00", 2)


@pytest.mark.parametrize("name", ["menus", "barycentres", "clusters", "anomalies", "bounds", "kernel_regression"])
def test_each_application_is_scored_beside_its_twin(name):
    pytest.importorskip("sklearn")
    from experiments.applications.__main__ import _TABLES, means

    costs = normal(280, 6) + 3 * (torch.arange(280)[:, None] // 70 == torch.arange(6)) + 5
    rows = list(_TABLES[name](Task(oracles.TopK(2), costs, 180), 0))
    assert means([{**row, "split": split} for split in range(2) for row in rows]) == rows
    assert all(0 <= value < 50 for row in rows for value in row.values() if isinstance(value, float))


def test_the_cvar_decision_is_the_best_by_brute_force_and_a_menu_promises_too_much():
    pytest.importorskip("sklearn"), pytest.importorskip("cvxpy")
    from experiments.applications import risk

    scenarios, counts = normal(23, 5), torch.arange(23) % 3
    gains = scenarios.repeat_interleave(counts, 0).numpy() @ CASES["top-2"].decisions.T
    _, promised = risk.least_cvar(scenarios, counts / counts.sum().double(), oracles.TopK(2))
    assert promised == pytest.approx(max(map(risk.mean_of_worst, gains.T)))

    history, *_, menu = risk.risk(Task(oracles.TopK(2), normal(600, 6) + 5, 400), 0, count=400)
    assert menu["promised"] - menu["held out"] > 2 * abs(history["promised"] - history["held out"])


def test_fast_forward_selection_takes_the_medoid_and_then_the_largest_gain():
    pytest.importorskip("sklearn")
    from experiments.applications.menus import fast_forward

    assert fast_forward(torch.tensor([[0.0], [1], [2], [3], [20]]), 2) == [2, 4]


def test_a_benchmark_accepts_only_the_right_answer():
    workload = harness.vertex_workload(200)
    value = solve(*workload).value
    for table in (peers.full_table(workload), peers.reduced_table(workload)):
        harness.require_agreement(value, peers.pot_exact(table.transposed()))
    harness.require_agreement(value, peers.fastest_assignment(workload, table_timed=True)[1](), 1e-6)
    with pytest.raises(AssertionError):
        harness.require_agreement(value, value * (1 + 1e-7))


def test_the_gpu_benchmark_compares_answers_on_any_device(monkeypatch):
    monkeypatch.setattr(gpu, "race", lambda *calls: [harness.Timing(1.0, call()) for call in calls])
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

    def scipy(tables):
        return torch.stack([torch.from_numpy(linear_sum_assignment(table)[1]) for table in tables.cpu()])

    rows = [
        *gpu.steps(device, {"GeomLoss": SamplesLoss()}, 128, 32),
        *gpu.matchings(device, scipy, {8: 3}),
        *gpu.values(device, (16,)),
    ]
    assert [row["target"] for row in rows if "target" in row] == [100, 20, 3]
    with pytest.raises(AssertionError):
        list(gpu.matchings(device, lambda tables: scipy(-tables), {8: 3}))


def test_the_gpu_benchmark_races_oracles_solves_and_pyepo_on_any_device(monkeypatch):
    pytest.importorskip("pyepo")
    monkeypatch.setattr(gpu, "race", lambda *calls: [harness.Timing(1.0, call()) for call in calls])
    device = torch.device("cpu")
    rows = [*gpu.oracle_forms(device, 70), *gpu.spo_plus(device, 8, (1,)), *gpu.solves(device, 100)]
    assert [row.get("met") for row in rows] == [False, True] * 6 + [False, False, None]
