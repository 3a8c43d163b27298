"""Tables that look like one plain wide table, and are not."""

import csv
import io
import re

import numpy as np
import pytest

from tests.tables.test_wide import read, workbook, written

pd = pytest.importorskip("pandas")
VALUES = np.random.default_rng(0).normal(50, 20, (6, 2)).round(2)
DAYS = pd.date_range("2024-01-15", periods=6, name="Date")


def in_both_formats(text):
    def typed(cell):
        return float(cell) if re.fullmatch(r"-?[\d.]+", cell) else cell or None

    return text, workbook(sheet=[list(map(typed, row)) for row in csv.reader(io.StringIO(text))])


FIRST = "Prices\n,north,south\n202311,4.5,5.5\n202312,6.5,7.5\n"


@pytest.mark.parametrize(
    ("second", "values"),
    [
        ("\nTrades\n,north,south\n202311,10,20\n202312,30,40\n", [[10, 20], [30, 40]]),
        ("Trades\n,north,south\n202311,10,20\n202312,30,40\n", [[10, 20], [30, 40]]),
        (",north,south\n202311,10,20\n202312,30,40\n", [[10, 20], [30, 40]]),
        (",,\nTrades,,\n202311,10.5,20\n202312,30.5,40\n", [[10.5, 20], [30.5, 40]]),
        ("\nBy year\n,north,south\n2022,1.5,2.5\n2023,3.5,4.5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("\n2024 trades\n,north,south\n202311,10,20\n202312,30,40\n", [[10, 20], [30, 40]]),
        ("\nid,east,west\n7,1.5,2.5\n9,3.5,4.5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("\nOthers\n,a,b,c,d\n202311,1.5,2,3,4\n202312,5,6,7,8.5\n", [[1.5, 2, 3, 4], [5, 6, 7, 8.5]]),
        ("\nOthers\n,a\n202311,1.5\n202312,2.5\n", [[1.5], [2.5]]),
    ],
    ids=range(9),
)
def test_stacked_tables_stop_and_offer_a_choice(second, values):
    for content in in_both_formats(FIRST + second):
        with pytest.raises(ValueError, match=r"several tables.*set section to one of 1 \('Prices', from .* 3\) and 2"):
            read(content)
        assert read(content, section="prices").values.tolist() == [[4.5, 5.5], [6.5, 7.5]]
        assert read(content, section=2).values.tolist() == values


@pytest.mark.parametrize(
    "content",
    [
        "Prices\na,b\n1.5,2\n3.5,4\n\nVolumes\na,b\n10,20\n30,40\n",
        "Prices\nshop,a,b\nx,1.5,2\ny,3.5,4\n\nVolumes\nshop,a,b\nx,10,20\ny,30,40\n",
        "Prices\ndate,1,2\n2024-01-15,1.5,2.5\n2024-01-16,3.5,4\nVolumes\ndate,1,2\n2024-01-15,10,20\n2024-01-16,30,40\n",
        "Prices\nyear a b\n2023 1.5 2\n2024 3.5 4\n\nTraded volumes\nyear a b\n2023 10 20\n2024 30 40",
    ],
    ids=range(4),
)
def test_other_kinds_of_stacked_tables(content):
    with pytest.raises(ValueError, match="set section to one of"):
        read(content)
    assert read(content, section=2).values.tolist() == [[10, 20], [30, 40]]
    assert len(read(content, section="all")) == 4
    with pytest.raises(ValueError, match="no section '3'"):
        read(content, section=3)


@pytest.mark.parametrize(
    "content",
    [
        "January\ndate,a,b\n2024-01-30,1,2.5\n2024-01-31,3,4\n\nFebruary\ndate,a,b\n2024-02-01,5,6\n",
        "date,a,b\n2024-01-30,1,2.5\n2024-01-31,3,4\ndate,a,b\n2024-01-31,3,4\n2024-02-01,5,6\n",
        "Costs\na,b\n1,2.5\n3,4\n\nCosts\na,b\n5,6\n",
        "shop,a,b\nx,1,2.5\ny,3,4\n\nSouth\nshop,a,b\nz,5,6\n",
        "latitude,longitude,zone\n52.5,13.4,CET\n\ndate,a,b\n2024-01-30,1,2.5\n2024-01-31,3,4\n2024-02-01,5,6\n",
        "fact,value\nYear,2024\nStore,7\n\ndate,a,b\n2024-01-30,1,2.5\n2024-01-31,3,4\n2024-02-01,5,6\n",
        "date,a,b\n2024-01-30,1,2.5\n2024-01-31,3,4\n2024-02-01,5,6\n\nTotal,9,12.5\nAverage,3,4.2\n",
        "shop,a,b\nx,1,2.5\ny,3,4\n\nz,5,6\n",
        'a,b,note\n1,2.5,"first\n\nsecond\nthird"\n3,4,\n5,6,\n',
    ],
    ids=range(9),
)
def test_pages_of_one_table_are_one_table(content):
    assert read(content, ignore=["note"] * ("note" in content)).values.tolist() == [[1, 2.5], [3, 4], [5, 6]]


NODES = pd.DataFrame(
    {"when": DAYS.repeat(2), "name": ["east", "west"] * 6, "node": [4001, 4007] * 6, "price": VALUES.ravel()}
)


@pytest.mark.parametrize(
    "frame",
    [
        NODES,
        NODES.drop(columns="name").assign(losses=0.25 * NODES.price),
        NODES.drop(columns="node").assign(volume=np.arange(12) ** 2 % 7),
        NODES.assign(when=DAYS.repeat(2) + pd.to_timedelta(np.arange(12) // 2, "h")),
        NODES.assign(when=np.repeat(range(2015, 2021), 2)).rename(columns={"when": "year"}),
        NODES.assign(when=np.repeat(range(6), 2)).rename(columns={"when": "day"}),
        NODES.assign(when=np.repeat(["Jan", "Feb", "Mar", "Apr", "May", "Jun"], 2)).rename(columns={"when": "month"}),
        NODES.assign(when=[f"{2020 + n // 4}-S{n // 2 % 2 + 1}" for n in range(12)], updated="2024-05-17"),
    ],
    ids=range(8),
)
def test_repeated_timestamps_mean_a_long_table(frame):
    for rows in (frame, frame[:-1]):
        with pytest.raises(ValueError, match=r"set value to the column of costs, among .*price"):
            read(rows.to_csv(index=False))
    np.testing.assert_array_equal(read(frame.to_csv(index=False), value="price").values, VALUES)
    assert len(read(frame.to_csv(index=False), columns=["price"])) == 12


def test_repeats_that_may_be_a_long_table_are_rows_only_on_request():
    wide = pd.DataFrame(np.tile(VALUES, (2, 1)), DAYS.repeat(2), ["a", "b"])
    for labels in ({}, {"scenario": [1, 2] * 6}, {"order": list("abcdefghijkl")}):
        np.testing.assert_array_equal(read(wide.assign(**labels).to_csv()).values, wide)
    for frame in (wide.assign(time=["06:00", "18:00"] * 6), pd.concat([wide] * 12).sort_index()):
        with pytest.raises(ValueError, match="or set columns, to take each row as a cost vector"):
            read(frame.to_csv())
        np.testing.assert_array_equal(read(frame.to_csv(), columns=["a", "b"]).values, frame[["a", "b"]])


HUBS = pd.DataFrame(
    [
        (day, hour, hub, 100 * day.day + 10 * hour + n + 0.5)
        for day in DAYS
        for hour in (6, 7, 8)
        for n, hub in enumerate("NSW")
    ],
    columns=["date", "hour", "hub", "price"],
)
HUB_PRICES = HUBS.price.to_numpy().reshape(6, 3, 3)


@pytest.mark.parametrize("options", [{}, {"value": "price"}, {"time": "date", "item": "hour"}], ids=str)
def test_several_hubs_stop_and_where_keeps_one(options):
    with pytest.raises(ValueError, match="set where to keep one hub, such as 'hub=N'"):
        read(HUBS.to_csv(index=False), **options)
    for where in ({"hub": "S"}, "hub=S", ["Hub = s"]):
        np.testing.assert_array_equal(read(HUBS.to_csv(), where=where, **options).values, HUB_PRICES[:, :, 1])


def test_hubs_can_be_the_items():
    table = read(HUBS.to_csv(index=False), item="hub", where={"hub": ["N", "W"]})
    np.testing.assert_array_equal(table.values, HUB_PRICES.reshape(18, 3)[:, [0, 2]])
    assert table.times[1] == np.datetime64("2024-01-15T07")
    np.testing.assert_array_equal(read(HUBS.to_csv(), where={"hour": 7.0}).values, HUB_PRICES[:, 1])


def test_where_leaves_no_code_among_the_costs():
    content = NODES.assign(other=NODES.price + 1).to_csv(index=False)
    assert read(content, where={"name": "east"}).columns == ("price", "other")
    assert read(written(NODES.assign(other=1.5).to_parquet), where={"node": 4007}).columns == ("price", "other")


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"hub": "E"}, "no row where hub is 'E'; it has 'N', 'S' and 'W'"),
        ({"zone": "N"}, "no header with the columns zone"),
        ("hub", "where must name a column and its value"),
        ({"hub": "N", "price": 1561.5}, "no row where hub is N and price is 1561.5"),
    ],
)
def test_a_wrong_condition_is_named(where, message):
    with pytest.raises(ValueError, match=message):
        read(HUBS.to_csv(index=False), where=where)


def quotes(*fields, index=DAYS):
    columns = pd.MultiIndex.from_product([fields, ["AAA", "BBB"]], names=["Price", "Ticker"])
    return pd.DataFrame(np.hstack([VALUES + 1000 * n for n in range(len(fields))]), index, columns)


@pytest.mark.parametrize("save", ["to_csv", "to_excel"])
@pytest.mark.parametrize(
    "index", [DAYS, pd.Index(list("uvwxyz"), name="shop"), pd.Index([9, 4, 7, 1, 3, 8], name="store")], ids=range(3)
)
def test_a_header_of_several_rows(save, index):
    with pytest.raises(ValueError, match="several rows; set value to the word above the costs, among Close, Volume"):
        read(written(getattr(quotes("Close", "Volume", index=index), save)))
    for fields, options in (
        (["Close"], {}),
        (["Close"], {"value": "Close"}),
        (["Close", "Volume"], {"value": "close"}),
        (["Close", "High", "Volume"], {"value": "Close"}),
    ):
        table = read(written(getattr(quotes(*fields, index=index), save)), **options)
        assert table.columns == ("AAA", "BBB")
        np.testing.assert_array_equal(table.values, VALUES)
    both = written(getattr(quotes("Close", "Volume", index=index), save))
    np.testing.assert_array_equal(read(both, columns=["Close BBB", "Volume AAA"]).values, VALUES[:, ::-1] + [0, 1000])
    assert read(both, value="AAA").columns == ("Close", "Volume")


@pytest.mark.parametrize("units", [",-,-", "-,-,-", "Unit,-,-", ",EUR/MWh,MW", "-,EUR,-", "[-],[€],[kg]", "Unit,p,q"])
@pytest.mark.parametrize("labels", [("2024-01-15", "2024-01-16"), ("x", "y")], ids=["dates", "text"])
def test_a_row_of_units_is_skipped(units, labels):
    table = read(f"when,a,b\n{units}\n{labels[0]},1.5,2\n{labels[1]},3,4\n")
    assert (table.columns, table.values.tolist()) == (("a", "b"), [[1.5, 2], [3, 4]])
    assert table.notes[0] == "skipped line 2 (above the numbers)"


def test_a_unit_may_stand_both_above_and_beside_the_costs():
    assert read("a,b,currency\nEUR,EUR,EUR\n1.5,2,EUR\n3,4,EUR\n").values.tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("line", [2, 3, 4])
@pytest.mark.parametrize("options", [{}, {"value": "price"}], ids=str)
@pytest.mark.parametrize("times", [DAYS.repeat(2), np.repeat(list("uvwxyz"), 2)], ids=["dates", "text"])
def test_a_record_with_a_word_for_its_value_is_no_header(line, options, times):
    frame = NODES.drop(columns="node").assign(when=times).astype({"price": object})
    frame.loc[line - 2, "price"] = "tbd"
    options = options and {"time": "when", "item": "name", **options}
    with pytest.raises(ValueError, match=f"line {line} has 'tbd' for price.* set na_values"):
        read(frame.to_csv(index=False), **options)


def test_a_name_beyond_the_last_field_is_an_empty_column():
    lines = "".join(f"2024-01-{day} {hour}:00,{day}.{hour},EUR\n" for day in (15, 16) for hour in (11, 23))
    assert read(f"time,price,currency,BZN|YY\n{lines}").values.tolist() == [[15.11, 15.23], [16.11, 16.23]]
    with pytest.raises(ValueError, match="line 2 has nothing for c"):
        read("a,b,c\n1.5,2\n3.5,4\n")


COUNTS = np.array([[41, 35, 38], [44, 36, 39], [40, 52, 47]])


@pytest.mark.parametrize("names", ["FI NO SE", "NO SE DK", "MY ID TH", "DE FR HR", "dk no se"])
def test_a_code_of_a_country_is_not_an_id(names):
    table = read(pd.DataFrame(COUNTS, DAYS[:3], names.split()).to_csv())
    assert table.columns == tuple(names.split())


def test_an_id_is_still_set_aside_and_a_doubt_is_named():
    assert read("NO,DK,SE\n1,41,38\n2,44,39\n3,40,47\n").columns == ("DK", "SE")
    assert read("ID,A,B\n17,41,38\n4,44,39\n99,40,47\n").columns == ("A", "B")
    assert read("ID,DK,SE\n17,41.5,38\n4,44,39\n99,40,47\n").columns == ("DK", "SE")
    with pytest.raises(ValueError, match="ID may hold ids or costs"):
        read(pd.DataFrame(COUNTS, DAYS[:3], ["ID", "MY", "TH"]).to_csv())
    tickers = pd.DataFrame(COUNTS, DAYS[:3], ["AAPL", "T", "MSFT"]).to_csv()
    with pytest.raises(ValueError, match=r"T may hold ids or costs; set ignore .* or set columns"):
        read(tickers)
    assert read(tickers, ignore=["T"]).columns == ("AAPL", "MSFT")


def test_an_item_has_one_name_in_both_normal_forms():
    content = NODES.assign(name=["Malmö", "Umeå"] * 3 + ["Malmo\u0308", "Umea\u030a"] * 3)
    for saved in (content.to_csv(index=False), written(content.to_parquet)):
        assert read(saved, value="price").columns == ("Malmö", "Umeå")
        assert len(read(saved, where={"name": "Malmö"}, columns=["price"])) == 6
        assert read(saved, value="price", columns=["Umea\u030a"]).columns == ("Umeå",)


@pytest.mark.parametrize("marker", [":", "n/e", "N/E", "..."])
def test_publishers_markers_are_gaps(marker):
    content = f"geo,a,b\nAT,{marker},0.2\nBE,0.3,0.4\nCZ,0.5,{marker}\n"
    with pytest.raises(ValueError, match="lacks 2 values"):
        read(content)
    assert read(content, missing="drop-rows").rows == ("BE",)


def test_the_users_own_markers_are_gaps():
    frame = pd.DataFrame({"a": [1.5, -999, 3.5], "b": [2.5, 4.5, -99.99]})
    for content in (
        frame.to_csv(float_format="%.2f"),
        frame.to_csv(sep=";", decimal=","),
        frame.to_csv().replace("-999.0", "Pending"),
        written(frame.astype("float32").to_parquet),
        written(frame.to_excel),
    ):
        assert read(content, na_values=[-999, "-99.99", "pending"], missing="drop-rows").values.tolist() == [[1.5, 2.5]]
    with pytest.raises(ValueError, match=r"line 3 has '-999.0' for a"):
        read(frame[:2].to_csv(), na_values=-999)
