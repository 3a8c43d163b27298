"""Tell a file's format by its content, and read Parquet and NumPy files."""

import io
import zipfile
import zlib
from dataclasses import replace
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.files import is_zip
from torch_dfot.tables.cells import PADDING
from torch_dfot.tables.grid import Grid, Part
from torch_dfot.tables.labels import Labels
from torch_dfot.tables.options import Options
from torch_dfot.tables.text import grid_of_text
from torch_dfot.tables.times.clocks import clock_name
from torch_dfot.tables.workbooks import chosen_sheets, grids_of_workbook

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def grids_of(content: bytes, options: Options) -> dict[str, Grid]:
    """Read the cells of an unpacked file, and return a grid for each of the chosen sheets, by its name."""
    is_npz = is_zip(content) and b".npy" in content[:300]  # The name of an archive's first file stands near its start.
    is_workbook = content.startswith(_XLS_SIGNATURE) or (is_zip(content) and not is_npz)
    if options.sheet is not None and not (is_workbook or is_npz):
        raise ValueError("it has no sheets, so sheet must not be set")
    try:
        if is_workbook:
            return grids_of_workbook(content, options)
        if is_npz:
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = chosen_sheets(options.sheet, [name.removesuffix(".npy") for name in archive.namelist()])
            grids = {name: _grid_of_npy(archive.read(f"{name}.npy")) for name in names}
        elif content.startswith(b"\x93NUMPY"):
            grids = {"": _grid_of_npy(content)}
        elif content.startswith(b"PAR1"):
            grids = {"": _grid_of_parquet(content)}
        else:
            return {"": grid_of_text(content, options)}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, pa.ArrowException) as error:
        raise ValueError(f"it is damaged or cut off ({error})") from None
    if options.section is not None:
        raise ValueError("it has no stacked tables, so section must not be set")
    return grids


def _grid_of_parquet(content: bytes) -> Grid:
    from pyarrow.parquet import ParquetFile

    table = ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    grid = _grid_of_typed_columns(tuple(table.column_names), [column.combine_chunks() for column in table.columns])
    # A range is described there, and not stored as a column.
    index = (table.schema.pandas_metadata or {}).get("index_columns", ())
    return replace(grid, index_names=tuple(normalize("NFC", name) for name in index if isinstance(name, str)))


def _grid_of_npy(content: bytes) -> Grid:
    """Read an .npy file that holds a matrix, or a structured array with a field for each column."""
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"it is cut off, or holds Python objects, which are not loaded ({error})") from None
    names = array.dtype.names
    if array.ndim != (1 if names else 2):
        raise ValueError(f"its array must have the shape (rows, items), got {array.shape}")

    cells = []
    for column in [array[name] for name in names] if names else array.T:
        # Beside real numbers, a column may hold text ("U") or dates ("M"), which label the rows.
        if column.dtype.kind not in "biufUM" or column.ndim > 1:
            raise ValueError(f"its entries must be real numbers, got {column.dtype}")
        cells.append(pa.array(column.astype(float if column.dtype.kind in "biuf" else str)))
    return _grid_of_typed_columns(names, cells)


def _grid_of_typed_columns(names: tuple[str, ...] | None, columns: list[pa.Array]) -> Grid:
    """Make a grid of columns that have types of their own. Numbers stay as they are, and all else becomes text."""
    if not columns or len(columns[0]) == 0:
        raise ValueError("it is empty")
    names = names and tuple(normalize("NFC", name) for name in names)
    lines = np.arange(len(columns[0])) + 1
    grid = Grid(names, columns, lines, (Part("row", decimal="."),), part_numbers=np.zeros_like(lines))

    for column, cells in enumerate(columns):
        kind = cells.type
        if pa.types.is_nested(kind):
            raise ValueError(f"{grid.name(column)} holds {kind}; give each item a column of its own")
        if pa.types.is_duration(kind):  # These are times of day. Arrow would write a bare count of their unit.
            seconds = cells.cast(pa.duration("s"), safe=False).cast(pa.int64())
            labels = Labels.of(seconds.cast(pa.string()).fill_null(""))
            columns[column] = pa.array([name and clock_name(int(name)) for name in labels.names]).take(labels.codes)
        elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
            columns[column] = pc.utf8_trim(grid.text(column), PADDING)
    return grid
