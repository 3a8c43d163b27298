"""A table's costs beside their inputs. No input may come from a later row."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.conftest import data_file
from torch_dfot.tables.cases import Cases
from torch_dfot.tables.options import Options

pd = pytest.importorskip("pandas")
STAMPS = pd.date_range("2023-12-20", periods=30 * 4, freq="6h")
PRICES, LOADS = np.random.default_rng(0).normal(size=(2, 30, 4)).round(4)
LONG = pd.DataFrame({"when": STAMPS, "price": PRICES.ravel(), "load": LOADS.ravel()})
WIDE = pd.DataFrame(PRICES, columns=list("abcd")).assign(date=STAMPS[::4], wind=LOADS[:, 0])


@pytest.fixture
def read(tmp_path):
    def cases(frame, inputs=(), lags=(), date_format=None, **options):
        frame.to_csv(tmp_path / "table.csv", index=False, date_format=date_format)
        found = Cases(tmp_path / "table.csv", Options(**options), inputs, lags)
        costs, features = found.complete()
        return replace(costs, notes=tuple(found.notes)), features

    return cases


@pytest.mark.parametrize("date_format", [None, "%d.%m.%Y %H:%M", "%m/%d/%y %H:%M", "%b %d, %Y %I:%M %p"])
@pytest.mark.parametrize("arrange", [lambda frame: frame[::-1], lambda frame: frame.sample(frac=1, random_state=0)])
def test_lags_follow_the_dates_whatever_the_files_order(read, date_format, arrange):
    for frame, name, named in ((LONG, "load", LOADS), (WIDE, "wind", LOADS[:, :1])):
        costs, inputs = read(arrange(frame), [name], [1, 7], date_format)
        np.testing.assert_array_equal(costs.values, PRICES[7:])
        np.testing.assert_array_equal(inputs.values, np.hstack([named[7:], PRICES[6:-1], PRICES[:-7]]))
        assert costs.notes[-1] == "dropped 7 rows whose lagged costs are not known"


def test_the_inputs_are_named_and_lose_the_items_that_the_costs_lose(read):
    costs, inputs = read(LONG, ["load"], [2], value="price", ignore=["06:00", "12:00"])
    assert costs.columns == ("00:00", "18:00")
    assert inputs.columns == ("load 00:00", "load 18:00", "00:00, lag 2", "18:00, lag 2")


def test_an_item_of_a_long_table_can_be_an_input(read):
    costs, inputs = read(LONG, ["00:00"], value="price")
    np.testing.assert_array_equal(costs.values, PRICES[:, 1:])
    np.testing.assert_array_equal(inputs.values, PRICES[:, :1])


def test_a_dropped_day_leaves_no_lag_reaching_past_it(read):
    gappy = LONG.copy()
    gappy.loc[4 * 10, "price"] = np.nan
    gappy.loc[4 * 20, "load"] = np.nan
    costs, inputs = read(gappy, ["load"], [1], missing="drop-rows")
    kept = np.setdiff1d(np.arange(30), [0, 10, 11, 20])
    np.testing.assert_array_equal(costs.values, PRICES[kept])
    np.testing.assert_array_equal(inputs.values[:, 4:], PRICES[kept - 1])
    with pytest.raises(ValueError, match="line 82 has nothing for load"):
        read(gappy, ["load"], [1])


def test_rows_without_dates_keep_their_order_with_a_note(read):
    costs, inputs = read(WIDE[list("abcd")], lags=[1])
    np.testing.assert_array_equal(inputs.values, PRICES[:-1])
    assert "oldest first" in costs.notes[0]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (LONG, {"inputs": ["price"], "value": "price"}, "price holds costs, so as an input it would give them away"),
        (WIDE, {"inputs": ["a"], "columns": ["a", "b"]}, "a holds costs"),
        (
            LONG,
            {"inputs": ["lode"], "value": "price"},
            "no header with the columns lode; it has when, price, load, 00:00",
        ),
        (WIDE.assign(date="2024-01-01"), {"lags": [1]}, "several are for 2024-01-01"),
        (WIDE[:3].assign(date=["2/1/24", "1/2/24", "3/3/24"]), {"lags": [1]}, "labels do not settle"),
        (WIDE[:3].assign(date=["today", "yesterday", "before"]), {"lags": [1]}, "Write dates as 2024-01-31"),
        (WIDE.assign(wind=np.nan), {"inputs": ["wind"], "missing": "drop-columns"}, "none of its inputs is left"),
    ],
)
def test_what_could_leak_or_mislead_is_refused(read, frame, options, message):
    with pytest.raises(ValueError, match=message):
        read(frame, **options)


def test_the_published_prices_of_pjm():
    file = data_file("pjm_storage_data.csv")
    costs, inputs = Cases(file, Options(missing="drop-rows"), ["load_forecast", "temp_dca"], [1]).complete()
    prices, loads, temperatures = np.genfromtxt(file, delimiter=",", skip_header=1)[:, 1:].T.reshape(3, 2190, 24)
    kept = 1 + np.flatnonzero(~np.isnan(temperatures[1:]).any(1))
    np.testing.assert_array_equal(costs.values, prices[kept])
    np.testing.assert_array_equal(inputs.values, np.hstack([loads[kept], temperatures[kept], prices[kept - 1]]))


def counted(times, **labels):
    """Each row's first cost is its number among `times`, so a lagged cost says which row it came from."""
    return pd.DataFrame({"date": times, "a": np.arange(len(times)) + 0.5, "b": 0.25, **labels})


CALENDARS = {
    "days": pd.date_range("2024-01-01", periods=61),
    "working days": pd.bdate_range("2024-01-01", periods=61),
    "Sunday to Thursday": pd.bdate_range("2024-01-01", periods=61, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "weeks": pd.date_range("2024-01-05", periods=61, freq="7D"),
    "four weeks": pd.date_range("2024-01-05", periods=61, freq="28D"),
    "ten days": pd.date_range("2024-01-05", periods=61, freq="10D"),
    "months": pd.date_range("2019-01-01", periods=61, freq="MS"),
    "quarters": pd.date_range("2000-01-01", periods=61, freq="QS"),
    "years": pd.date_range("1960-01-01", periods=61, freq="YS"),
    "six hours": pd.date_range("2024-01-01", periods=61, freq="6h"),
    "office hours": pd.date_range("2024-01-04 09:00", periods=61, freq="bh"),
}


@pytest.mark.parametrize("times", CALENDARS.values(), ids=CALENDARS)
@settings(max_examples=5)
@given(absent=st.sets(st.integers(1, 50), max_size=6), lag=st.integers(1, 7))
def test_a_lag_counts_the_steps_of_the_tables_own_calendar(tmp_path_factory, times, absent, lag):
    path = tmp_path_factory.mktemp("calendar") / "table.csv"
    counted(times[:60]).drop(index=absent).to_csv(path, index=False)
    cases = Cases(path, Options(columns=["a", "b"]), lags=[lag])
    costs, inputs = cases.complete()
    expected = np.array([row for row in range(lag, 60) if not {row, row - lag} & absent])
    np.testing.assert_array_equal(costs.values[:, 0], expected + 0.5)
    np.testing.assert_array_equal(inputs.values[:, 0], expected - lag + 0.5)
    to_come = cases.blank()
    assert to_come.times.tolist() == [times[60]]
    assert to_come.values.tolist() == [[60.5 - lag, 0.25]]


def test_the_first_days_of_each_month_do_not_follow_each_other(read):
    days = [f"2024-{month:02}-{day:02}" for month in range(1, 7) for day in range(1, 6)]
    costs, _ = read(counted(days), lags=[1])
    assert list(costs.rows) == [day for day in days if not day.endswith("01")]


def test_month_ends_and_closing_times_that_vary_still_follow_each_other(read):
    closes = pd.bdate_range("2024-01-01 17:00", periods=40, normalize=False) + pd.to_timedelta(np.arange(40) % 7, "m")
    for times in (pd.date_range("2020-01-31", periods=40, freq="ME"), closes):
        assert len(read(counted(times), lags=[1])[0]) == 39


def test_one_saturday_does_not_part_every_monday_from_its_friday(read):
    days = pd.bdate_range("2024-01-01", periods=100).append(pd.to_datetime(["2024-02-03"]))
    costs, inputs = read(counted(days), lags=[1])
    np.testing.assert_array_equal(inputs.values[:, 0], np.arange(99) + 0.5)
    assert "dropped 1 row on an unusual weekday or hour" in costs.notes


DAYS = pd.date_range("2022-01-01", periods=400)
IDS = np.random.default_rng(0).permutation(400)
DIGITS = counted(DAYS.strftime("%d%m%Y").astype(int))
UNSETTLED = {
    "ddmmyyyy": DIGITS,
    "ddmmyyyy, sorted as numbers": DIGITS.sort_values("date"),
    "ddmmyyyy under another name": DIGITS.rename(columns={"date": "delivery"}),
    "mmddyy": counted(DAYS.strftime("%m%d%y")),
    "ids": counted(IDS).rename(columns={"date": "id"}),
}


@pytest.mark.parametrize("frame", UNSETTLED.values(), ids=UNSETTLED)
@pytest.mark.parametrize("is_long", [False, True])
def test_numbers_that_do_not_count_time_are_refused(read, frame, is_long):
    label = frame.columns[0]
    long = {"time": label, "item": "variable", "value": "value"} if is_long else {}
    with pytest.raises(ValueError, match="labels do not settle"):
        read(frame.melt(label) if is_long else frame, lags=[1], **long)


@pytest.mark.parametrize("name", ["day", "time", "id"])
def test_a_counter_gives_the_order_and_shows_the_gaps(read, name):
    newest_first = counted(np.arange(40)).rename(columns={"date": name}).drop(index=[20])[::-1]
    costs, inputs = read(newest_first, lags=[1])
    np.testing.assert_array_equal(costs.values[:, 0], np.setdiff1d(np.arange(1, 40), [20, 21]) + 0.5)
    np.testing.assert_array_equal(inputs.values[:, 0], costs.values[:, 0] - 1)


def test_uneven_dates_are_refused_and_the_way_out_works(read):
    frame = counted(pd.Timestamp("2020-01-01") + pd.to_timedelta(IDS[:40].cumsum(), "D"))
    with pytest.raises(ValueError, match=r"evenly spaced dates.*set ignore"):
        read(frame, lags=[1])
    assert len(read(frame, lags=[1], ignore=["date"])[0]) == 39
