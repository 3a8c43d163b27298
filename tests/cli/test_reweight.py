"""`torch-dfot reweight`."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import wasserstein_distance

import torch_dfot as dfot
from tests.cli.test_compare import NAMES, save
from tests.reference import normal
from torch_dfot import cli, oracles, tables
from torch_dfot.cli import reweight

ORACLE = oracles.TopK(2)
SCENARIOS = 5 + 1.3 * normal(500, 4).numpy()
HISTORY, LATER = 5 + normal(2, 280, 4, seed=1).numpy() + np.array([0.8, 0, 0, 0])


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save("scenarios.csv", SCENARIOS)
    save("history.csv", HISTORY[:, ::-1], NAMES[::-1])
    save("later.csv", LATER)

    def run(*arguments, files=("scenarios.csv", "history.csv"), out="out.csv", oracle="TopK(2)"):
        monkeypatch.setattr(
            sys, "argv", ["torch-dfot", "reweight", *files, "--oracle", oracle, "--out", out, *arguments]
        )
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


def written_weights(path="out.csv"):
    return tables.read_table(path).values[:, 0]


def test_the_scenarios_are_written_with_the_weights_of_the_whole_history(command):
    status, output, _ = command()
    table, weights = tables.read_table("out.csv"), dfot.reweight(SCENARIOS, HISTORY, ORACLE).numpy()
    assert (status, table.columns) == (0, ("weight", *NAMES))
    np.testing.assert_allclose(table.values, np.c_[weights, SCENARIOS], rtol=1e-9)
    assert "Scores on 70 rows held out" in output
    assert f"scenarios is {1 / (weights @ weights):.0f} of 500" in output
    before, after = (float(line.split()[1]) for line in output.splitlines()[2:4])
    assert after < before / 3


def test_weighted_scenarios_are_scored_as_the_distribution_that_they_are(command):
    _, output, _ = command("--held-out", "later.csv", "--json")
    scores = json.loads(output)["scores"]

    def energy(x, a, y):
        return 2 * a @ cdist(x, y).mean(1) - a @ cdist(x, x) @ a - pdist(y).mean()

    def objectives(costs):
        return np.sort(costs)[:, -2:].sum(1)

    samples = {"before": (SCENARIOS, np.ones(500)), "after": (SCENARIOS, written_weights())}
    for name, (x, a) in (samples | {"resampled history": (HISTORY, np.ones(280))}).items():
        expected = {
            "decision_mmd": energy(ORACLE(x), a / a.sum(), ORACLE(LATER)),
            "cost_mmd": energy(x, a / a.sum(), LATER) / pdist(LATER).mean(),
            "objective_error": wasserstein_distance(objectives(x), objectives(LATER), a) / objectives(LATER).mean(),
        }
        assert scores[name] == pytest.approx(expected)
    assert scores["real data"]["cost_mmd"] == pytest.approx(dfot.stats.cost_mmd(HISTORY, LATER).item())


def test_the_scored_weights_never_saw_the_held_out_rows(command, monkeypatch):
    fits, scored = [], []
    fit, score = reweight.reweight, reweight._scores
    monkeypatch.setattr(reweight, "reweight", lambda *a, **k: fits.append((a[1], fit(*a, **k))) or fits[-1][1])
    monkeypatch.setattr(reweight, "_scores", lambda *a, **k: scored.append(a) or score(*a, **k))
    command()
    after, held_out, _ = scored[1]
    (seen,) = [table for table, weights in fits if np.array_equal(weights, after.weights)]
    assert sorted([*seen.values[:, 0], *held_out.values[:, 0]]) == sorted(HISTORY[:, -1])


def test_draws_follow_the_weights_and_the_seed(command):
    command(out="weighted.csv")
    for name, seed in (("a.csv", "0"), ("b.csv", "0"), ("c.csv", "1")):
        command("--draw", "2000", "--seed", seed, out=name)
    drawn = tables.read_table("a.csv")
    counts = (drawn.values[:, None] == SCENARIOS).all(2).sum(0)
    assert (drawn.columns, counts.sum()) == (tuple(NAMES), 2000)
    assert np.abs(counts - 2000 * written_weights("weighted.csv")).max() < 1
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes() != Path("c.csv").read_bytes()


def test_labels_are_kept_as_text_and_earlier_weights_give_way(command):
    with open("named.csv", "w", newline="") as file:
        csv.writer(file).writerows([["case", *NAMES], *([f"=A{i}", *row] for i, row in enumerate(SCENARIOS))])
    command(files=("named.csv", "history.csv"))
    assert Path("out.csv").read_text().splitlines()[1].startswith("'=A0,")
    assert tables.read_table("out.csv").rows[:2] == ("=A0", "=A1")
    _, _, messages = command(files=("out.csv", "history.csv"), out="again.csv")
    assert "its column 'weight' gives way" in messages
    assert Path("again.csv").read_bytes() == Path("out.csv").read_bytes()


@pytest.mark.parametrize("scenarios", ["scenarios.csv", "long_scenarios.csv"])
def test_a_long_history_serves_wide_and_long_scenarios(command, scenarios):
    for path, costs in (("long_history.csv", HISTORY), ("long_scenarios.csv", SCENARIOS)):
        days = np.datetime64("2020-01-01") + np.arange(len(costs))
        cells = [
            f"{day},{name},{row[i]},{i}.5" for day, row in zip(days, costs, strict=True) for i, name in enumerate(NAMES)
        ]
        Path(path).write_text("\n".join(["date,hub,price,load", *cells]))
    assert command("--value", "price", files=(scenarios, "long_history.csv"))[0] == 0
    np.testing.assert_allclose(written_weights(), dfot.reweight(SCENARIOS, HISTORY, ORACLE), rtol=1e-6)


def test_the_historys_weights_and_realism_reach_the_fit(command):
    counts = np.arange(280) % 3
    save("counted.csv", np.c_[HISTORY, counts], [*NAMES, "days"])
    command("--weights", "days", "--realism", "0.2", files=("scenarios.csv", "counted.csv"))
    np.testing.assert_allclose(written_weights(), dfot.reweight(SCENARIOS, HISTORY, ORACLE, counts, realism=0.2))


def test_known_costs_are_not_written(command):
    Path("plan.lp").write_text("Maximize\n 7 spare\nSubject To\n spare + west + east + south + north <= 1\nEnd")
    assert command(oracle="plan.lp")[0] == 0
    assert tables.read_table("out.csv").columns == ("weight", *NAMES)


def test_a_poor_fit_is_said_once(command):
    save("cents.csv", 100 * SCENARIOS)
    _, output, messages = command("--json", files=("cents.csv", "history.csv"))
    assert messages.count("Warning: weights cannot mend these scenarios") == len(json.loads(output)["warnings"]) == 1


def test_no_file_is_lost(command):
    Path("out.csv").write_text("mine")
    assert "--force" in command()[0]
    assert Path("out.csv").read_text() == "mine"
    assert "differ from the command's other files" in command("--force", out="history.csv")[0]
    assert command("--force")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "history", "message"),
    [
        (["--draw", "0"], HISTORY, "draw must be an integer of at least 1"),
        (["--realism", "2"], HISTORY, "realism must"),
        (["--value", "price"], HISTORY, "history.csv cannot be read: it has no header with the columns price"),
        ([], HISTORY[:7], "HISTORY needs 8 rows to hold some out, but has 7"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(command, arguments, history, message):
    save("history.csv", history)
    assert message in command(*arguments)[0]
    assert not Path("out.csv").exists()
