"""Read a sheet of an Excel or OpenDocument workbook."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.archives import is_zip
from torch_dfot.tables.cells import PADDING
from torch_dfot.tables.grid import Grid, Part, without_clutter
from torch_dfot.tables.header import HEAD_ROWS, find_header
from torch_dfot.tables.options import Options
from torch_dfot.tables.sections import chosen_sections, with_sections
from torch_dfot.tables.times.clocks import clock_name

# This is the XML namespace of OpenDocument's tables.
_OPEN_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_HIDDEN_IN_EXCEL = re.compile(rb'<(?:\w+:)?(row|col) [^>]*?\bhidden="(?:1|true)"')


def grid_of_workbook(content: bytes, options: Options) -> Grid:
    """Read the cells of the sheet that `options` names, or of the only one with numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if options.sheet is None else [chosen_sheet(options.sheet, book.sheet_names)]
        loaded = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        sheets = {name: sheet.to_python(skip_empty_area=False) for name, sheet in loaded.items()}
    except CalamineError as error:
        raise ValueError(f"it is a damaged or locked workbook ({error})") from None

    candidates = [name for name, rows in sheets.items() if _has_rows_of_numbers(rows)]
    if not candidates:
        candidates = [name for name, rows in sheets.items() if rows]
    name = chosen_sheet(None, candidates)
    sheet = sheets[name]

    notes = []
    if len(book.sheet_names) > 1:
        notes.append(f"read the sheet {name!r}")
    hidden = _hidden_kinds(content, name)
    if hidden:
        notes.append(f"the sheet has hidden {format_list(hidden)}, which were read like the others")

    # Cells of numbers are written with a point below, so one with a fraction settles the decimal mark.
    has_fractions = any(type(cell) is float and not cell.is_integer() for row in sheet for cell in row)
    part = Part("row", decimal="." if has_fractions else None)
    rows = [[_cell_text(cell) for cell in row] for row in sheet]
    return _grid_of_rows(rows, part, notes, options)


def chosen_sheet(wanted: str | None, names: Sequence[str]) -> str:
    """Return the name of the wanted sheet, or of the only one. Otherwise raise an error that lists the choices."""
    if not names:
        raise ValueError("it is empty")
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    problem = "it has several tables" if wanted is None else f"it has no sheet {wanted!r}"
    raise ValueError(f"{problem}; set sheet to one of {format_list(map(repr, names), 12)}")


def _has_rows_of_numbers(rows: Sequence[Sequence[object]]) -> bool:
    """Return whether more than two rows of a sheet hold a number. A cover sheet may have a number or two."""
    rows_with_numbers = [row for row in rows if any(type(cell) is float for cell in row)]
    return len(rows_with_numbers) > 2


def _grid_of_rows(rows: list[list[str]], part: Part, notes: list[str], options: Options) -> Grid:
    """Make a grid of a sheet's rows of text, by finding its sections and its header."""
    joined_rows = pa.array(["\t".join(row) for row in rows], pa.large_string())
    sections = chosen_sections(joined_rows, "\t", rows.__getitem__, part.unit, options)
    start = sections[0].start
    rows = rows[start : sections[-1].stop]
    lines = list(range(start + 1, start + len(rows) + 1))

    header = find_header(rows[:HEAD_ROWS], lines, part.unit, options)
    records = rows[header.start :]
    record_lines = np.array(lines[header.start :])
    columns = [pa.array([row[column] for row in records], pa.string()) for column in range(len(rows[0]))]
    grid = Grid(header.names, columns, record_lines, (part,), notes + header.notes, header.levels)
    return with_sections(without_clutter(grid), sections)


def _cell_text(cell: object) -> str:
    """Write a cell's value as a text file would have it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.time) and not cell.second:
        return cell.isoformat("minutes")
    if isinstance(cell, datetime.timedelta):
        return clock_name(round(cell.total_seconds()))
    return str(cell).strip(PADDING)


def _hidden_kinds(content: bytes, sheet: str) -> list[str]:
    """Return which of "rows" and "columns" a sheet hides.

    Calamine does not tell, so the workbook's XML is searched. An .xls file has none, and is not examined.
    """
    if not is_zip(content):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            tags = _hidden_in_open_document(archive.read("content.xml"), sheet)
        elif "xl/workbook.xml" in archive.namelist():
            document = archive.read(_path_of_sheet(archive, sheet))
            tags = {tag.decode() for tag in _HIDDEN_IN_EXCEL.findall(document)}
        else:
            return []
    return [kind for tag, kind in (("row", "rows"), ("col", "columns")) if tag in tags]


def _path_of_sheet(archive: zipfile.ZipFile, sheet: str) -> str:
    """Follow an Excel workbook's links from the name of a sheet to its file."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet_entry = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
    link_id = next(value for key, value in sheet_entry.attrib.items() if key.endswith("}id"))

    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _hidden_in_open_document(document: bytes, sheet: str) -> set[str]:
    """Return which of "row" and "col" are hidden in a sheet of an OpenDocument file."""
    # Most files hide nothing, and need not be parsed.
    if not re.search(rb'visibility="(collapse|filter)"', document):
        return set()
    tables = ElementTree.fromstring(document).iter(f"{_OPEN_TABLE}table")
    sheet_table = next(table for table in tables if table.get(f"{_OPEN_TABLE}name") == sheet)

    tags = set()
    for element in sheet_table.iter():
        if element.get(f"{_OPEN_TABLE}visibility") in ("collapse", "filter"):
            tags.add("row" if element.tag.endswith("row") else "col")
    return tags
