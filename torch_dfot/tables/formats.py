"""Tell a file's format by its content, and read the formats that are not text."""

import datetime
import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.wording import listed
from torch_dfot.tables.grid import Grid, without_clutter
from torch_dfot.tables.header import HEAD_ROWS, find_header
from torch_dfot.tables.options import Options
from torch_dfot.tables.text import PADDING, grid_of_text


def grid_of(content: bytes, options: Options) -> Grid:
    """The cells of a file in any of the formats."""
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        read = _reader_of(content)
        if options.sheet is not None and read not in (_workbook, _archive):
            raise ValueError("it has no sheets, so sheet must not be set")
        return read(content, options)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, pa.ArrowException) as error:
        raise ValueError(f"it is damaged or cut off ({error})") from None


def _reader_of(content: bytes) -> Callable[[bytes, Options], Grid]:
    if content.startswith(b"PK\x03\x04"):
        return _archive if b".npy" in content[:300] else _workbook
    signatures = {b"\xd0\xcf\x11\xe0": _workbook, b"PAR1": _parquet, b"\x93NUMPY": _array}
    return next((read for start, read in signatures.items() if content.startswith(start)), grid_of_text)


def _workbook(content: bytes, options: Options) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if options.sheet is None else [_chosen(options.sheet, book.sheet_names)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except CalamineError as error:
        raise ValueError(f"it is a damaged or locked workbook, or an archive to unpack first ({error})") from None
    # A cover sheet may hold a number or two, but not several rows of them.
    with_numbers = [name for name, rows in sheets.items() if sum(float in map(type, row) for row in rows) > 2]
    name = _chosen(None, with_numbers or [name for name, rows in sheets.items() if rows])
    rows = [[_text(cell) for cell in row] for row in sheets[name]]
    lines = list(range(1, len(rows) + 1))
    header = find_header(rows[:HEAD_ROWS], lines, "row", options)
    columns = [pa.array([row[j] for row in rows[header.start :]], pa.string()) for j in range(len(rows[0]))]
    notes = [f"read the sheet {name!r}"] * (len(book.sheet_names) > 1) + header.notes
    has_fractions = any(type(cell) is float and not cell.is_integer() for row in sheets[name] for cell in row)
    decimal = "." if has_fractions else None
    return without_clutter(Grid(header.names, columns, np.array(lines[header.start :]), "row", notes, None, decimal))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.time) and not cell.second:
        return cell.isoformat("minutes")
    return str(cell).strip(PADDING)


def _chosen(wanted: str | None, names: Sequence[str]) -> str:
    if not names:
        raise ValueError("it is empty")
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    problem = "it has several tables" if wanted is None else f"it has no sheet {wanted!r}"
    raise ValueError(f"{problem}; set sheet to one of {listed(map(repr, names), 12)}")


def _parquet(content: bytes, options: Options) -> Grid:
    from pyarrow.parquet import ParquetFile

    table = ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    return _typed(tuple(table.column_names), [column.combine_chunks() for column in table.columns])


def _archive(content: bytes, options: Options) -> Grid:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        name = _chosen(
            options.sheet, [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        )
        return _array(archive.read(f"{name}.npy"), options)


def _array(content: bytes, options: Options) -> Grid:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"it is cut off, or holds Python objects, which are not loaded ({error})") from None
    names = array.dtype.names
    if array.ndim != (1 if names else 2):
        raise ValueError(f"its array must have the shape (rows, items), got {array.shape}")
    columns = [array[name] for name in names] if names else list(array.T)
    if odd := [column.dtype for column in columns if column.dtype.kind not in "biufUM" or column.ndim > 1]:
        raise ValueError(f"its entries must be real numbers, got {odd[0]}")
    return _typed(names, [pa.array(own.astype(float if own.dtype.kind in "biuf" else str)) for own in columns])


def _typed(names: tuple[str, ...] | None, columns: list[pa.Array]) -> Grid:
    """A grid of columns that know their types. All but numbers become text."""
    if not columns or len(columns[0]) == 0:
        raise ValueError("it is empty")
    grid = Grid(names, columns, np.arange(1, len(columns[0]) + 1), "row")
    for place, column in enumerate(columns):
        if pa.types.is_nested(column.type):
            raise ValueError(f"{grid.name(place)} holds {column.type}; give each item a column of its own")
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        if not any(is_kind(column.type) for is_kind in kinds):
            columns[place] = pc.utf8_trim(grid.text(place), PADDING)
    return grid
