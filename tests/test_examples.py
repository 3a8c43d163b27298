"""Every script of the gallery runs, draws its picture, and finds what its page says."""

import runpy
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from tests.conftest import data_file
from tests.ranks import ROOT

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script as it stands, and returns its variables."""

    def variables_of(name, *arguments, needs=()):
        for need in needs:
            data_file(need) if "." in need else pytest.importorskip(need)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with torch.random.fork_rng([]):
            variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert plt.imread(f"{name}.png").std() > 0.05
        return variables

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # So that it is removed again after Lightning has set it.
    plt.switch_backend("agg")
    yield variables_of
    plt.close("all")


@pytest.mark.parametrize("name", sorted(script.stem for script in (ROOT / "examples").glob("*.py")))
def test_a_script_has_a_test_and_a_place_in_the_gallery(name):
    assert f"test_{name}" in globals()
    assert f"(gallery/{name}.png)](../examples/{name}.py)" in (ROOT / "docs" / "gallery.md").read_text("utf-8")


def test_what_counts(run, capsys):
    found = run("what_counts", needs=["bike_hour.csv"])
    assert capsys.readouterr().out == (ROOT / "docs" / "gallery" / "what_counts.txt").read_text()
    for name in ("Weekdays, 2012", "Weekends, 2011"):
        days, staffed = found["samples"][name], found["oracle"](found["usual"]).numpy()
        regrets = np.sort(days)[:, -6:].sum(1) - staffed @ days.T
        assert found["missed"][name] == pytest.approx(found["ot"].emd2([], [], regrets))
        assert f" {found['missed'][name]:.0f} rentals" in (ROOT / "README.md").read_text("utf-8").replace("\n", " ")


def test_price_sampler(run):
    found = run("price_sampler", needs=["energy_knapsack.npz"])
    real, simulated, blind = found["scores"].values()
    assert simulated[0] < blind[0] / 3
    assert abs(simulated[0] - real[0]) < 0.02
    assert abs(simulated[1] - real[1]) < 0.01
    assert simulated[2] == pytest.approx(real[2], rel=0.05)


def test_mend_a_copula(run):
    real, copula, *mended = run("mend_a_copula", needs=["pjm_storage_data.csv"])["scores"].values()
    for decisions, costs, profit in mended:
        assert decisions < copula[0] / 3
        assert abs(costs - real[1]) < 0.005
        assert profit == pytest.approx(real[2], rel=0.06)


def test_forecaster(run):
    alone, with_df = run("forecaster", needs=["energy_knapsack.npz"])["regrets"]
    assert with_df.mean() < 0.95 * alone.mean()


def test_drift(run):
    found = run("drift", needs=["energy_knapsack.npz", "pandas"])
    assert found["change"].drifted
    assert "08:30" in found["change"].items.more
    assert not found["control"].drifted


def test_battery_menu(run):
    found = run("battery_menu", needs=["pjm_storage_data.csv", "sklearn"])
    assert found["ours"] == sorted(found["ours"], reverse=True)
    assert found["ours"][2] < 0.85 * found["theirs"][2]
    day, menu, charge = found["future"][0], found["menus"][8], np.tri(24)
    best = linprog(day, np.r_[charge, -charge], np.repeat([2, 0], 24), bounds=(-0.5, 0.5)).fun
    assert menu.regrets(day).item() == pytest.approx((menu.decisions.numpy() @ day).min() - best, abs=1e-9)


def test_road_network(run):
    found = run("road_network")
    report, works = found["report"], found["works"]
    assert report.drifted
    assert report.interval[0] > 1
    assert report.items.after[works].sum() < 0.1 * report.items.before[works].sum()


def test_price_scenarios(run):
    sampler, blind = run("price_scenarios", needs=["pjm_storage_data.csv"])["scores"].values()
    assert sampler.decisions < 0.7 * blind.decisions
    assert sampler.costs < 0.5 * blind.costs
    assert sampler.regret < 0.2 * blind.regret


def test_closed_bridge(run):
    found = run("closed_bridge")
    logged, true, structured, free = found["traffic"].values()
    errors = [np.abs(predicted - true).sum() for predicted in (structured, free, logged)]
    assert max(found["fits"].values()) < 0.02
    assert errors[0] < 0.3 * errors[2]
    assert errors[0] < 0.6 * errors[1]


def test_own_table(run):
    found = run("own_table", needs=["pjm_storage_data.csv", "lightning", "pandas"])
    assert abs(found["scores"]["test_df_mmd"] - found["real_score"]) < 0.02
    assert abs(found["scores"]["test_df_cost_mmd"] - found["real_cost_score"]) < 0.02


def test_own_table_takes_a_users_file(run, tmp_path):
    prices = 1e6 * np.random.default_rng(0).lognormal(np.arange(5) / 5, 0.5, (1500, 5))
    np.savetxt(tmp_path / "mine.csv", prices, "%.2f", ";", header="north;east;south;west;centre", comments="")
    found = run("own_table", "mine.csv", needs=["lightning", "pandas"])
    assert found["names"][0] == "north"
    assert abs(found["scores"]["test_df_mmd"]) < 0.02
    assert abs(found["scores"]["test_df_cost_mmd"]) < 0.02
    assert sorted(file.name for file in tmp_path.iterdir()) == ["mine.csv", "own_table.png"]
