"""A table's costs beside their inputs. No input may come from a later row."""

import numpy as np
import pytest

from tests.conftest import data_file
from torch_dfot.tables.cases import read_cases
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
        return read_cases(tmp_path / "table.csv", Options(**options), inputs, lags)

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
    costs, inputs = read_cases(file, Options(missing="drop-rows"), ["load_forecast", "temp_dca"], [1])
    prices, loads, temperatures = np.genfromtxt(file, delimiter=",", skip_header=1)[:, 1:].T.reshape(3, 2190, 24)
    kept = 1 + np.flatnonzero(~np.isnan(temperatures[1:]).any(1))
    np.testing.assert_array_equal(costs.values, prices[kept])
    np.testing.assert_array_equal(inputs.values, np.hstack([loads[kept], temperatures[kept], prices[kept - 1]]))
