"""`torch-dfot reduce`."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import torch_dfot as dfot
from tests.cli.test_compare import NAMES, NEW, OLD, PROGRAM, save
from torch_dfot import cli, oracles, tables
from torch_dfot.tables.writing import write_weighted

ORACLE, COUNTS = oracles.TopK(2), np.arange(150) % 7


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save("old.csv", OLD)
    save("new.csv", NEW[:, ::-1], NAMES[::-1])
    save("weighted.csv", np.c_[OLD, COUNTS], [*NAMES, "days"])

    def run(*arguments, table="old.csv"):
        usual = [word for pair in (("--oracle", "TopK(2)"), ("-k", "3")) if pair[0] not in arguments for word in pair]
        monkeypatch.setattr(sys, "argv", ["torch-dfot", "reduce", table, *usual, *arguments])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, capsys.readouterr().out

    return run


def test_json_holds_the_librarys_menu(command):
    status, output = command("--json", "--held-out", "new.csv")
    found, menu = json.loads(output), dfot.reduce_scenarios(OLD, ORACLE, 3)
    assert (status, found["items"], found["held_out_regret"]) == (0, NAMES, pytest.approx(menu.regrets(NEW).mean()))
    for name in ("regret", "weights", "scenarios", "decisions", "labels"):
        assert found[name] == getattr(menu, name).tolist()


def test_written_tables_read_back_whole(command):
    _, output = command("--weights", "days", "--scenarios", "s.csv", "--decisions", "d.csv", table="weighted.csv")
    menu = dfot.reduce_scenarios(tables.Table(OLD, tuple(NAMES)), ORACLE, 3, COUNTS)
    assert output == f"{menu}\n"
    for path, expected in (("s.csv", menu.scenarios), ("d.csv", menu.decisions)):
        table = tables.read_table(path)
        assert table.columns == ("weight", *NAMES)
        np.testing.assert_array_equal(table.values, np.c_[menu.weights.numpy(), expected.numpy()])


@pytest.mark.parametrize(
    "names",
    [
        ("=1+1", "@SUM(A1)", "+x", "-y"),
        ("-1.5", "+2", "2020", "0.25"),
        ("id", "Total", "date", "year"),
        ("weight", "a,b", "c;d", 'e"f'),
        ("NA", "-", "#N/A", "1 AM"),
    ],
    ids=range(5),
)
def test_names_stay_text_in_a_spreadsheet_and_read_back(command, names):
    with open("named.csv", "w", newline="") as file:
        rows = ([day, name, cost] for day, costs in enumerate(OLD) for name, cost in zip(names, costs, strict=True))
        csv.writer(file).writerows([["run", "label", "cost"], *rows])
    table = tables.read_table("named.csv", time="run", item="label", value="cost", columns=names)
    for values in (table.values[:2], np.eye(2, 4)):
        write_weighted("written.csv", table.columns, [0.25, 0.75], values.tolist())
        header = next(csv.reader(Path("written.csv").read_text().splitlines()))
        assert not any(cell.startswith(("=", "+", "-", "@")) for cell in header)
        again = tables.read_table("written.csv")
        assert again.columns[1:] == table.columns
        np.testing.assert_array_equal(again.values[:, 1:], values)


def test_the_commands_files_hold_no_formula(command):
    save("formulas.csv", OLD, ["=A1", *NAMES[1:]])
    command("--scenarios", "s.csv", "--decisions", "d.csv", table="formulas.csv")
    assert all(Path(path).read_text().startswith("weight,'=A1,south") for path in ("s.csv", "d.csv"))


def test_a_file_that_a_pattern_reads_is_not_overwritten(command):
    assert "differ from the command's other files" in command("--scenarios", "old.csv", table="ol*.csv")[0]


def test_observed_rows_are_named(command):
    Path("days.csv").write_text("date,a,b,c\n2024-01-01,3,2,0\n2024-01-02,0,2,3.5\n2024-01-03,9,0,9\n")
    found = json.loads(command("--observed", "--json", table="days.csv")[1])
    assert dict(zip(found["rows"], found["scenarios"], strict=True))["2024-01-02"] == [0, 2, 3.5]


def test_the_plot_is_written(command):
    pytest.importorskip("matplotlib")
    assert command("--plot", "k.png", "--held-out", "new.csv")[0] == 0
    assert Path("k.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("-k", "151"), "k must be at most the number of rows, 150, got 151"),
        (("--weights", "days"), "old.csv has no column 'days' for --weights"),
        (("--weights", "north"), "weights in old.csv must be non-negative"),
        (("--scenarios", "./old.csv"), "differ from the command's other files"),
        (("--scenarios", "a.csv", "--decisions", "a.csv"), "differ from the command's other files"),
        (("--plot", "k.csv"), "must end in .png"),
        (("--scenarios", "nowhere/a.csv"), "a folder that exists"),
        (("--columns", "north", "south", "-k", "1"), "leaves the oracle no choice"),
        (("--held-out", "weighted.csv"), "the numbers of items differ"),
    ],
)
def test_a_mistake_ends_in_a_message_and_writes_nothing(command, arguments, message):
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert message in command(*arguments)[0]
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_a_table_that_names_some_variables_is_completed_from_the_file(command):
    Path("plan.lp").write_text(PROGRAM)
    save("some.csv", np.c_[OLD[:, :2], COUNTS], [*NAMES[:2], "days"])
    _, output = command("--oracle", "plan.lp", "--weights", "days", "--json", table="some.csv")
    found = json.loads(output)
    assert found["items"] == NAMES[::-1]
    np.testing.assert_allclose(np.array(found["scenarios"])[:, :2], 1)


def test_written_scenarios_come_with_a_word_on_risk(command, capsys, monkeypatch):
    monkeypatch.setattr(
        sys, "argv", ["torch-dfot", "reduce", "old.csv", "--oracle", "TopK(2)", "-k", "3", "--scenarios", "s.csv"]
    )
    with pytest.raises(SystemExit):
        cli.main()
    assert "reweight --draw" in capsys.readouterr().err


@pytest.mark.parametrize("option", ["--scenarios", "--decisions"])
def test_a_file_is_replaced_only_by_force(command, tmp_path, option):
    (tmp_path / "mine.csv").write_text("mine")
    assert "mine.csv exists; choose another name, or pass --force" in command(option, "mine.csv")[0]
    assert (tmp_path / "mine.csv").read_text() == "mine"
    assert command(option, "mine.csv", "--force")[0] == 0
    assert len(tables.read_table("mine.csv")) == 3
