"""Tell a file's format by its content, and read Parquet and NumPy files."""

import contextlib
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.tables.archives import is_zip
from torch_dfot.tables.cells import PADDING
from torch_dfot.tables.grid import Grid, Part
from torch_dfot.tables.labels import Labels
from torch_dfot.tables.options import Options
from torch_dfot.tables.text import grid_of_text
from torch_dfot.tables.times.clocks import clock_name
from torch_dfot.tables.workbooks import chosen_sheet, grid_of_workbook


def grid_of(content: bytes, options: Options) -> Grid:
    """Read the cells of an unpacked file in any of the formats."""
    read = _reader_of(content)
    if options.sheet is not None and read not in (grid_of_workbook, _archive):
        raise ValueError("it has no sheets, so sheet must not be set")
    if options.section is not None and read not in (grid_of_workbook, grid_of_text):
        raise ValueError("it has no stacked tables, so section must not be set")
    with reporting_damage():
        return read(content, options)


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn the errors that libraries raise for a broken file into one `ValueError`."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, pa.ArrowException) as error:
        raise ValueError(f"it is damaged or cut off ({error})") from None


def _reader_of(content: bytes) -> Callable[[bytes, Options], Grid]:
    if is_zip(content):
        return _archive if b".npy" in content[:300] else grid_of_workbook
    signatures = {b"\xd0\xcf\x11\xe0": grid_of_workbook, b"PAR1": _parquet, b"\x93NUMPY": _array}
    return next((read for start, read in signatures.items() if content.startswith(start)), grid_of_text)


def _parquet(content: bytes, options: Options) -> Grid:
    from pyarrow.parquet import ParquetFile

    table = ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    return _typed(tuple(table.column_names), [column.combine_chunks() for column in table.columns])


def _archive(content: bytes, options: Options) -> Grid:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        return _array(archive.read(f"{chosen_sheet(options.sheet, names)}.npy"), options)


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
    """Make a grid of columns that know their types. All but numbers become text."""
    if not columns or len(columns[0]) == 0:
        raise ValueError("it is empty")
    names = names and tuple(normalize("NFC", name) for name in names)
    grid = Grid(names, columns, np.arange(1, len(columns[0]) + 1), (Part("row", decimal="."),))
    for place, column in enumerate(columns):
        if pa.types.is_nested(column.type):
            raise ValueError(f"{grid.name(place)} holds {column.type}; give each item a column of its own")
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        if pa.types.is_duration(column.type):
            columns[place] = _as_clocks(column)
        elif not any(is_kind(column.type) for is_kind in kinds):
            columns[place] = pc.utf8_trim(grid.text(place), PADDING)
    return grid


def _as_clocks(durations: pa.Array) -> pa.Array:
    """Write durations as times of day. Arrow would write a bare count of their unit."""
    seconds = pc.cast(pc.cast(durations, pa.duration("s"), safe=False), pa.int64())
    labels = Labels.of(pc.cast(seconds, pa.string()).fill_null(""))
    return pa.array([name and clock_name(int(name)) for name in labels.names]).take(labels.codes)
