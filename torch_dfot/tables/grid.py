"""A file's columns under their names, before any is known to hold costs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.wording import listed
from torch_dfot.tables.cells import MISSING, are_missing, decimal_mark, numbers_in

TOTALS = ("total", "totals", "grand total", "sum", "average", "mean", "summe", "gesamt", "mittelwert")
# Totals and remarks are sought among so many of the last rows.
_FOOTER_ROWS = 20


@dataclass(frozen=True)
class Grid:
    """Columns of text or of numbers, and where in the file each row stands."""

    names: Names | None
    columns: list[pa.Array]
    lines: np.ndarray
    unit: str  # What the file's owner calls a row: "line" or "row".
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    decimal: str | None = None  # If the file itself settles it.

    def name(self, column: int) -> str:
        """A column's name, or else its place, counted from 1 as a spreadsheet does."""
        return self.names[column] if self.names and self.names[column] else f"column {column + 1}"

    def text(self, column: int, rows: int | None = None) -> pa.Array:
        """A column as text, or its first `rows`."""
        return pc.cast(self.columns[column][:rows], pa.string()).fill_null("")

    def cell(self, row: int | np.integer, column: int) -> str:
        """A clause that locates and shows one cell."""
        content = self.columns[column][int(row)].as_py()
        shown = "nothing" if content in (None, "") else repr(content)
        return f"{self.unit} {self.lines[row]} has {shown} for {self.name(column)}"

    def numbers(self, columns: Sequence[int], decimal: str | None) -> np.ndarray:
        """Some columns as (rows, len(columns)) in float64, with NaN for a missing value. Anything else is an error."""
        texts = [self.columns[j] for j in columns if pa.types.is_string(self.columns[j].type)]
        mark = decimal or self.decimal or (decimal_mark(texts, self.separator) if texts else ".")
        values = np.empty((len(self.lines), len(columns)))
        for place, column in enumerate(columns):
            values[:, place] = own = numbers_in(self.columns[column], mark)
            suspects = np.flatnonzero(~np.isfinite(own))
            if len(suspects) and len(wrong := suspects[~are_missing(self.text(column).take(suspects))]):
                convention = "" if len(mark) > 1 or not texts else f" with the decimal mark {mark!r}"
                raise ValueError(
                    f"{self.cell(wrong[0], column)}, which is not a finite number{convention}; correct it, or set "
                    "ignore to leave out that column"
                )
        return values


def without_clutter(grid: Grid) -> Grid:
    """A grid of text without its empty rows, repeated headers, comments, and totals or remarks at the end."""
    filled = sum(np.asarray(pc.binary_length(cells)) > 0 for cells in grid.columns)
    rows = np.flatnonzero(filled)
    if len(rows) == 0:
        raise ValueError("it has a header but no rows")
    kinds = {"comment": np.flatnonzero(np.asarray(pc.starts_with(grid.columns[0], "#")) & (filled == 1))}
    kinds["empty"] = np.setdiff1d(np.arange(rows[0], rows[-1]), rows, assume_unique=True)
    if grid.names:
        repeats = np.ones(len(grid.lines), bool)
        for cells, name in zip(grid.columns, grid.names, strict=True):
            repeats = repeats & np.asarray(pc.equal(cells, name)) if repeats.any() else repeats
        is_text = any(character.isalpha() or character == ":" for character in "".join(grid.names))
        kinds["the header again"] = np.flatnonzero(repeats & is_text)
    footer = []
    for row in rows[::-1][:_FOOTER_ROWS]:
        texts = [text for cells in grid.columns if (text := cells[int(row)].as_py().casefold())]
        if not (is_remark(texts) and len(grid.columns) > 1) and not {text.rstrip(":") for text in texts} & {*TOTALS}:
            break
        footer.append(row)
    kinds["a total or a remark"] = np.array(footer[::-1], int)

    notes = [skipped(grid.unit, grid.lines[own], kind) for kind, own in kinds.items() if len(own)]
    kept = np.setdiff1d(rows, np.concatenate(list(kinds.values())))
    if len(kept) == 0:
        raise ValueError("it has no rows of numbers")
    columns = grid.columns if len(kept) == len(grid.lines) else [cells.take(kept) for cells in grid.columns]
    return replace(grid, columns=columns, lines=grid.lines[kept], notes=grid.notes + notes)


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row's filled cells are words alone, and too few to be a record."""
    has_words = all(sum(map(str.isalpha, cell)) > 2 and cell.casefold() not in MISSING for cell in cells)
    return has_words and (len(cells) == 1 or cells[0].startswith("#") or ":" in cells[0])


def skipped(unit: str, lines: Sequence[int] | np.ndarray, kind: str) -> str:
    """A note on rows that were left out."""
    return f"skipped {unit}{'s' * (len(lines) > 1)} {listed(map(str, lines), 4)} ({kind})"
