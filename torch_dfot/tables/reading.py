"""Read tables from files, or from their bytes."""

import contextlib
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from torch_dfot.runtime.memory import require_memory
from torch_dfot.tables.gaps import Draft, unusable_columns, without_gaps
from torch_dfot.tables.options import Missing, Options
from torch_dfot.tables.table import Table

# Reading a CSV file takes up to so many times its size.
_MEMORY_PER_BYTE = 8


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    time: str | None = None,
    item: str | None = None,
    value: str | None = None,
    missing: Missing = "error",
    sheet: str | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read cost vectors from a CSV, TSV, Excel, Parquet or NumPy file.

    A wide table has a cost vector in each row. A long one has a row for each time and item. Whatever is not given is
    worked out from the file; where that is in doubt, a `ValueError` names the cell and the option that settles it.
    What was set aside, dropped or assumed is in the result's `notes`, and is logged as a warning.

    Args:
        path: the file. Its content tells its format.
        columns: the items to read, in this order. The default is every column of numbers but dates, ids and totals.
        ignore: columns to leave out.
        time: in a long table, the column whose values become rows.
        item: the one whose values become columns. If `time` holds timestamps, the default is their time of day.
        value: the one with the costs. It is usually all that a long table needs.
        missing: "error", "drop-rows" or "drop-columns". Either of the last two drops a column with no value at all.
        sheet: the sheet of a workbook, or the array of an .npz file, if there are several.
        header: whether a row of names stands above the numbers.
        separator: the character between fields.
        decimal: "." or ",".
        encoding: that of a text file, such as "cp1250".
    """
    options = Options(columns, ignore, time, item, value, missing, sheet, header, separator, decimal, encoding)
    (table,) = read_together([path], [options])
    log_notes(path, table.notes)
    return table


def read_together(paths: Sequence[str | os.PathLike[str]], options: Sequence[Options]) -> list[Table]:
    """Tables that will be compared, each with its own options. A column that one loses, all lose."""
    drafts = [read_draft(path, own) for path, own in zip(paths, options, strict=True)]
    tables = []
    for path, draft, dropped in zip(paths, drafts, unusable_columns(drafts, options[0].missing), strict=True):
        with naming(path):
            tables.append(without_gaps(draft, dropped, options[0].missing))
    return tables


def read_draft(path: str | os.PathLike[str], options: Options, inputs: Sequence[str] = ()) -> Draft:
    """A file's costs and `inputs`, with their gaps."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"the file {path} does not exist")
    require_memory(_MEMORY_PER_BYTE * file.stat().st_size, f"reading {path}", "split it, or save it as Parquet")
    with naming(path):
        return _draft(file.read_bytes(), options, inputs)


def log_notes(path: object, notes: Sequence[str]) -> None:
    """Tell the user what was set aside, dropped or assumed."""
    for note in notes:
        logging.getLogger("torch_dfot.tables").warning("%s: %s", path, note)


def table_in(content: bytes, options: Options) -> Table:
    """The table in a file's bytes. A `ValueError` speaks of the file as "it"."""
    draft = _draft(content, options)
    return without_gaps(draft, unusable_columns([draft], options.missing)[0], options.missing)


def _draft(content: bytes, options: Options, inputs: Sequence[str] = ()) -> Draft:
    from torch_dfot.tables.layout import draft_of  # It imports Arrow, which most programs never need.

    return draft_of(content, options, inputs)


@contextlib.contextmanager
def naming(path: object) -> Iterator[None]:
    """Put the file's name before the message of a `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path} cannot be read: {error}") from None
