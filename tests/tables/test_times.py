"""One series of prices, with its times written in the ways that publishers write them."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.conftest import data_file
from tests.tables.test_wide import read, workbook, written
from torch_dfot.tables import read_table
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import read_together

pd = pytest.importorskip("pandas")
HOUR = pd.Timedelta("1h")
# The days cross the end of a year, so their texts sort otherwise than their dates.
STAMPS = pd.date_range("2023-12-29", periods=6 * 24, freq="h")
PRICES = np.random.default_rng(0).normal(50, 20, (6, 24)).round(2)
HOURS = tuple(f"{hour:02}:00" for hour in range(24))
DAYS = STAMPS[::24].to_numpy().astype("M8[s]")


def series(times, values=PRICES, name="time", shuffled=False, **more):
    frame = pd.DataFrame({name: list(times), **more, "price": np.ravel(values)})
    return (frame.sample(frac=1, random_state=0) if shuffled else frame).to_csv(index=False)


def spreadsheet_days(stamp):
    return (stamp - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")


STAMP_FORMS = {
    **{
        form: form.format
        for form in (
            *("{:%Y-%m-%dT%H:%M:%S.000Z}", "{:%Y-%m-%d %H:%M+0530}", "{:%Y-%m-%dT%H:%M:%S-05:00}", "{:%Y/%m/%d %H:%M}"),
            *("{:%Y-%m-%dT%H}", "{:%Y%m%d%H}", "{:%Y%m%d%H%M}", "{:%Y%m%dT%H%M%SZ}", "{:%y-%m-%d %H:%M}"),
            *("{:%d.%m.%Y %H.%M}", "{:%d.%m.%Y - %H:%M} Uhr", "{:%d/%m/%Y %Hh%M}", "{:%d.%m.%y, %H:%M}"),
            *("{:%m/%d/%Y %I:%M:%S %p}", "{:%m/%d/%Y %I %p}", "{:%b %d, %Y %I:%M\u202f%p}", "{:%d%b%Y:%H:%M:%S}"),
            *("{:%a, %d %b %Y %H:%M:%S} GMT", "{:%A, %B %d, %Y at %I:%M %p}", "{:%d-%b-%y %H:%M} CET"),
            "{:%Y-%m-%dT%H:%M}+01:00[Europe/Berlin]",
        )
    },
    "range": lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}",
    "range with zones": lambda t: f"{t:%d/%m/%Y %H:%M:%S} (CET) - {t + HOUR:%d/%m/%Y %H:%M:%S} (CET)",
    "range within a day": lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}",
    "range with a dash": lambda t: f"{t:%Y-%m-%d %H:%M}–{t + HOUR:%H:%M}",
    "ISO interval": lambda t: f"{t:%Y-%m-%dT%H:%MZ}/{t + HOUR:%Y-%m-%dT%H:%MZ}",
    "a bare date at midnight": lambda t: f"{t:%Y-%m-%d %H:%M}".removesuffix(" 00:00"),
    "German months": lambda t: f"{t.day}. {'Dezember' if t.month == 12 else 'Januar'} {t:%Y %H:%M}",
    "French months": lambda t: f"{t.day} {'déc.' if t.month == 12 else 'janv.'} {t:%Y %H:%M}",
    "Unix seconds": lambda t: int(t.timestamp()),
    "Unix milliseconds": lambda t: int(t.timestamp()) * 1000,
    "a spreadsheet's days": lambda t: f"{spreadsheet_days(t):.5f}",
    "rounded down after the first day": lambda t: t - pd.Timedelta("3ms") * int(t > STAMPS[23]),
    "cut to seconds": lambda t: t - pd.Timedelta("1s") * int(t.hour % 3 == 0 and t > STAMPS[23]),
}


@pytest.mark.parametrize("form", STAMP_FORMS)
def test_every_form_of_stamp_gives_the_same_days(form):
    table = read(series(map(STAMP_FORMS[form], STAMPS), shuffled=True))
    np.testing.assert_array_equal(table.values, PRICES)
    np.testing.assert_array_equal(table.times, DAYS)
    assert table.columns == HOURS


def test_a_spreadsheet_that_adds_an_hour_to_each_row_gives_whole_days():
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["time", "price"])
    days = spreadsheet_days(pd.Timestamp("2023-01-01"))
    for hour in range(365 * 24):
        book.active.append([days, hour + 0.5])
        book.active.cell(hour + 2, 1).number_format = "yyyy-mm-dd hh:mm"
        days += 0.04166666665
    table = read(written(book.save))
    assert table.columns == HOURS
    np.testing.assert_array_equal(table.values.ravel(), np.arange(365 * 24) + 0.5)


@pytest.mark.parametrize(
    "label",
    [
        lambda t: f"{t:%I %p}".lstrip("0"),
        lambda t: f"{t:%I:%M%p}".lower(),
        lambda t: {0: "Midnight", 12: "Noon"}.get(t.hour, f"{t:%I %p}"),
        lambda t: f"{t:%H:%M} - {t + HOUR:%H:%M}",
        lambda t: f"{t:%I %p} to {t + HOUR:%I %p}",
        lambda t: f"{t:%I}-{t + HOUR:%I %p}",
        lambda t: f"{t.hour}-{t.hour + 1}",
        lambda t: f"HE{t.hour + 1}",
        lambda t: f"{t:%H}\u00a0-\u00a0{t + HOUR:%H}",
        lambda t: f"{t.hour + 1}:00",
        lambda t: pd.Timedelta(hours=t.hour + 1),
        lambda t: datetime.timedelta(hours=t.hour + 1).__str__(),
    ],
)
def test_times_of_day_are_in_time_order(label):
    table = read(series(STAMPS.date, shuffled=True, name="date", hour=list(map(label, STAMPS))))
    np.testing.assert_array_equal(table.values, PRICES)


def test_hour_24_is_the_last_of_its_day():
    ends = [datetime.timedelta(hours=stamp.hour + 1) for stamp in STAMPS]
    frame = pd.DataFrame({"date": STAMPS.date, "hour ending": ends, "price": PRICES.ravel()})
    shown_as_midnight = frame.assign(**{"hour ending": (STAMPS + HOUR).strftime("%H:%M")})
    for content in (
        workbook(prices=[list(frame), *zip(STAMPS.date, ends, frame.price, strict=True)]),
        written(frame.to_parquet),
        shown_as_midnight.to_csv(index=False),
        series(f"{stamp:%Y-%m-%d} {stamp.hour + 1:02}:00" for stamp in STAMPS),
    ):
        for options, columns in (({}, (*HOURS[1:], "24:00")), ({"stamps": "end"}, HOURS)):
            table = read(content, **options)
            np.testing.assert_array_equal(table.values, PRICES)
            assert table.columns == columns


@pytest.mark.parametrize(
    "names",
    [
        "Jan Feb Mar Apr May Jun Jul Aug Sept Oct Nov Dec",
        "JANUARY APRIL AUGUST DECEMBER",
        "Jan. Feb. März Mai Okt. Dez.",
        "enero abril agosto diciembre",
        "Mon Tues Wednesday Thu Fri Sat Sun",
        "Mo Di Mi Do Fr Sa So",
        "Dec-2023 Jan-2024 Feb-2024",
        "31.12.2023 01.01.2024 02.01.2024",
        "Q4-2023 Q1-2024 Q2-2024",
        "Mon-9am Mon-1pm Fri-8am",
        "MI MO",
        "1.2.3 1.10.1 2.1.1",
    ],
)
def test_items_that_are_times_are_in_time_order(names):
    names = tuple(names.split())
    values = PRICES[:2, : len(names)]
    content = series(np.repeat([2022, 2023], len(names)), values, "year", shuffled=True, label=names * 2)
    table = read(content, time="year", item="label")
    assert table.columns == names
    np.testing.assert_array_equal(table.values, values)


@pytest.mark.parametrize("names", [("year", "month"), ("Jahr", "Monat")])
def test_years_give_the_rows_whichever_column_comes_first(names):
    year, month = names
    content = series(["Jan", "Feb", "Mar", "Apr"] * 2, PRICES[:2, :4], month, **{year: np.repeat([2022, 2023], 4)})
    table = read(content)
    assert (table.columns, table.rows) == (("Jan", "Feb", "Mar", "Apr"), ("2022", "2023"))
    assert (
        read(content.replace("Jan", "1").replace("Feb", "2").replace("Mar", "3").replace("Apr", "4")).rows == table.rows
    )


@pytest.mark.parametrize("names", ["year month day hour", "Jahr Monat Tag Stunde", "YEAR MO DY HR", "Año Mes Día Hora"])
@pytest.mark.parametrize("value", [None, "price"])
def test_a_date_in_several_columns_is_joined(names, value):
    first, *others = names.split()
    parts = dict(zip(others, (STAMPS.month, STAMPS.day, STAMPS.hour + 1), strict=True))
    table = read(series(STAMPS.year, name=first, shuffled=True, **parts), value=value)
    np.testing.assert_array_equal(table.values, PRICES)
    np.testing.assert_array_equal(table.times, DAYS)


def test_hours_and_minutes_in_two_columns_are_joined():
    stamps = pd.date_range("2024-01-30", periods=3 * 48, freq="30min")
    parts = {"month": stamps.strftime("%b"), "day": stamps.day, "hour": stamps.hour, "minute": stamps.minute}
    table = read(series(stamps.year, name="year", shuffled=True, **parts))
    np.testing.assert_array_equal(table.values, PRICES.reshape(3, 48))
    assert table.columns[:2] == ("00:00", "00:30")


def test_the_numbered_quarters_of_each_hour_are_joined():
    stamps = pd.date_range("2024-01-30", periods=2 * 96, freq="15min")
    parts = {"Delivery Hour": stamps.hour + 1, "Delivery Interval": stamps.minute // 15 + 1}
    table = read(series(stamps.date, np.arange(192) + 0.5, "Delivery Date", shuffled=True, **parts))
    np.testing.assert_array_equal(table.values.ravel(), np.arange(192) + 0.5)
    assert table.columns[-1] == "23:45"


def test_a_date_in_several_columns_needs_no_header():
    lines = [f"{t:%Y;%m;%d};{t.hour + 1};{price};0.5;" for t, price in zip(STAMPS, PRICES.ravel(), strict=True)]
    content = "\n".join(["PRICES;", *lines, "*"])
    with pytest.raises(ValueError, match="set value to the column of costs, among column 5 and column 6"):
        read(content)
    np.testing.assert_array_equal(read(content, value="column 5").values, PRICES)


def test_a_second_clock_in_the_file_is_offered():
    content = series(STAMPS - HOUR, name="HourUTC", HourDK=STAMPS, End=STAMPS + HOUR)
    for missing in ("error", "drop-rows"):
        with pytest.raises(ValueError, match=r"two clocks, whose days differ; set time to HourUTC or to HourDK$"):
            read(content, missing=missing)
    assert len(read(content, time="HourUTC", missing="drop-rows")) == 5
    np.testing.assert_array_equal(read(content, time="HourDK").values, PRICES)


def test_dates_that_read_both_ways_have_times_only_on_request():
    content = "date,a,b\n01/02/2024,1.5,2\n01/03/2024,3.5,4\n"
    with pytest.raises(ValueError, match=r"labelled 01/02/2024 and 01/03/2024.* set dayfirst"):
        read(content).between(2024)
    assert read(content, dayfirst=True).times[1] == np.datetime64("2024-03-01")
    assert read(content, dayfirst=False).times[1] == np.datetime64("2024-01-03")
    assert read(content.replace("/", ".")).times[1] == np.datetime64("2024-03-01")
    assert read("date,a,b\n2024-12-01,1.5,2\n13/01/2024,3.5,4\n").times is None
    with pytest.raises(ValueError, match=r"order of its items needs dates.* set dayfirst"):
        read(series("aabb", [1.5, 2, 3, 4], "run", due=["01/02/2024", "02/01/2024"] * 2), time="run", item="due")


def test_stamps_that_end_their_interval_stop_and_are_moved_on_request():
    for content in (
        series(STAMPS + HOUR),
        series((STAMPS + HOUR).date, name="date", clock=(STAMPS + HOUR).strftime("%H:%M")),
    ):
        for options in ({}, {"missing": "drop-rows"}, {"resample": "2h"}, {"timezone": "UTC"}):
            with pytest.raises(ValueError, match="set stamps to end"):
                read(content, **options)
        starts = read(content, missing="drop-rows", stamps="start")
        np.testing.assert_array_equal(starts.values.ravel(), PRICES.ravel()[23:-1])
        table = read(content, stamps="end")
        np.testing.assert_array_equal(table.values, PRICES)
        np.testing.assert_array_equal(table.times, DAYS)
    ends = STAMPS + HOUR
    cut = [series(ends[rows], PRICES.ravel()[rows]) for rows in (slice(7, None), slice(-7))]
    for content in (series(STAMPS, name="Interval End"), *cut):
        with pytest.raises(ValueError, match="set stamps to end"):
            read(content, missing="drop-rows")
    # Starts may also begin late, or run on to the next midnight.
    for stamps in (ends[:-1], STAMPS.append(ends[-1:])):
        assert len(read(series(stamps, np.sin(range(len(stamps)))), missing="drop-rows")) >= 5


def test_a_date_without_a_time_is_not_an_end():
    by_day = pd.DataFrame(PRICES, DAYS, [*HOURS[1:], "24:00"])
    np.testing.assert_array_equal(read(by_day.to_csv(), stamps="end").times, DAYS)


def together(folder, *contents, **options):
    paths = [folder / f"{number}.csv" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content)
    return read_together(paths, [Options(**options)] * len(paths))


UTC = STAMPS.tz_localize("Europe/Berlin").tz_convert("UTC")


@pytest.mark.parametrize(
    "utc",
    [series(UTC), series(UTC.tz_localize(None), name="HourUTC"), series(UTC.as_unit("s").astype(int))],
    ids=["offsets", "name", "Unix"],
)
@pytest.mark.parametrize(
    "local",
    [series(UTC.tz_convert("Europe/Berlin")), series(STAMPS), series(STAMPS.date, name="date", hour=STAMPS.hour)],
    ids=["offsets", "none", "hours"],
)
def test_files_on_different_clocks_are_compared_only_in_one_zone(tmp_path, utc, local):
    with pytest.raises(ValueError, match=r"0.csv has stamps with \+00:00, but .*1.csv has stamps with .* Set timezone"):
        together(tmp_path, utc, local, missing="drop-rows")
    for table in together(tmp_path, utc, local, timezone="Europe/Berlin"):
        np.testing.assert_array_equal(table.values, PRICES)
        np.testing.assert_array_equal(table.times, DAYS)


def test_winter_and_summer_in_one_zone_need_no_option(tmp_path):
    winter, summer = (series((STAMPS + pd.Timedelta(days=n)).tz_localize("Europe/Berlin")) for n in (0, 180))
    assert [len(table) for table in together(tmp_path, winter, summer)] == [6, 6]
    with pytest.raises(ValueError, match="Set timezone"):
        together(tmp_path, series((STAMPS + pd.Timedelta(days=85)).tz_localize("UTC")), winter)


def test_a_zone_that_cannot_be_meant_is_refused():
    with pytest.raises(ValueError, match=r"it has stamps with \+00:00 and -05:00. Set timezone"):
        read(series([*STAMPS[:72].tz_localize("UTC"), *STAMPS[72:].tz_localize("America/New_York")]))
    with pytest.raises(ValueError, match="set timezone to a zone that uses CET"):
        read(series(STAMPS, name="MTU (CET/CEST)"), timezone="UTC")
    assert len(read(series(STAMPS, name="MTU (CET/CEST)"), timezone="Europe/Paris")) == 6


@given(
    st.sampled_from(["Europe/Berlin", "America/New_York", "Australia/Sydney", "Asia/Tokyo", "Europe/London"]),
    st.sampled_from(["UTC", "America/Chicago", "Asia/Kolkata"]),
    st.sampled_from(["2024-03-06", "2024-03-28", "2024-04-04", "2024-10-03", "2024-10-24", "2024-10-31"]),
)
def test_conversion_and_repair_agree_with_pandas(zone, written_in, start):
    stamps = pd.date_range(start, periods=8 * 24, freq="h", tz="UTC")
    prices = pd.Series(np.sin(np.arange(len(stamps))), stamps.tz_convert(zone).tz_localize(None))
    expected = prices.groupby(level=0).mean().asfreq("h").interpolate()
    expected = expected.groupby(expected.index.date).filter(lambda day: len(day) == 24)
    table = read(series(stamps.tz_convert(written_in), prices), timezone=zone, repair_dst=True)
    np.testing.assert_allclose(table.values.ravel(), expected, atol=1e-12)


def changing(day, step="h", zone="Europe/Berlin"):
    """Three days around a change of the clocks, their prices, and those prices on days of 24 hours."""
    start = pd.Timestamp(day) - pd.Timedelta("1D")
    stamps = pd.date_range(start, start + pd.Timedelta("3D"), freq=step, tz=zone, inclusive="left")
    prices = pd.Series(np.cos(np.arange(len(stamps))), stamps.tz_localize(None))
    return stamps, prices, prices.groupby(level=0).mean().asfreq(step).interpolate().to_numpy().reshape(3, -1)


CHANGES = pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])


@CHANGES
@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize("has_offsets", [True, False])
def test_days_of_23_and_25_hours_are_repaired_on_request(day, step, has_offsets):
    stamps, prices, expected = changing(day, step)
    content = series(stamps if has_offsets else prices.index, prices)
    with pytest.raises(ValueError, match=f"The clocks changed on {day}; set repair_dst"):
        read(content)
    table = read(content, repair_dst=True)
    np.testing.assert_allclose(table.values, expected)
    assert f"repaired 1 day of 23 or 25 hours: {day}" in table.notes
    np.testing.assert_allclose(
        read(content, repair_dst=True, resample="1h").values, expected.reshape(3, 24, -1).mean(2)
    )


@CHANGES
@pytest.mark.parametrize(("step", "name"), [("h", "hour"), ("30min", "Settlement Period")])
def test_numbered_periods_are_repaired_in_their_zone(day, step, name):
    stamps, prices, expected = changing(day, step, "Europe/London")
    numbers = prices.groupby(stamps.date).cumcount().to_numpy() + 1
    content = series(stamps.date, prices, "date", **{name: numbers})
    np.testing.assert_allclose(read(content, missing="drop-rows").values, expected[[0, 2]])
    with pytest.raises(ValueError, match="hours, whose numbers do not show when the clocks changed; set timezone"):
        read(content, repair_dst=True)
    by_day = pd.DataFrame({"date": stamps.date, name: numbers, "price": prices}).pivot(index="date", columns=name)
    for form in (content, by_day.price.add_prefix("H").to_csv()):
        np.testing.assert_allclose(read(form, repair_dst=True, timezone="Europe/London").values, expected)


@CHANGES
def test_other_ways_to_list_the_changed_hour_are_repaired(day):
    stamps, prices, expected = changing(day)
    hours = [f"{stamp.hour + 1}{'AB'[stamp.fold] * (stamp.day == 27 and stamp.hour == 2)}" for stamp in stamps]
    listed_but_empty = prices.asfreq("h") if prices.index.is_unique else prices
    for content in (series(stamps.date, prices, "date", hour=hours), series(listed_but_empty.index, listed_but_empty)):
        np.testing.assert_allclose(read(content, repair_dst=True).values, expected)


@pytest.mark.parametrize("names", [HOURS, [f"H{hour + 1}" for hour in range(24)]], ids=["clocks", "numbers"])
def test_repair_lets_no_empty_day_vanish(names):
    by_day = pd.DataFrame(PRICES, DAYS, names, copy=True)
    by_day.iloc[2] = np.nan
    with pytest.raises(ValueError, match="lacks 24 values"):
        read(by_day.to_csv(), repair_dst=True)


@pytest.mark.parametrize("absent", ["2024-03-30 02:00", "2024-04-01 02:00", "2024-03-31 15:00"])
def test_repair_hides_no_other_gap(absent):
    _, prices, _ = changing("2024-03-31")
    prices = prices.drop(pd.Timestamp(absent))
    with pytest.raises(ValueError, match=f"no line is for {absent[:10]} and the item {absent[11:]}"):
        read(series(prices.index, prices), repair_dst=True, timezone="Europe/Berlin")


MIXED = STAMPS[:72].append(pd.date_range(STAMPS[72], periods=3 * 96, freq="15min"))
MIXED_PRICES = pd.Series(np.sin(np.arange(len(MIXED))), MIXED)
HOURLY_MEANS = MIXED_PRICES.resample("h").mean().to_numpy().reshape(6, 24)


@pytest.mark.parametrize("missing", ["error", "drop-rows", "drop-columns"])
def test_a_change_of_step_is_named(missing):
    with pytest.raises(ValueError, match="step changes from 1h to 15min on 2024-01-01; set resample to 1h"):
        read(series(MIXED, MIXED_PRICES), value="price", missing=missing)


def test_quarter_hours_are_averaged_on_request():
    numbers = MIXED_PRICES.groupby(MIXED.date).cumcount().to_numpy() + 1
    ends = MIXED[1:].append(pd.DatetimeIndex(["2024-01-04"]))
    by_day = MIXED_PRICES.set_axis([MIXED.date, MIXED.strftime("%H:%M")]).unstack()
    for content, options in (
        (series(MIXED, MIXED_PRICES, shuffled=True), {}),
        (series(ends, MIXED_PRICES), {"stamps": "end"}),
        (series(MIXED.date, MIXED_PRICES, "date", period=numbers), {}),
        (by_day.to_csv(), {}),
    ):
        table = read(content, resample="1h", **options)
        np.testing.assert_allclose(table.values, HOURLY_MEANS)
        assert table.columns == HOURS


def test_rows_of_quarter_hours_are_averaged_for_each_zone():
    zones = pd.DataFrame({"south": MIXED_PRICES, "north": -MIXED_PRICES}).rename_axis("time")
    assert len(read(zones.to_csv(), ignore=["time"])) == len(MIXED)
    for content, columns, signs in ((zones.to_csv(), list(zones), [1, -1]), (zones.stack().to_csv(), None, [-1, 1])):
        with pytest.raises(ValueError, match="step changes from 1h to 15min on 2024-01-01; set resample to 1h"):
            read(content, columns=columns)
        table = read(content, columns=columns, resample="1h")
        np.testing.assert_allclose(table.values, HOURLY_MEANS.reshape(-1, 1) * signs)
        np.testing.assert_array_equal(table.times, STAMPS.to_numpy())


@pytest.mark.parametrize("absent", [[100], [101], [101, 103], [101, 102, 103], [357, 358, 359]], ids=str)
def test_an_hour_that_lacks_a_quarter_is_a_gap(absent):
    prices = MIXED_PRICES.drop(MIXED[absent])
    with pytest.raises(ValueError, match=f"lacks 1 value.* no line is for .* the item {MIXED[absent[0]]:%H:%M}"):
        read(series(prices.index, prices), resample="1h")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timezone": "Mars/Olympus"}, "timezone must be a name such as"),
        ({"resample": "7h"}, "resample must divide a day"),
        ({"resample": "15min"}, "its step is 1h, so resample has nothing to average"),
        ({"stamps": "middle"}, "stamps must be one of"),
        ({"repair_dst": "no"}, "repair_dst must be True, False"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        read(series(STAMPS), **options)


def test_the_hourly_prices_of_smard_keep_every_day():
    file = data_file("smard_hourly_2023_2025.csv")
    frame = pd.read_csv(file, sep=";", usecols=[0, 2], index_col=0, date_format="%b %d, %Y %I:%M %p", parse_dates=True)
    expected = frame.groupby(level=0).mean().asfreq("h").interpolate().to_numpy().reshape(794, 24)
    table = read_table(file, value="Germany/Luxembourg", repair_dst=True)
    np.testing.assert_allclose(table.values, expected)
    assert [len(table.between(year, year + 1)) for year in (2023, 2024)] == [365, 366]
