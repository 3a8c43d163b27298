"""Write rows of costs as a CSV, Excel or Parquet file that is safe in a spreadsheet, and that the reader reads back."""

import csv
import itertools
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch_dfot.runtime.checks import import_extra

ENDINGS = (".csv", ".xlsx", ".parquet")
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@")

# A part of a table is a list of its columns.
_Part = Sequence[Sequence[Any]]


def write_table(path: str, headings: Sequence[str], names: Sequence[str], parts: Iterable[_Part]) -> None:
    """Write columns that describe the rows under `headings`, and then the items under `names`, one part at a time.

    The path's ending chooses the format. The file appears only once it is whole, so a failure loses nothing.
    """
    header = []
    for heading in headings:
        while heading in names:  # It must differ from every item's name.
            heading = f"scenario {heading}"
        header.append(heading)

    write = {".csv": _write_csv, ".xlsx": _write_excel, ".parquet": _write_parquet}[Path(path).suffix.lower()]
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        unfinished = Path(folder, target.name)
        write(unfinished, [*header, *names], parts)
        os.replace(unfinished, target)


def write_weighted(
    path: str,
    names: Sequence[str],
    weights: Sequence[float] | None,
    rows: Sequence[Sequence[float]],
    labels: Sequence[str] | None = None,
) -> None:
    """Write the rows' labels and their weights, if they have any, and then a column for each name."""
    leading = {heading: cells for heading, cells in (("scenario", labels), ("weight", weights)) if cells is not None}
    write_table(path, list(leading), names, [[*leading.values(), *zip(*rows, strict=True)]])


def is_weight_heading(name: str) -> bool:
    """Return whether `write_weighted` may have given this name to its first column."""
    return re.fullmatch(r"(scenario )*weight", name) is not None


def _write_csv(path: Path, header: list[str], parts: Iterable[_Part]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        for part in parts:
            columns = [map(_as_text, cells) if isinstance(cells[0], str) else cells for cells in part]
            writer.writerows(zip(*columns, strict=True))


def _write_excel(path: Path, header: list[str], parts: Iterable[_Part]) -> None:
    xlsxwriter = import_extra("xlsxwriter", "lightning")
    options = {"constant_memory": True, "default_date_format": "yyyy-mm-dd hh:mm"}
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        # Text stays text, where the library would look for formulas and links in it.
        sheet.add_write_handler(str, type(sheet).write_string)
        sheet.set_column(0, 0, 17)  # A date shows as #### in a narrower column.
        rows = (row for part in parts for row in zip(*part, strict=True))
        for number, row in enumerate(itertools.chain([header], rows)):
            if sheet.write_row(number, 0, row):
                raise ValueError("the table is too large for an Excel sheet; write a CSV or a Parquet file")


def _write_parquet(path: Path, header: list[str], parts: Iterable[_Part]) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    tables = (pa.table(list(part), header) for part in parts)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would evaluate. The reader takes it off again."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_SIGNS) else name
