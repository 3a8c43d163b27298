"""`torch-dfot compare` on files with dates."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_compare import command  # noqa: F401
from tests.conftest import data_file
from torch_dfot import oracles, stats

pd = pytest.importorskip("pandas")
STAMPS = pd.date_range("2023-01-01", "2025-01-01", freq="6h", inclusive="left")
NORTH, SOUTH = np.random.default_rng(0).normal(size=(2, 731, 4)).round(3)
NORTH[365:, 1] += 1
HUBS = pd.DataFrame({"North": NORTH.ravel(), "South": SOUTH.ravel()}, STAMPS.rename("time")).rename_axis(columns="hub")
HUBS = HUBS.stack().rename("price").reset_index().assign(volume=1.5)
ONE_HUB = ("--value", "price", "--where", "hub=North")


@pytest.fixture
def split(command):  # noqa: F811
    HUBS.to_csv("prices.csv", index=False)

    def run(*arguments, files=("prices.csv",), at="2024-01-01"):
        return command("--split-at", at, *arguments, files=files)

    return run


def test_one_file_gives_both_sides(split):
    status, output, messages = split(*ONE_HUB, "--json", "--report", "page.html")
    found = json.loads(output)
    expected = stats.compare(NORTH[:365], NORTH[365:], oracles.TopK(2))
    assert (status, found["sizes"], found["warnings"]) == (0, [365, 366], [])
    assert (found["distance"], found["p_value"]) == (pytest.approx(expected.distance), expected.p_value)
    assert "NEW: 366 rows (2024-01-01 to 2024-12-31)" in messages
    assert "prices.csv before 2024-01-01 against prices.csv from 2024-01-01" in Path("page.html").read_text("utf-8")


def test_monthly_files_are_one_table(split, command):  # noqa: F811
    for month, rows in HUBS.groupby(HUBS.time.dt.strftime("%Y-%m")):
        rows.to_csv(f"{month}.csv.gz", index=False)
    expected = split(*ONE_HUB)[:2]
    assert split(*ONE_HUB, files=sorted(map(str, Path().glob("*.gz"))))[:2] == expected
    assert command(*ONE_HUB, files=["2023-*.csv.gz", "2024-*.csv.gz"])[:2] == expected


def test_limits_cut_both_sides_and_other_seasons_get_a_warning(split):
    found = json.loads(split(*ONE_HUB, "--json", "--since", "2023-01-11", "--before", "2024-09")[1])
    assert found["sizes"] == [355, 244]
    assert "the seasons differ: the rows of OLD run from 2023-01-11" in found["warnings"][0]


def test_overlapping_files_get_a_warning(split, command):  # noqa: F811
    assert "the dates of OLD and those of NEW overlap" in command(*ONE_HUB, files=["prices.csv"] * 2)[2]


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        (ONE_HUB, {"at": "2026"}, "no rows from 2026: they run from 2023-01-01 to 2024-12-31"),
        (ONE_HUB, {"at": "1/1/24"}, "must be written as 2024, 2024-01-31"),
        ((*ONE_HUB, "--before", "2024"), {}, "in prices.csv from 2024-01-01, the table has no rows before 2024"),
        ((), {}, "set --value to the column of costs, among price and volume; or set --columns"),
        (("--value", "price", "--where", "hub"), {}, "as in hub=North"),
        ((), {"files": ["old.csv"]}, "have no dates. If the day and the month could be swapped, set --dayfirst or"),
    ],
    ids=range(6),
)
def test_a_mistake_names_the_commands_options(split, arguments, settings, message):
    assert message in split(*arguments, **settings)[0]


def test_files_on_different_clocks_stop_and_then_agree(command):  # noqa: F811
    prices = pd.Series(NORTH.ravel(), STAMPS.tz_localize("UTC").rename("time"), name="price")
    prices.to_csv("utc.csv")
    prices.tz_convert("Etc/GMT-6").to_csv("local.csv")
    files = ["utc.csv", "local.csv"]
    assert "Set --timezone" in command("--missing", "drop-rows", files=files)[0]
    assert command("--timezone", "UTC", files=files)[1].startswith("No change in decisions was detected (p = 1).")


def test_two_years_of_one_zone_of_smard_keep_every_day(split):
    file = str(data_file("smard_hourly_2023_2025.csv"))
    assert "set --repair-dst" in split("--value", "Netherlands", files=[file])[0]
    options = ("--value", "Netherlands", "--repair-dst", "--before", "2025", "--block", "7", "--json")
    found = json.loads(split(*options, files=[file])[1])
    assert (found["sizes"], len(found["items"]), found["warnings"]) == ([365, 366], 24, [])
