"""The paper's numbers, to the digits that it gives. Those that it lacks were computed with POT and SciPy."""

import subprocess
import sys

import pytest
import torch

from experiments.paper import dimension, geometry, newsvendor, parkinsons
from tests.ranks import ROOT
from torch_dfot import solve
from torch_dfot.datasets import load_parkinsons


@pytest.fixture(scope="module")
def study(parkinsons_file):
    return parkinsons.Study(load_parkinsons(parkinsons_file))


def column(rows, name, digits=4):
    return [round(row[name], digits) for row in rows]


def test_the_newsvendor_table():
    table = newsvendor.table()
    assert column(table, "optimistic") == [0.0833, 0.1333, 0.1667, 0.4]
    assert column(table, "independent") == [1.0208, 0.9667, 0.9306, 0.8583]
    assert column(table, "robust") == [1.9792, 1.8667, 1.7917, 1.375]
    assert column(table, "TV") == [0.1667, 0.2667, 0.3333, 0.4667]
    assert column(table, "KL") == [0.0589, 0.1483, 0.2310, 0.4596]
    assert column(table, "W1") == [0.25, 0.4, 0.5, 0.7]
    assert column(table, "W2") == [0.5, 0.6325, 0.7071, 0.9832]


def test_the_gaussian_interpolation_is_gaussian():
    points, weights = geometry.gaussian_coupling().interpolate(0.5)
    assert (weights @ points).item() == pytest.approx(2)
    assert (weights @ (points - 2).square()).sqrt().item() == pytest.approx((1 + 2**0.5) / 2, rel=1e-3)


def test_the_parkinsons_distances(study):
    assert [len(day.costs) for day in (study.early, study.middle, study.late)] == [41, 38, 39]
    assert column(study.distances(), "value") == [4.3391, 5.09, 0.0061, 0.4566, 0.8605, 0.0359, 0]
    assert column(study.distances(), "value", 8)[2:5] == [0.00612946, 0.45656801, 0.86048317]


@pytest.mark.parametrize("backend", ["native", "geomloss"])
@pytest.mark.parametrize(
    ("eps", "expected"),
    [
        (0.1, [0.098205, 0.017301, 0.781650, 0.846637]),
        (1, [0.356641, 0.268920, 0.555112, 0.639990]),
        (5, [0.435223, 0.413999, 0.477862, 0.498982]),
    ],
)
def test_the_entropic_values_and_regrets(study, backend, eps, expected):
    problem = study.early.costs, study.late.costs, study.oracle
    results = [solve(*problem, mode=mode, eps=eps, backend=backend) for mode in ("optimistic", "robust")]
    assert [round(part.item(), 6) for result in results for part in (result.value, result.regret)] == expected


def test_the_tracked_regrets(study):
    assert column(study.tracked_regret(), "tracked regret") == [0.0167, 0.0945, 0.2537, 0.1165, 0.0231, 0.0207]
    sweep = column(study.eps_sweep(), "tracked regret")
    assert sweep[:6] == [0.0167, 0.0167, 0.0340, 0.0366, 0.0673, 0.0785]
    assert sweep[6:] == [0.2930, 0.2537, 0.2206, 0.1756, 0.1126, 0.0960]


def test_the_subsampling_errors_within_their_standard_errors(study):
    trials = 2000
    means = torch.tensor([0.158, 0.243, 0.084, 0.143, 0.038, 0.094, 0.0061, 0.033])
    stderrs_of_50 = torch.tensor([0.020, 0.025, 0.011, 0.016, 0.005, 0.010, 0.0009, 0.004])
    # The reference is a mean of 2,000 trials too.
    stderrs = stderrs_of_50 * (2 * 50 / trials) ** 0.5
    assert ((torch.tensor(column(study.sample_size(trials), "mean error", 6)) - means).abs() <= 3 * stderrs).all()


def test_only_the_w2_error_grows_with_the_dimension(monkeypatch):
    monkeypatch.setattr(dimension, "SIZES", (100,))
    rows = dimension.table(trials=20)
    assert rows[-1]["DF"] < 2 * rows[0]["DF"]
    assert rows[-1]["W2"] > 50 * rows[0]["W2"]


def test_the_command_writes_every_table_and_figure(parkinsons_file, tmp_path):
    options = ["--data", parkinsons_file, "--trials", "5", "--out", tmp_path]
    subprocess.run([sys.executable, "-m", "experiments.paper", *options], cwd=ROOT, check=True)
    assert [len(list(tmp_path.glob(pattern))) for pattern in ("*.csv", "*.md", "*.png")] == [6, 6, 10]
    assert "| robust | 0.8605 |" in (tmp_path / "parkinsons_distances.md").read_text(encoding="utf-8")
