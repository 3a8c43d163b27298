"""Files that can be read in two ways stop, and each option that the message names then reads them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tables.test_shapes import in_both_formats
from tests.tables.test_times import HOUR, PRICES, STAMPS, series
from tests.tables.test_wide import read, written

pd = pytest.importorskip("pandas")
DAYS = pd.date_range("2024-01-01", periods=40, name="date")
LOADS = pd.DataFrame(np.random.default_rng(0).normal(300, 40, (40, 5)).round(1), DAYS, ["a", "b", "c", "d", "e"])
ITEMS = list(LOADS)


def stop_and_ways_out(content, cause, *ways, **options):
    """Return the values that each way out gives, after checking that the message names its option."""
    with pytest.raises(ValueError, match=cause) as stop:
        read(content, **options)
    for way in ways:
        assert all(f"set {name}" in str(stop.value) for name in way)
    return [read(content, **options | way).values for way in ways]


@pytest.mark.parametrize("is_long", [False, True], ids=["wide", "long"])
@pytest.mark.parametrize("position", [0, 2, 5])
@pytest.mark.parametrize(
    ("total", "cause"),
    [
        (LOADS.sum(axis=1), "sum of a, b, c and 2 more"),
        (LOADS.sum(axis=1).round(), "sum of a, b, c and 2 more"),
        (1.001 * LOADS.sum(axis=1), "sum of a, b, c and 2 more"),
        (LOADS.b + LOADS.e, "sum of b and e"),
        (LOADS.mean(axis=1).round(1), "mean of a, b, c and 2 more"),
        ((LOADS.a + LOADS.c + LOADS.d) / 3, "mean of a, c and d"),
    ],
    ids=range(6),
)
def test_a_total_under_any_name_stops(total, cause, position, is_long):
    frame = LOADS.copy()
    frame.insert(position, "GRIDCO", total)
    content = frame.rename_axis(columns="zone").stack().rename("load").to_csv() if is_long else frame.to_csv()
    ways = ({"ignore": ["GRIDCO"]}, {"columns": list(frame)})
    without, with_it = stop_and_ways_out(content, f"GRIDCO is the {cause}", *ways)
    np.testing.assert_array_equal(without, LOADS)
    np.testing.assert_allclose(with_it, frame)


def test_totals_are_found_among_gaps_copies_and_subtotals_and_in_few_rows():
    frame = LOADS.assign(all=LOADS.sum(axis=1))
    subtotals = frame.assign(north=LOADS.a + LOADS.b, south=LOADS.c + LOADS.d + LOADS.e)
    for own in (frame[:5], frame.mask(frame == frame.iloc[3, 1]), frame.assign(twin=LOADS.a, idle=0), subtotals):
        with pytest.raises(ValueError, match=r"all is the sum of a, b, c and \d more"):
            read(own.to_csv(), missing="drop-rows")


@given(st.integers(0, 2**32 - 1), st.integers(4, 60), st.integers(3, 12), st.sampled_from([0, 1, 100]))
def test_costs_that_only_move_together_have_no_total(seed, count, width, common):
    random = np.random.default_rng(seed)
    values = 50 + common * random.normal(size=(count + 8, 1)) + random.normal(size=(count + 8, width))
    np.testing.assert_array_equal(read(written(np.save, arr=values)).values, values)


def test_a_share_that_is_called_total_is_not_set_aside():
    frame = LOADS.rename(columns={"e": "Total"})
    without, with_it = stop_and_ways_out(
        frame.to_csv(), "Total does not sum up the other items", {"ignore": ["Total"]}, {"columns": list(frame)}
    )
    assert (without.shape, with_it.shape) == ((40, 4), (40, 5))
    np.testing.assert_array_equal(read(LOADS.assign(Mean=LOADS.mean(axis=1)).to_csv()).values, LOADS)


def test_a_first_row_that_sums_up_the_others_is_skipped():
    shops = LOADS.set_axis([f"shop {number}" for number in range(40)])
    np.testing.assert_array_equal(read(pd.concat([shops.sum().to_frame("Europe").T, shops]).to_csv()).values, LOADS)


@pytest.mark.parametrize(
    ("above", "code", "below"),
    [
        ("Monthly returns\nMissing data are indicated by -99.99.\n\n", -99.99, ""),
        ("# missing = -1\n", -1, ""),
        ("NODATA_value,-32768\n", -32768, ""),
        ("", 0, "\nA value of 0 means not available\n"),
        ("", -999, ""),
        ("", 9999.9, ""),
    ],
)
def test_a_code_for_a_gap_stops(above, code, below):
    frame = LOADS.copy()
    frame.iloc[2, 1] = code
    for content in in_both_formats(above + frame.to_csv() + below):
        cause = f"has '{code}(.0)?' for b, which may be a code for a gap; set na_values to {code} if it is, or to none"
        as_gap, as_cost = stop_and_ways_out(
            content, cause, {"na_values": [code]}, {"na_values": ["none"]}, missing="drop-rows"
        )
        np.testing.assert_array_equal(as_gap, LOADS.drop(DAYS[2]))
        np.testing.assert_array_equal(as_cost, frame)


def test_nines_among_their_like_and_a_declared_code_that_is_not_used_are_no_doubt():
    frame = LOADS.assign(a=[999, 899] * 20, b=999.99, c=[-999, -700] * 20)
    np.testing.assert_array_equal(read("Missing values are -9999\n" + frame.to_csv()).values, frame)


def test_timestamps_beside_several_columns_stop():
    for stamps, prices in ((STAMPS, PRICES), (STAMPS[:24], PRICES[:1])):
        content = series(stamps, prices, load=np.ravel(prices) ** 2)
        days, hours = stop_and_ways_out(content, "a row for each time", {"value": "price"}, {"columns": ["price"]})
        np.testing.assert_array_equal(days, prices)
        np.testing.assert_array_equal(hours, prices.reshape(-1, 1))


def test_dates_that_read_both_ways_get_a_note():
    months = pd.date_range("2022-01-01", periods=24, freq="MS")[::-1]
    frame = LOADS[:24].set_axis(months.strftime("%m/%d/%Y")).rename_axis("date")
    for content in (frame.to_csv(), frame.stack().to_csv()):
        assert "have no times, as 12/01/2023, 11/01/2023" in read(content).notes[-1]
        assert "set dayfirst" in read(content).notes[-1]
        assert sorted(read(content, dayfirst=False).times) == sorted(months.to_numpy())


@pytest.mark.parametrize("index", [[17, 4, 99, 23], [1.5, 0.5, 9, 2], [(7, 1), (7, 5), (2, 3), (4, 4)]], ids=str)
def test_the_index_of_a_parquet_file_labels_its_rows(index):
    frame = LOADS[:4].set_axis(pd.Index(index))
    frame.index.names = ["store", "till"][: frame.index.nlevels]
    table = read(written(frame.to_parquet))
    np.testing.assert_array_equal(table.values, frame)
    assert list(map(float, table.rows)) == list(frame.index.get_level_values(0))


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("extra", [["13:03:29"], ["00:00:40", "07:41:10", "07:42:00", "07:44:59", "23:58:00"]], ids=len)
def test_extra_stamps_count_by_their_duration(stamps, extra):
    limits = pd.date_range("2024-02-01", "2024-02-05", freq="5min").union(
        pd.to_datetime([f"2024-02-02 {own}" for own in extra])
    )
    prices = pd.Series(np.sin(np.arange(len(limits) - 1)), limits[:-1])
    by_second = prices.reindex(pd.date_range(limits[0], limits[-1], freq="s", inclusive="left"), method="ffill")
    content = series(limits[1:] if stamps == "end" else limits[:-1], prices)
    (hours,) = stop_and_ways_out(
        content, "falls between its usual times", {"resample": "1h"}, stamps=stamps, missing="drop-rows"
    )
    np.testing.assert_allclose(hours, by_second.to_numpy().reshape(4, 24, -1).mean(2), atol=1e-12)


@pytest.mark.parametrize(
    "heading", ['"{:%b %d, %Y}",,,', "{:%Y-%m-%d}", "{:%A},,,", "Day: {:%d.%m.%Y}", "\n{:%A %d %B %Y}"]
)
def test_the_headings_of_days_are_skipped(heading):
    lines = ["Market Day,HourEnding,East,West"]
    for day, prices in zip(STAMPS[::24], PRICES, strict=True):
        lines += [heading.format(day), *(f"{day:%Y-%m-%d},{hour},{price},1.5" for hour, price in enumerate(prices, 1))]
    for content in in_both_formats("\n".join(lines) + "\n"):
        np.testing.assert_array_equal(read(content, value="East").values, PRICES)


def test_a_day_without_values_is_no_heading():
    for frame, options in ((LOADS, {}), (pd.DataFrame({"price": PRICES.ravel()}, STAMPS), {"value": "price"})):
        frame = frame.copy()
        frame.iloc[24] = np.nan
        with pytest.raises(ValueError, match="line 26 has nothing"):
            read(frame.to_csv(), **options)


def test_a_title_among_undated_rows_may_start_another_table():
    content = "a,b\n1.5,2\n3.5,4\nVolumes\n10,20\n30,40\n"
    first, both = stop_and_ways_out(content, "several tables", {"section": 1}, {"section": "all"})
    assert (len(first), len(both)) == (2, 4)


@pytest.mark.parametrize("trailer", ['"T","40 lines"', "T,40", "FTR,40,,,,,", 'C,"END OF REPORT",43'])
@pytest.mark.parametrize("tag", ["D,", ""])
def test_a_trailer_is_skipped(trailer, tag):
    records = "".join(tag + line for line in LOADS.to_csv(header=False).splitlines(keepends=True))
    content = f'"C","Weekly report"\n{tag and "H,"}date,a,b,c,d,e\n{records}'
    np.testing.assert_array_equal(read(content + trailer + "\n").values, LOADS)
    with pytest.raises(ValueError, match="line 43 is cut off"):
        read(f"{content}{tag}2024-02-10,1\n")


def long_table(**labels):
    return pd.DataFrame({"when": STAMPS[:6].repeat(30), **labels, "LMP": np.sin(range(180))}).to_csv(index=False)


def test_the_items_are_the_column_that_tells_every_row_apart():
    locations = [f"S{number:02}" for number in range(30)]
    nodes = [f"N{min(number, 28):02}" for number in range(30)]
    for labels in ({"Location": locations * 6, "Node": nodes * 6}, {"Node": nodes * 6, "Location": locations * 6}):
        assert read(long_table(**labels), value="LMP").columns == tuple(locations)
    ranks = np.concatenate([np.roll(range(30), hour) for hour in range(6)])
    content = long_table(Rank=[f"R{rank}" for rank in ranks], Location=locations * 6)
    (values,) = stop_and_ways_out(content, "either of Rank and Location", {"item": "Location"}, value="LMP")
    np.testing.assert_array_equal(values.ravel(), np.sin(range(180)))


def test_the_rows_are_the_scenarios_whichever_column_comes_first():
    frame = pd.DataFrame({"hour": STAMPS.hour, "scenario": np.arange(6).repeat(24), "price": PRICES.ravel()})
    np.testing.assert_array_equal(read(frame.to_csv(index=False)).values, PRICES)
    content = frame.set_axis(["sku_id", "store_id", "price"], axis=1).to_csv(index=False)
    (values,) = stop_and_ways_out(content, "either of sku_id and store_id may give its rows", {"time": "store_id"})
    np.testing.assert_array_equal(values, PRICES)


def test_one_day_of_ends_is_a_row():
    content = series((STAMPS[:24] + HOUR).repeat(2), PRICES[:2].T, Location=["Quay", "Moor"] * 24)
    table = read(content, value="price", where={"Location": "Quay"}, stamps="end")
    np.testing.assert_array_equal(table.values, PRICES[:1])

    ends = STAMPS[:24] + HOUR
    for dates, hours in ((ends.date, ends.strftime("%H:%M")), (STAMPS[:24].date, range(1, 25))):
        content = series(dates, PRICES[0], "date", hour=hours, load=PRICES[1])
        (values,) = stop_and_ways_out(content, "a row for each date and hour", {"value": "price"}, stamps="end")
        np.testing.assert_array_equal(values, PRICES[:1])


@pytest.mark.parametrize("unit", ["(EUR/MWh)", "[EUR/MWh]", " (EUR/MWh)"])
def test_a_column_is_named_without_its_unit(unit):
    content = series(STAMPS, **{f"Quay{unit}": -PRICES.ravel(), f"Quay West{unit}": 1.5})
    np.testing.assert_array_equal(read(content, value="Quay").values, -PRICES)


@pytest.mark.parametrize(
    "column",
    [{"stock": np.arange(40) ** 2}, {"time": LOADS.a[::-1].to_numpy() / 7}, {"": LOADS.a.round()[::-1].to_numpy()}],
    ids=list,
)
def test_numbers_that_may_be_labels_or_costs_stop(column):
    content = LOADS.assign(**column).to_csv()
    name = next(iter(column)) or "column 7"
    ways = ({"ignore": [name]}, {"columns": [*ITEMS, name]})
    without, with_it = stop_and_ways_out(content, f"{name} may hold ids or costs", *ways)
    assert (without.shape, with_it.shape) == ((40, 5), (40, 6))


@pytest.mark.parametrize("first", ["0,1", "2023,2024", "2,0,3,1", "1001,1007,1003"])
def test_a_first_row_of_counts_that_may_be_names_stops(first):
    counts = np.random.default_rng(1).integers(5, 20, (8, first.count(",") + 1))
    content = first + "\n" + pd.DataFrame(counts).to_csv(header=False, index=False)
    named, unnamed = stop_and_ways_out(content, "line 1 may hold numbers or names", {"header": True}, {"header": False})
    assert (len(named), len(unnamed)) == (8, 9)


def test_a_column_without_a_name_is_called_by_its_place():
    content = LOADS.assign(c=[*LOADS.c[:-1], "tbc"]).to_csv(header=False)
    (values,) = stop_and_ways_out(content, "line 40 has 'tbc' for column 4", {"ignore": ["column 4"]})
    np.testing.assert_array_equal(values, LOADS.drop(columns="c"))


def test_a_last_number_that_lacks_its_decimals_stops():
    content = LOADS.to_csv(float_format="%.2f", lineterminator="\n")
    np.testing.assert_array_equal(read(content[:-1]).values, LOADS)
    for cut in (2, 3, 4, 5):
        with pytest.raises(ValueError, match=r"may be cut off, as line 41 has .* end the file with a line break"):
            read(content[:-cut])
        assert len(read(content[:-cut] + "\n")) == 40


def test_a_report_of_gaps_offers_only_what_leaves_something():
    with pytest.raises(ValueError, match=r"Fill them, or set missing to drop-columns \(2 of 3\)$"):
        read("a,b,c\n1,,3\n,5,6\n")
    with pytest.raises(ValueError, match=r"Fill them$"):
        read("a,b\n1,\n,5\n")


def test_text_with_few_letters_keeps_its_signs():
    for encoding in ("utf-8", "utf-8-sig", "utf-16-le"):
        table = read("a;∅ b\n−1,5 €;2,5 €\n3,5 €;−4 €\n".encode(encoding))
        assert (table.columns, table.values.tolist()) == (("a", "∅ b"), [[-1.5, 2.5], [3.5, -4]])
    content = "東京,大阪、\n1.5,2\n".encode("shift_jis")
    assert stop_and_ways_out(content, "set encoding", {"encoding": "shift_jis"})[0].tolist() == [[1.5, 2]]
