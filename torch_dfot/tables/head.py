"""Classify a file's first rows as titles, names, units or records.

A record is a row of data. The columns that mostly hold numbers are found first, and each row is then judged by its
cells in those *numeric* columns. `header.py` puts these judgements together.
"""

import re
from collections.abc import Sequence

import numpy as np

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cells import kind_of
from torch_dfot.tables.options import tidy_name

# This is the first cell of a row that gives the columns' units.
_UNITS_LABEL = re.compile(r"(?i)\W*(units?|einheit(en)?|unit[eé]s?|unidad(es)?|uom)\W*")
_UNIT = re.compile(r"[-–—]+|[\[(].*[\])]|\S*[€$£%°]\S*|(\w+/)?([kMG]Wh?|kg|m3)")


class Head:
    """The first rows of a file. Rows and columns go by their indices, and each mask has an entry for each row.

    Attributes:
        rows: the rows' cells, padded to one length.
        kinds: what each cell holds.
        numeric: the columns that mostly hold numbers.
        dated: the columns that mostly hold dates.
        number_counts: how many numbers each row has in the numeric columns.
        is_full: whether a row fills the numeric columns, as a title does not.
        is_labelled: whether a row has the date or the label of a record.
        is_wordy: whether a row has words in the numeric columns and is no record. A header is full and wordy.
        gives_units: whether a row holds the units of the numeric columns.
        is_level: whether a row may be one of the several rows of a header.
    """

    def __init__(self, rows: list[list[str]], markers: Names) -> None:
        width = max([1, *map(len, rows)])
        self.rows = [cells + [""] * (width - len(cells)) for cells in rows]
        cells = np.array(self.rows, object)
        self.kinds = np.array([[kind_of(cell, markers) for cell in row] for row in self.rows])

        has_number = (self.kinds == "number").any(1)
        kinds = self.kinds[has_number]
        enough = np.maximum((kinds != "missing").sum(0), 1) / 2
        is_numeric = (kinds == "number").sum(0) >= enough
        self.numeric: list[int] = np.flatnonzero(is_numeric).tolist()
        self.dated: list[int] = np.flatnonzero((kinds == "date").sum(0) >= enough).tolist()

        self.number_counts = (self.kinds[:, is_numeric] == "number").sum(1)
        has_mostly_words = np.isin(self.kinds[:, is_numeric], ("word", "date")).sum(1) > self.number_counts
        # An index may have no name. Of one or two numeric columns, the last must have one.
        is_empty = cells[:, is_numeric] == ""
        self.is_full = is_empty.sum(1) <= 1 if len(self.numeric) > 2 else (~is_empty[:, -1:]).any(1)
        first_header = np.r_[has_mostly_words & self.is_full, True].argmax()

        self.is_labelled = (self.kinds[:, self.dated] == "date").any(1)
        if not self.dated:
            labels = {column: set(cells[has_number, column]) - {""} for column in np.flatnonzero(~is_numeric)}
            for row, own in enumerate(cells):
                # A row of units would pass for a record wherever a column of labels holds the same unit.
                others = set(own[is_numeric])
                has_label = any(own[column] in known and own[column] not in others for column, known in labels.items())
                has_decimals = not all(cell.isdecimal() for cell in own[self.kinds[row] == "number"])
                self.is_labelled[row] = has_label or (row == first_header + 1 and has_decimals)
        # Below a header, a row that is labelled as the records are is one of them, whatever its values say.
        self.is_wordy = has_mostly_words & ~(self.is_labelled & (np.arange(len(rows)) > first_header))

        self.gives_units = np.array([_UNITS_LABEL.fullmatch(cell) is not None for cell in cells[:, 0]])
        for row in np.flatnonzero(self.number_counts == 0).tolist():
            filled = [cell for cell in cells[row, is_numeric] if cell]
            names = [cell for cell in filled if not _UNIT.fullmatch(cell)]
            are_currencies = all(re.fullmatch("[A-Z]{3}", name) for name in names)
            self.gives_units[row] |= len(names) < len(filled) and are_currencies
        self.is_level = self.is_wordy & (cells[:, 1:] != "").any(1) & ~self.gives_units

    def numeric_cells(self, row: int) -> list[str]:
        return [self.rows[row][column] for column in self.numeric]

    def level_words(self, row: int) -> list[str]:
        """Return a row's word above each numeric column. A merged cell has its text only in its first column."""
        words = [""]
        for cell in self.numeric_cells(row):
            words.append(tidy_name(cell) or words[-1])
        return words[1:]

    def words_above(self, rows: Sequence[int]) -> list[Names]:
        """Return, for each numeric column, the words that these rows have above it."""
        return list(zip(*map(self.level_words, rows), strict=True))

    def tells_columns_apart(self, row: int) -> bool:
        """Return whether a row alone gives each numeric column a name of its own."""
        return len(set(self.numeric_cells(row))) == len(self.numeric)

    def names_only_index(self, row: int) -> bool:
        """Return whether a row only names the first columns, as pandas writes one below a header of several rows."""
        if row < 2 or not (self.is_full[row - 1] and self.is_level[row - 2]) or self.is_labelled[row]:
            return False
        count = sum(map(bool, self.rows[row]))
        return 0 < count <= self.numeric[-1] and (self.kinds[row, :count] == "word").all()

    def ends_preamble(self, row: int) -> bool:
        """Return whether a row states a fact, as `Year,2024` does, and an empty row follows it."""
        is_fact = self.kinds[row, 0] == "word" and self.number_counts[row] and not self.is_full[row]
        return bool(is_fact) and row + 2 < len(self.rows) and not any(self.rows[row + 1])

    def annotates_header(self, row: int) -> bool:
        """Return whether a row without numbers, between the header and the data, gives units or names the index."""
        if self.dated:
            return not self.is_labelled[row]
        has_only_dashes = not "".join(self.rows[row]).strip("-–—")
        return has_only_dashes or bool(_UNITS_LABEL.fullmatch(self.rows[row][0])) or self.names_only_index(row)
