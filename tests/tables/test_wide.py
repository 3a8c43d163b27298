"""One table, saved in the ways that people and programs save it."""

import csv
import datetime
import gzip
import io
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.conftest import data_file
from torch_dfot.tables import read_table
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import read_together, table_in

pd, pl, openpyxl = (pytest.importorskip(name) for name in ("pandas", "polars", "openpyxl"))
NAMES = ("Köln", "north side", "c", "d")
VALUES = (1500 * np.random.default_rng(0).normal(size=(12, 4))).round(2)
DAYS = [datetime.date(2024, 1, 5 + day) for day in range(12)]
FRAME = pd.DataFrame(VALUES, pd.Index(DAYS, name="date"), NAMES)
GERMAN = str.maketrans(".,", ",.")


def text(separator=",", number=str, header=NAMES, label=str, newline="\n", **options):
    file = io.StringIO()
    rows = [[label(day), *map(number, row)] for day, row in zip(DAYS, VALUES.tolist(), strict=True)]
    csv.writer(file, delimiter=separator, lineterminator=newline, **options).writerows([["date", *header], *rows])
    return file.getvalue()


def written(write, **options):
    write(file := io.BytesIO(), **options)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def read(content, **options):
    return table_in(content if isinstance(content, bytes) else content.encode(), Options(**options))


ROWS = [["date", *NAMES], *([day, *row] for day, row in zip(DAYS, VALUES.tolist(), strict=True))]
LINES = text().splitlines(keepends=True)
FORMS = {
    "plain": text(),
    "tabs": text("\t"),
    "bars": text("|"),
    "spaces": text(" ", quoting=csv.QUOTE_NONNUMERIC, number=float).replace(" ", "   ").replace("north   ", "north "),
    "padded": text().replace(",", " , "),
    "quoted": text(quoting=csv.QUOTE_ALL),
    "decimal commas": text(";", lambda x: str(x).translate(GERMAN), label=lambda day: f"{day:%d.%m.%Y}"),
    "quoted decimal commas": text(",", lambda x: str(x).translate(GERMAN)),
    "thousands": text(",", "{:,.2f}".format),
    "German thousands": text(";", lambda x: f"{x:,.2f} €".translate(GERMAN)),
    "French thousands": text(";", lambda x: f"{x:,.2f}".replace(",", "\u202f").replace(".", ",").replace("-", "−")),
    "accounting": text(",", lambda x: f"(${-x:,.2f})" if x < 0 else f"${x:,.2f}"),
    "exponents": text(";", lambda x: f"{x:+.8E}".translate(GERMAN)),
    "Excel's hint": "sep=;\r\n" + text(";", newline="\r\n"),
    "old Mac lines": text(newline="\r").strip(),
    "doubled returns": text(newline="\r\r\n"),
    "trailing separators": text(newline=",,\n"),
    "trailing separators on some lines": "".join(
        line.replace("\n", "," * (n % 3) + "\n") for n, line in enumerate(LINES)
    ),
    "titles": "Prices, 2024\nExported, on, 2025-01-01, by, 3\n\n" + text(),
    "facts above": "Year,2024\nStore,7\nRows,12\n" + text(),
    "padded title": "Prices,,,,\n,,,,\n" + text(),
    "units": "".join([LINES[0], ",EUR,EUR,EUR,EUR\n", *LINES[1:]]),
    "comments": "".join(["# made, by hand\n", *LINES[:4], "# week 2, part 1\n", *LINES[4:], "\nSource: our books\n"]),
    "two files joined": "".join([*LINES[:6], "\n", LINES[0], *LINES[6:]]),
    "a total": text() + "Total,1,2,3,4\n",
    "an unlabelled total": text() + ",".join(["", *map(str, VALUES.sum(0))]),
    "a column of totals": FRAME.assign(Total=VALUES.sum(1)).to_csv(),
    "ids": FRAME.assign(store_id=7, serial=range(50, 62), region="west").to_csv(),
    "a shuffled index": FRAME.set_axis(np.arange(12) * 5 % 12).to_csv(),
    "R's row names": text().removeprefix("date,"),
    "serial dates": text(label=lambda day: day.toordinal() - 693594.5),
    "dates as numbers": text(label="{:%Y%m%d}".format).replace("date", "Tag"),
    "months by name": text(label="{:%b %d, %Y}".format),
    "decomposed accents": text().replace("ö", "o\u0308"),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(text().encode()),
    "xlsx": workbook(prices=ROWS),
    "xlsx with a cover": workbook(
        cover=[["Prices"], ["Year", 2024.5]], data=[["Title"], [], *([None, *r] for r in ROWS)]
    ),
    "xlsx of text": workbook(prices=csv.reader(io.StringIO(text(number=lambda x: str(x).translate(GERMAN))))),
    "pandas' Parquet": written(FRAME.set_axis(np.arange(12) * 5 % 12).to_parquet),
    "polars' Parquet": written(pl.DataFrame(ROWS[1:], ROWS[0], orient="row").write_parquet),
    "records": written(np.save, arr=FRAME.set_axis(np.array(DAYS, "M8[s]")).rename_axis("date").to_records()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    table = read(FORMS[form])
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.columns == NAMES


@pytest.mark.parametrize(
    "content",
    [
        FRAME.to_csv(header=False),
        FRAME.to_csv(header=False, index=False, sep=" ", decimal=","),
        written(np.savetxt, X=VALUES),
        written(np.save, arr=np.asfortranarray(VALUES).astype(">f8")),
        written(np.savez_compressed, costs=VALUES),
    ],
    ids=range(5),
)
def test_a_table_without_names_keeps_its_first_row(content):
    table = read(content)
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.columns is None


@pytest.mark.parametrize("values", [VALUES, VALUES.round().astype(int)], ids=["decimals", "counts"])
@pytest.mark.parametrize("names", [range(4), range(1, 5), [2, 0, 3, 1], ["0:00", "6:00", "12:00", "18:00"]], ids=str)
@pytest.mark.parametrize("index", [None, FRAME.index, pd.RangeIndex(12, name="id"), pd.RangeIndex(12)], ids=range(4))
def test_hours_as_names_are_not_taken_for_costs(values, names, index):
    frame = pd.DataFrame(values, index, names)
    for content in (frame.to_csv(index=index is not None), written(frame.to_excel, index=index is not None)):
        table = read(content)
        np.testing.assert_array_equal(table.values, values)
        assert table.columns == tuple(map(str, names))


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(1, 4)), elements=st.floats(-1e15, 1e15)),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
)
def test_any_numbers_come_back_exactly_or_are_refused_as_ambiguous(values, separator, decimal):
    content = pd.DataFrame(values, columns=NAMES[: values.shape[1]]).to_csv(sep=separator, decimal=decimal)
    np.testing.assert_array_equal(read(content, decimal=decimal).values, values)
    try:
        found = read(content).values
    except ValueError as error:
        found = values if "set decimal" in str(error) else None
    np.testing.assert_array_equal(found, values)


def test_rankings_without_a_header_keep_their_first_row():
    assert len(read("2,1,4,3\n1,3,2,4\n4,3,2,1\n")) == 3
    with pytest.raises(ValueError, match="no header with the columns 5, 7"):
        read("2,9\n8,3\n5,7\n1,6\n", columns=["5", "7"])


def test_what_is_left_out_is_said(tmp_path, caplog):
    (tmp_path / "t.csv").write_bytes(("Prices\n" + FORMS["ids"] + "Total,1,2,3,4,,,\n").encode("cp1252"))
    with caplog.at_level(logging.WARNING):
        table = read_table(tmp_path / "t.csv")
    assert table.notes == (
        "took it for cp1252; if names look wrong, set encoding",
        "skipped line 1 (above the numbers)",
        "skipped line 15 (a total or a remark)",
        "set aside date (dates), store_id (ids), serial (ids) and region (text)",
    )
    assert all(note in caplog.text and note in repr(table) for note in table.notes)
    assert table.rows == tuple(map(str, DAYS))


def spoilt(line, content):
    return "".join([*LINES[: line - 1], content + "\n", *LINES[line:]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (spoilt(4, "2024-01-07,1,,3,4"), r"lacks 1 value, in north side \(1\): line 4 has nothing for north side"),
        (spoilt(2, "2024-01-05,-,-,-,-"), "lacks 4 values.* line 2 has '-' for Köln"),
        (spoilt(2, "2024-01-05,about 1,2,3,4"), "line 2 has 'about 1' for Köln"),
        (spoilt(4, '2024-01-07,1,"2,5",3,4'), "line 4 has '2,5' for north side.* decimal mark '.'"),
        (spoilt(4, "2024-01-07,1,inf,3,4"), "'inf' for north side, which is not a finite number"),
        (spoilt(4, "2024-01-07,1,2"), "line 4 is cut off: it has 3 of 5 fields"),
        (spoilt(4, "2024-01-07,1,200.5,2,3,4"), "line 4 has 6 fields"),
        (spoilt(4, '"2024-01-07,1,2,3,4'), "line 4 .*open quote"),
        (spoilt(4, "Subtotal,1,2,3,4"), "line 4 has 'Subtotal' for date"),
        (spoilt(4, "week one,1,2,3,4"), "line 4 has 'week one' for date, which is not a date"),
        (text() * 20 + "2024-01-07,1", "line 261 is cut off"),
        ("about 1.5,2.5,3\n4.5,5,6\n7.5,8,9\n", "line 1 has 'about 1.5' for column 1"),
        ("1.5,,3\n4.5,,6\n", "nothing for column 2"),
        (
            text(number=lambda x: str(x).translate(GERMAN), quotechar=None, quoting=3, escapechar=" "),
            "line 2 has 9 fields",
        ),
        (text(number="{}%".format), "only ones with a unit such as '.*%'"),
        (FRAME.assign(c=[f"{x} kg" for x in FRAME.c]).to_csv(), "line 2 has .* kg' for c, a number with a unit"),
        ("a;b\n1.234;5\n987;6\n", "'1.234' may have a decimal mark or a thousands separator"),
        ("a\tb\n12.500\t5\n987\t6\n", "'12.500' may have"),
        ('a,b\n"1,234",5\n987,6\n', "'1,234' may have"),
        (pd.DataFrame(VALUES, columns=range(2020, 2024)).to_csv(index=False), "line 1 may hold numbers or names"),
        ("shop,2020,2021,2022\nx,15,2,3\ny,25,1,1\n", "line 1 may hold numbers or names"),
        ('a,b,note\n1,2,"two\nlines"\n3,x,\n', "line 4 has 'x' for b"),
        ("Datum von;Zone 1 [€/MWh] Preis;Zone 2 [€/MWh] Preis\n", "no rows of numbers"),
        ("id,year\n1,2020\n5,2020\n", "no column of costs"),
        ("<html><body>502</body></html>", "HTML"),
        ('[{"a": 1, "b": 2}]', "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text in UTF-8.* set encoding"),
        ("a,b\n1,2\n\0\0\n3,4\n", "NUL bytes"),
        (" \n", "empty"),
        (workbook(old=ROWS, new=ROWS), "several tables; set sheet to one of 'old' and 'new'"),
        (workbook(prices=[*ROWS, [DAYS[0], 1, "=1+1", 3, 4]]), "row 14 has nothing for north side"),
        (FORMS["xlsx"][:-99], "damaged"),
        (FORMS["gzip"][:-9], "cut off"),
        (FORMS["polars' Parquet"][:-9], "cut off"),
        (written(pl.DataFrame({"costs": [[1, 2]]}).write_parquet), "give each item a column"),
        (written(np.save, arr=VALUES)[:-9], "cut off"),
        (written(np.save, arr=VALUES.astype(object)), "Python objects"),
        (written(np.save, arr=VALUES[0]), r"shape \(rows, items\), got \(4,\)"),
        (written(np.save, arr=VALUES * 1j), "real numbers"),
    ],
    ids=lambda value: "",
)
def test_a_doubtful_file_is_named_with_its_cause(tmp_path, content, cause):
    (tmp_path / "bad").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=f"bad cannot be read: .*{cause}"):
        read_table(tmp_path / "bad")


def test_options_settle_what_is_in_doubt():
    assert read("a;b\n1.234;5\n", decimal=",").values.tolist() == [[1234, 5]]
    assert read("a;b\n1.234;5\n", decimal=".").values.tolist() == [[1.234, 5]]
    assert read("2020,2021\n1,2\n", header=True).columns == ("2020", "2021")
    assert len(read("0,1,2,3\n1,2,3,4\n", header=False)) == 2
    assert read("a~b\n1~2\n", separator="~").values.tolist() == [[1, 2]]
    assert read("Łódź,b\n1,2\n".encode("cp1250"), encoding="cp1250").columns == ("Łódź", "b")
    assert len(read(workbook(old=ROWS, new=ROWS[:6]), sheet="new")) == 5
    assert read(text(), ignore=["KÖLN", "c"]).columns == ("north side", "d")
    np.testing.assert_array_equal(read(FORMS["ids"], columns=["d", "store_id"]).values, np.c_[VALUES[:, 3], [7] * 12])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["c", "e"]}, "no header with the columns e; it has date, Köln"),
        ({"ignore": ["e"]}, "no header with the columns e"),
        ({"columns": "c"}, "columns must be a list"),
        ({"missing": "drop"}, "missing must be one of"),
        ({"encoding": "klingon"}, "encoding must be"),
        ({"encoding": "ascii"}, "not text in ascii"),
        ({"separator": "::"}, "separator must be one"),
        ({"sheet": "prices"}, "has no sheets"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        read(text(), **options)


def test_gaps_are_dropped_on_request_and_from_all_files_alike(tmp_path):
    paths = tmp_path / "old.csv", tmp_path / "new.csv"
    paths[0].write_text("a,b,c,d\n1,,3,-\n5,6,7,-\n")
    paths[1].write_text("d,c,b,a\n4,n/a,2,1\n8,7,6,5\n")
    old, new = read_together(paths, [Options(missing="drop-rows")] * 2)
    assert (old.values.tolist(), new.values.tolist()) == ([[5, 6, 7]], [[7, 6, 5]])
    assert old.notes[-1] == "dropped 1 row with missing values; in the first, line 2 has nothing for b"
    old, new = read_together(paths, [Options(missing="drop-columns")] * 2)
    assert (old.columns, new.columns, new.values.tolist()) == (("a",), ("a",), [[1], [5]])
    with pytest.raises(ValueError, match="With drop-rows, nothing is left"):
        read("a,b\n1,\n,2\n", missing="drop-rows")


def test_the_published_prices_of_smard():
    file = data_file("smard_daily_2019_2024.csv")
    expected = pd.read_csv(file, sep=";", decimal=",", na_values="-").iloc[:, 2:].dropna(axis=1)
    table = read_table(file, missing="drop-columns")
    assert (table.values.shape, table.columns) == ((2192, 12), tuple(expected.columns))
    np.testing.assert_array_equal(table.values, expected)
    with pytest.raises(ValueError, match="line 2 has '-' for ∅ Anrainer"):
        read_table(file)


def test_a_line_may_be_longer_than_a_field_can_be():
    assert read(2 * (",".join(["0." + "5" * 200] * 700) + "\n")).values.shape == (2, 700)
