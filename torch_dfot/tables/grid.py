"""The `Grid`, which holds a file's columns under their names before any is known to hold costs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.cells import are_missing, decimal_mark, numbers_in
from torch_dfot.tables.doubts import NO_OTHER_CODES, row_with_code
from torch_dfot.tables.labels import Labels
from torch_dfot.tables.options import find_columns, positions_named

# For a header of several rows, this maps each column's name to its words, one from each row.
Levels: TypeAlias = dict[str, Names]


class Part(NamedTuple):
    """A file, or one of the tables that are stacked in it."""

    unit: str  # What messages call a row: "line" in a text file, and "row" in any other.
    separator: str | None = None
    decimal: str | None = None  # The decimal mark, if the file itself settles it.
    file: str = ""  # The file's name, if it is read together with others.
    advice: str = ""  # How the user can choose one part, should the parts prove to be different tables.
    may_differ: bool = False  # Whether a title of its own, or a place in an archive, suggests a different table.


@dataclass(frozen=True)
class Grid:
    """The cells of one or more files, by column, with the place in its file that each row came from."""

    names: Names | None  # It is None if there is no header.
    columns: list[pa.Array]  # Each holds text or numbers.
    lines: np.ndarray  # The number of each row in its file, counted from 1.
    parts: tuple[Part, ...]
    part_numbers: np.ndarray  # The index into `parts` of each row.
    notes: list[str] = field(default_factory=list)  # What was set aside, dropped or assumed so far.
    levels: Levels = field(default_factory=dict)
    markers: Names = ()  # The user's own texts for a missing value.
    codes: tuple[float, ...] = ()  # The numbers that the file's remarks may declare to stand for one.
    index_names: Names = ()  # The columns that the file itself says label its rows.

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def unit(self) -> str:
        """Return what messages call a row of the first file: "line" or "row"."""
        return self.parts[0].unit

    def name(self, column: int) -> str:
        """Return a column's name, or else its place, counted from 1 as a spreadsheet does."""
        return self.names[column] if self.names and self.names[column] else f"column {column + 1}"

    def all_names(self) -> Names:
        return tuple(map(self.name, range(len(self.columns))))

    def has(self, name: str) -> bool:
        """Return whether a name matches any column."""
        return bool(positions_named(name, self.all_names()))

    def find(self, names: Sequence[str]) -> list[int]:
        """Return the column that each name matches, or raise an error that lists the choices."""
        return find_columns(names, self.all_names())

    def text(self, column: int, rows: int | None = None) -> pa.Array:
        """Return a column as text, or its first `rows`."""
        return pc.cast(self.columns[column][:rows], pa.string()).fill_null("")

    def labels(self, column: int) -> Labels:
        """Return a column's distinct texts, with each row's index into them."""
        return Labels.of(self.text(column))

    def are_missing(self, column: int) -> np.ndarray:
        """Return a mask of the cells of a column that stand for a missing value."""
        return are_missing(self.text(column), self.markers)

    def place(self, row: int | np.integer) -> str:
        """Say where a row stands, as in "line 4" or "row 4 of may.xlsx"."""
        part = self.parts[self.part_numbers[row]]
        place = f"{part.unit} {self.lines[row]}"
        return f"{place} of {part.file}" if part.file else place

    def places(self, rows: Sequence[int] | np.ndarray) -> str:
        """Say where several rows stand, as in "lines 4 and 7"."""
        if self.parts[0].file:
            return format_list(map(self.place, rows), 3)
        return f"{self.unit}s {format_list(map(str, self.lines[rows]), 3)}"

    def cell(self, row: int | np.integer, column: int) -> str:
        """Return a clause that locates and shows one cell, as in "line 4 has 'tbc' for price"."""
        content = self.columns[column][int(row)].as_py()
        shown = "nothing" if content in (None, "") else repr(content)
        return f"{self.place(row)} has {shown} for {self.name(column)}"

    def take(self, rows: np.ndarray, columns: Sequence[int] | None = None) -> "Grid":
        """Keep the rows at these positions, and all the columns or some."""
        kept = range(len(self.columns)) if columns is None else columns
        names = None if self.names is None else tuple(self.names[column] for column in kept)
        cells = [self.columns[column].take(rows) for column in kept]
        return replace(self, names=names, columns=cells, lines=self.lines[rows], part_numbers=self.part_numbers[rows])

    def with_column(self, name: str, cells: pa.Array) -> "Grid":
        """Return a copy with one more column at the end."""
        names = self.names or ("",) * len(self.columns)
        return replace(self, names=(*names, name), columns=[*self.columns, cells])

    def with_notes(self, *notes: str) -> "Grid":
        return replace(self, notes=[*self.notes, *notes])

    def numbers(self, columns: Sequence[int], decimal: str | None) -> np.ndarray:
        """Read some columns as float64, (rows, columns), with NaN for a gap. Refuse any cell that may be neither."""
        values = np.empty((len(self), len(columns)))
        # Files that are read as one may still differ in their decimal marks.
        files, file_of_part = np.unique([part.file for part in self.parts], return_inverse=True)
        file_of_row = file_of_part[self.part_numbers]
        for file in np.unique(file_of_row):
            rows = np.flatnonzero(file_of_row == file)
            grid = self if len(files) == 1 else self.take(rows)
            part = grid.parts[grid.part_numbers[0]]
            texts = [grid.columns[column] for column in columns if pa.types.is_string(grid.columns[column].type)]
            mark = decimal or part.decimal or (decimal_mark(texts, part.separator) if texts else ".")
            for position, column in enumerate(columns):
                values[rows, position] = grid._column_numbers(column, mark)
        return values

    def _column_numbers(self, column: int, mark: str) -> np.ndarray:
        cells = self.columns[column]
        numbers = numbers_in(cells, mark)
        rows = np.flatnonzero(~np.isfinite(numbers))
        if len(rows) and len(wrong_rows := rows[~self.take(rows, [column]).are_missing(0)]):
            convention = f" with the decimal mark {mark!r}" if pa.types.is_string(cells.type) else ""
            raise ValueError(
                f"{self.cell(wrong_rows[0], column)}, which is not a finite number{convention}; correct it, set "
                "na_values if it marks a gap, or set ignore to leave out that column"
            )

        if self.markers:
            # They are compared as numbers, so that the marker -999 also stands for -999.00 and for -999,0.
            with_point, with_comma = (numbers_in(pa.array(self.markers), own) for own in ".,")
            codes = np.where(np.isnan(with_point), with_comma, with_point)
            is_marked = np.isin(numbers, codes.astype(np.float32) if pa.types.is_float32(cells.type) else codes)
            numbers = np.where(is_marked, np.nan, numbers)
        if NO_OTHER_CODES not in self.markers and (row := row_with_code(numbers, self.codes)) is not None:
            raise ValueError(
                f"{self.cell(row, column)}, which may be a code for a gap; set na_values to {numbers[row]:.7g} if it "
                f"is, or to {NO_OTHER_CODES} if it is a cost"
            )
        return numbers


def skipped_note(unit: str, lines: Sequence[int] | np.ndarray, reason: str) -> str:
    """Return a note on rows that were left out, such as "skipped lines 1 and 2 (comment)"."""
    noun = f"{unit}s" if len(lines) > 1 else unit
    return f"skipped {noun} {format_list(map(str, lines), 4)} ({reason})"
