"""Archives, several files as one table, and what a workbook hides."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest

from tests.tables.test_wide import read, workbook, written
from torch_dfot.runtime import files
from torch_dfot.tables import read_table

pd, openpyxl = (pytest.importorskip(name) for name in ("pandas", "openpyxl"))
DAYS = pd.date_range("2024-01-01", "2024-03-31", name="date")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(5000, 2000, (91, 2)).round(3), DAYS, ["a", "b"])
MONTHS = {name: FRAME[DAYS.month == number] for number, name in enumerate(["jan", "feb", "mar"], 1)}


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, own in members.items():
            archive.writestr(name, own)
    return content.getvalue()


TEXT = FRAME.to_csv().encode()
PACKED = {
    "gzip": gzip.compress(TEXT),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": zipped({"prices.csv": TEXT}),
    "zip from a Mac": zipped({"data/prices.txt": TEXT, "__MACOSX/data/._prices.txt": b"\0\5"}),
    "zip with a readme": zipped({"readme.txt": "Prices", "prices.CSV": TEXT}),
    "zip of a workbook": zipped({"prices.xlsx": written(FRAME.to_excel)}),
    "zip of months": zipped({f"{name}.csv": own.to_csv() for name, own in MONTHS.items()}),
    "zip of zips": zipped({f"{name}.zip": zipped({"t.csv": own.to_csv()}) for name, own in MONTHS.items()}),
}


@pytest.mark.parametrize("form", PACKED)
def test_a_packed_file_opens_within_the_limit(form, monkeypatch):
    table = read(PACKED[form])
    np.testing.assert_array_equal(table.values, FRAME)
    np.testing.assert_array_equal(table.times, DAYS.to_numpy())
    with pytest.raises(ValueError, match="cut off"):
        read(PACKED[form][:-30])
    monkeypatch.setattr(files, "MOST_UNPACKED_BYTES", len(TEXT) - 1)
    with pytest.raises(ValueError, match=f"unpacks to more than the limit of {len(TEXT) - 1:,} bytes"):
        read(PACKED[form])


def test_archives_within_archives_end():
    content = TEXT
    for _ in range(5):
        content = gzip.compress(content)
    with pytest.raises(ValueError, match="archives within archives"):
        read(content)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("other", [2 * FRAME, FRAME.add_prefix("other ")], ids=["values", "names"])
def test_different_tables_in_an_archive_offer_a_choice(other, index):
    content = zipped({"prices.csv": FRAME.to_csv(index=index), "volumes.csv": other.to_csv(index=index)})
    with pytest.raises(ValueError, match=r"set sheet to one of 'prices.csv' and 'volumes.csv'"):
        read(content)
    np.testing.assert_array_equal(read(content, sheet="prices.csv").values, FRAME)
    with pytest.raises(ValueError, match=r"no file 'costs.csv'"):
        read(content, sheet="costs.csv")


def test_a_pattern_joins_an_archives_undated_files():
    content = zipped({f"{n}.csv": own.to_csv(index=False) for n, own in enumerate(MONTHS.values())})
    np.testing.assert_array_equal(read(content, sheet="*.csv").values, FRAME)


@pytest.fixture
def folder(tmp_path):
    for name, frame in MONTHS.items():
        frame.to_csv(tmp_path / f"{name}.csv")
    return tmp_path


def test_monthly_files_are_one_table_in_time_order(folder):
    for source in (folder / "*.csv", str(folder / "???.csv"), list(folder.iterdir()), folder.glob("*")):
        table = read_table(source)
        np.testing.assert_array_equal(table.values, FRAME)
        np.testing.assert_array_equal(table.times, DAYS.to_numpy())
    with pytest.raises(FileNotFoundError, match=r"\*.xlsx does not exist"):
        read_table(folder / "*.xlsx")


def test_monthly_files_may_be_saved_in_different_ways(folder):
    MONTHS["jan"][["b", "a"]].to_csv(folder / "jan.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    (folder / "mar.csv").write_bytes(written(MONTHS["mar"].to_parquet))
    np.testing.assert_array_equal(read_table(folder / "*").values, FRAME)


def test_rows_that_two_files_share_count_once_unless_they_differ(folder):
    FRAME[30:60].to_csv(folder / "feb.csv")
    table = read_table(folder / "*")
    np.testing.assert_array_equal(table.values, FRAME)
    assert "left out 1 line that it has twice" in table.notes
    (FRAME[30:60] + 1).to_csv(folder / "feb.csv")
    with pytest.raises(
        ValueError, match=r"line 2 of feb.csv and line 32 of jan.csv have different values for 2024-01-31"
    ):
        read_table(folder / "*")


def test_a_file_for_each_zone_makes_a_long_table(tmp_path):
    for code, name in enumerate("ab", 4001):
        FRAME[name].rename("price").to_frame().assign(node=code).to_csv(tmp_path / f"{name}.csv")
    np.testing.assert_array_equal(read_table(tmp_path / "*").values, FRAME)


def test_a_fault_is_named_with_its_file(folder):
    MONTHS["feb"][["a"]].to_csv(folder / "feb.csv")
    with pytest.raises(ValueError, match=r"line 2 of feb.csv has nothing for b"):
        read_table(folder / "*")
    MONTHS["feb"].add_prefix("new ").to_csv(folder / "feb.csv")
    with pytest.raises(ValueError, match=r"different columns: only feb.csv has 'new a'"):
        read_table(folder / "*")
    (folder / "feb.csv").write_text("<html><body>404</body></html>")
    with pytest.raises(ValueError, match=r"in feb.csv, it is an HTML"):
        read_table(folder / "*")


CELLS = [["a", "b", "c"], [1.5, 2, 7], [3, 4, 1], [5, 6, 2]]


def as_xlsx(row, column):
    book = openpyxl.Workbook()
    for name in ("plain", "costs"):
        sheet = book.create_sheet(name)
        for cells in CELLS:
            sheet.append(cells)
    sheet.row_dimensions[row + 1].hidden = sheet.column_dimensions["ABCDEFGHIJ"[column]].hidden = True
    return written(book.save)


def as_xls(row, column):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("costs")
    for place in np.ndindex(4, 3):
        sheet.write(*place, CELLS[place[0]][place[1]])
    sheet.row(row).hidden = sheet.col(column).hidden = True
    return written(book.save)


def as_ods(row, column):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table")
    )
    body = f'<table:table-column table:number-columns-repeated="{column}"/>'
    body += '<table:table-column table:visibility="collapse"/>'
    for number, cells in enumerate(CELLS):
        form = 'value-type="float" office:value' if number else 'value-type="string" office:string-value'
        body += f'<table:table-row table:visibility="{"filter" if number == row else "visible"}">'
        body += "".join(f'<table:table-cell office:{form}="{cell}"/>' for cell in cells) + "</table:table-row>"
    body = f'<office:spreadsheet><table:table table:name="costs">{body}</table:table></office:spreadsheet>'
    document = f"<office:document-content {spaces}><office:body>{body}</office:body></office:document-content>"
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": document})


@pytest.mark.parametrize("hiding", [as_xlsx, as_xls, as_ods])
def test_hidden_numbers_are_read_only_on_request(hiding):
    def values(row, column, **options):
        return read(hiding(row, column), sheet="costs", **options).values.tolist()

    assert values(9, 9) == values(2, 9, section="all") == values(9, 1, columns=["a", "b", "c"]) == CELLS[1:]
    with pytest.raises(ValueError, match="it hides row 3; set where to choose the rows, or set section to all"):
        values(2, 9)
    assert values(2, 9, where={"b": [2, 6]}) == CELLS[1::2]
    with pytest.raises(ValueError, match="it hides b; set ignore to leave it out, or set columns"):
        values(9, 1, ignore=["c"])
    assert values(9, 1, ignore=["b"]) == [cells[::2] for cells in CELLS[1:]]


def test_what_another_sheet_hides_does_not_count():
    assert read(as_xlsx(2, 1), sheet="plain").notes == ("read the sheet 'plain'",)


@pytest.mark.parametrize("pattern", ["*", "???"])
def test_a_pattern_joins_a_workbooks_sheets_in_time_order(pattern):
    sheets = {name: [["date", "a", "b"], *own.itertuples()] for name, own in reversed(MONTHS.items())}
    content = workbook(cover=[["Prices"], ["Year", 2024], ["By our office"]], **sheets)
    with pytest.raises(ValueError, match=r"set sheet to one of 'mar', 'feb' and 'jan', or to a pattern such as '\*'"):
        read(content)
    np.testing.assert_array_equal(read(content, sheet=pattern).values, FRAME)
    with pytest.raises(ValueError, match="row 2 of jan and row 2 of vol have different values for 2024-01-01"):
        read(workbook(**sheets, vol=[["date", "a", "b"], *(2 * FRAME).itertuples()]), sheet=pattern)


def test_a_table_in_an_archive_is_not_taken_for_its_documentation():
    members = {"jan.csv": MONTHS["jan"].to_csv(), "later.txt": FRAME[31:].to_csv(), "README": "Prices of 2024"}
    np.testing.assert_array_equal(read(zipped(members)).values, FRAME)
