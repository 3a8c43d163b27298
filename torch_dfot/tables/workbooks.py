"""Read the sheets of an Excel or OpenDocument workbook."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.files import is_zip
from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.archives import names_matching
from torch_dfot.tables.cells import PADDING, are_numbers, is_number
from torch_dfot.tables.grid import Grid, Part
from torch_dfot.tables.header import HEAD_ROWS
from torch_dfot.tables.options import Options
from torch_dfot.tables.sheets import ROWS, grid_of_rows
from torch_dfot.tables.times.clocks import clock_name

_OPEN_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def grids_of_workbook(content: bytes, options: Options) -> dict[str, Grid]:
    """Read the cells of the sheets that `options` names, or of the only one with numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if options.sheet is None else chosen_sheets(options.sheet, book.sheet_names)
        loaded = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        sheets = {name: sheet.to_python(skip_empty_area=False) for name, sheet in loaded.items()}
    except CalamineError as error:
        raise ValueError(f"it is a damaged or locked workbook ({error})") from None
    texts = {name: [list(map(_cell_text, row)) for row in rows] for name, rows in sheets.items() if rows}

    # A cover sheet may have a number or two, but does not end in a row of them.
    tables = []
    for name, rows in texts.items():
        counts = [sum(map(is_number, row)) for row in rows[:HEAD_ROWS]]
        if np.count_nonzero(counts) > 2 or counts[-1] > 1 or (counts[-1] and options.sheet):
            tables.append(name)
    names = tables or list(texts)
    if options.sheet is None or not names:
        names = chosen_sheets(None, names)

    grids = {}
    for name in names:
        # Cells of numbers are written with a point, so one with a fraction settles the decimal mark.
        has_fractions = any(type(cell) is float and not cell.is_integer() for row in sheets[name] for cell in row)
        part = Part("row", decimal="." if has_fractions else None)
        try:
            grid = grid_of_rows(pa.array(texts[name], ROWS), np.arange(len(texts[name])) + 1, part, options)
            _check_shows_all(grid, *_hidden_spans(content, name), options)
        except ValueError as error:
            raise ValueError(f"in the sheet {name!r}, {error}" if len(names) > 1 else error) from None
        is_one_of_several = len(names) == 1 < len(book.sheet_names)
        grids[name] = grid.with_notes(f"read the sheet {name!r}") if is_one_of_several else grid
    return grids


def chosen_sheets(wanted: str | None, names: Sequence[str]) -> list[str]:
    """Return the sheets that `wanted` stands for, or the only one. Otherwise raise an error that lists the choices."""
    if not names:
        raise ValueError("it is empty")
    chosen = list(names) if wanted is None else names_matching(wanted, names)
    if len(chosen) == 1 or (chosen and wanted is not None):
        return chosen
    problem = "it has several tables" if wanted is None else f"it has no sheet {wanted!r}"
    raise ValueError(f"{problem}; set sheet to one of {format_list(map(repr, names), 12)}, or to a pattern such as '*'")


def _cell_text(cell: object) -> str:
    """Write a cell's value as a text file would have it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.time) and not cell.second:
        return cell.isoformat("minutes")
    if isinstance(cell, datetime.timedelta):
        return clock_name(round(cell.total_seconds()))
    return str(cell).strip(PADDING)


def _check_shows_all(grid: Grid, rows: list[range], columns: list[range], options: Options) -> None:
    """Refuse hidden numbers, unless the options say what to read. The user may mean only those that show."""
    if not options.where and options.section is None:
        for span in rows:
            first, stop = np.searchsorted(grid.lines, [span.start, span.stop])
            if first < stop:
                raise ValueError(f"it hides {grid.place(first)}; set where to choose the rows, or set section to all")
    if options.columns is not None or options.value is not None:
        return
    ignored = grid.find([name for name in options.ignore if grid.has(name)])
    for column, cells in enumerate(grid.columns):
        if any(column + 1 in span for span in columns) and column not in ignored and are_numbers(cells).any():
            raise ValueError(f"it hides {grid.name(column)}; set ignore to leave it out, or set columns to name items")


def _hidden_spans(content: bytes, name: str) -> tuple[list[range], list[range]]:
    """Return the rows and the columns that a sheet hides, counted from 1. Calamine does not tell."""
    if not is_zip(content):
        import xlrd

        try:
            book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        except Exception as error:  # It has no one class of errors.
            raise ValueError(f"it does not show which cells it hides; save it as .xlsx ({error})") from None
        maps = (book.sheet_by_name(name).rowinfo_map, book.sheet_by_name(name).colinfo_map)
        rows, columns = ([range(index + 1, index + 2) for index, own in infos.items() if own.hidden] for infos in maps)
        return rows, columns

    archive = zipfile.ZipFile(io.BytesIO(content))
    spans: dict[str, list[range]] = {"row": [], "column": []}
    if "content.xml" in archive.namelist():
        tables = ElementTree.fromstring(archive.read("content.xml")).iter(f"{_OPEN_TABLE}table")
        table = next(table for table in tables if table.get(f"{_OPEN_TABLE}name") == name)
        for kind, hidden in spans.items():
            span = range(1, 1)
            for element in table.iter(f"{_OPEN_TABLE}table-{kind}"):
                span = range(span.stop, span.stop + int(element.get(f"{_OPEN_TABLE}number-{kind}s-repeated", 1)))
                if element.get(f"{_OPEN_TABLE}visibility") in ("collapse", "filter"):
                    hidden.append(span)
    elif "xl/workbook.xml" in archive.namelist():
        entries = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in entries if entry.get("name") == name)
        link_id = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
        document = archive.read("xl/" + target.removeprefix("/").removeprefix("xl/"))
        for tag in re.finditer(rb'<(?:\w+:)?(row|col) [^>]*?\bhidden="(?:1|true)"[^>]*', document):
            limits = [int(number) for number in re.findall(rb' (?:r|min|max)="(\d+)"', tag[0])] or [1, 1 << 20]
            spans["row" if tag[1] == b"row" else "column"].append(range(min(limits), max(limits) + 1))
    return spans["row"], spans["column"]
