"""Tables with a row for each time and item."""

import numpy as np
import pytest

from tests.conftest import data_file
from tests.tables.test_wide import read, written
from torch_dfot.tables import read_table

pd = pytest.importorskip("pandas")
STAMPS = pd.date_range("2023-12-25", periods=20 * 12, freq="2h")
VALUES = np.random.default_rng(0).normal(size=(20, 12)).round(4)
LONG = pd.DataFrame({"when": STAMPS, "date": STAMPS.date, "slot": STAMPS.hour, "price": VALUES.ravel()})
LONG = LONG.assign(zone="zone " + LONG.slot.astype(str), load=LONG.price**2).sample(frac=1, random_state=0)


@pytest.mark.parametrize("date_format", [None, "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%Y-%m-%dT%H:%M:%S+01:00"])
def test_timestamps_give_a_row_for_each_day(date_format):
    table = read(LONG[["when", "price", "load"]].to_csv(index=False, date_format=date_format), value="price")
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.columns == tuple(f"{hour:02}:00" for hour in range(0, 24, 2))


@pytest.mark.parametrize("columns", [["date", "slot"], ["zone", "date"], ["when"]], ids=str)
@pytest.mark.parametrize("save", ["to_csv", "to_excel", "to_parquet"])
def test_one_column_of_values_needs_no_option(columns, save):
    table = read(written(getattr(LONG[[*columns, "price"]], save), index=False))
    np.testing.assert_array_equal(table.values, VALUES)
    assert (table.rows[0], table.rows[-1]) == ("2023-12-25", "2024-01-13")


def test_named_columns_and_items():
    options = {"time": "date", "item": "zone", "value": "price"}
    np.testing.assert_array_equal(
        read(LONG.to_csv(), columns=["zone 4", "zone 0"], **options).values, VALUES[:, [2, 0]]
    )
    np.testing.assert_array_equal(read(LONG.to_csv(), ignore=["zone 0"], **options).values, VALUES[:, 1:])


def test_dates_that_read_both_ways_keep_the_files_order():
    table = read("date,zone,price\n2/1/24,a,1\n2/1/24,b,2\n2/1/24,Total,3\n1/2/24,Total,7\n1/2/24,b,4\n1/2/24,a,3\n")
    assert (table.rows, table.columns, table.values.tolist()) == (("2/1/24", "1/2/24"), ("a", "b"), [[1, 2], [3, 4]])


def test_absent_and_doubled_rows_are_reported_or_dropped():
    rows = LONG.sort_index()[["date", "slot", "price"]]
    for content, cause in (
        (rows.drop(13), "no line is for 2023-12-26 and the item 2"),
        (pd.concat([rows, rows.iloc[[13]]]), "lines 15 and 242 are all for 2023-12-26 and the item 2"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(content.to_csv(index=False))
        np.testing.assert_array_equal(
            read(content.to_csv(index=False), missing="drop-rows").values, np.delete(VALUES, 1, 0)
        )


def test_a_long_table_is_not_read_as_a_wide_one_in_silence():
    with pytest.raises(ValueError, match=r"a row for each date and slot; set value .* among price and load"):
        read(LONG[["date", "slot", "price", "load"]].to_csv(index=False))
    with pytest.raises(ValueError, match=r"a row for each when; set value .* among price and load; or set columns"):
        read(LONG[["when", "price", "load"]].to_csv(index=False))
    with pytest.raises(ValueError, match="set time and item"):
        read(LONG[["price", "load"]].to_csv(index=False), value="price")


def test_the_published_prices_of_pjm():
    file = data_file("pjm_storage_data.csv")
    table = read_table(file, value="da_price")
    np.testing.assert_array_equal(table.values, pd.read_csv(file).da_price.to_numpy().reshape(2190, 24))


def test_the_published_bike_rentals():
    file = data_file("bike_hour.csv")
    rows = pd.read_csv(file, parse_dates=["dteday"], date_format="%m/%d/%y")
    table = read_table(file, value="cnt", missing="drop-rows")
    np.testing.assert_array_equal(table.values, rows.pivot(index="dteday", columns="hr", values="cnt").dropna())
    with pytest.raises(ValueError, match="a row for each dteday and hr; set value"):
        read_table(file)
